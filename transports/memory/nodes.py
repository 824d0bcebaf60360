"""Drives a state machine in virtual time.

This is no `Driver`, since the simulator needs control of all that one does: it audits each step,
makes clocks drift and timers late, and decides when calls reach the machine.
"""

from itertools import count
from typing import Any, Generic, TypeVar, assert_never, cast

from rla.core import Custom, Unavailable, cluster
from rla.core.cluster import Call, Elapsed, Return, Send, SetTimer, Store
from rla.core.cluster.client.machine import start_client
from rla.core.cluster.protocol.object_type import Registry
from rla.core.cluster.replica.machine import start_replica
from rla.transports.client import Client
from rla.transports.machine import M, MachineEffects, MachineEvent
from rla.transports.memory.network import VirtualNetwork
from rla.transports.memory.scheduler import Future

R = TypeVar("R")


class MemoryDriver(Generic[M]):
    """One run of a machine, from its start to its crash. Its `disk`, if any, outlives it."""

    _role = "client"  # in errors

    def __init__(
        self,
        network: VirtualNetwork,
        name: str,
        started: tuple[M, MachineEffects],
        disk: list[Store] | None = None,
    ) -> None:
        self._network, self.name, self.up = network, name, True
        self._has_disk, self.disk = disk is not None, disk or []
        self.unsynced: list[Store] = []
        self._numbers = count(1)
        self._waiting: dict[int, Future[object]] = {}
        self._submitted: list[tuple[int, Call[object]]] = []
        self.state: M = started[0]
        network.attach(name, self)
        self._perform(started[1])

    @property
    def _rate(self) -> float:
        return self._network.clock_rates.get(self.name, 1.0)

    def handle(self, event: MachineEvent, /) -> None:
        if self.up:
            before = self.state
            self.state, effects = before.step(event)  # type: ignore[arg-type, assignment]
            if self._network.audit:
                self._network.audit(self.name, before, self.state, effects)
            self._perform(effects)

    def _perform(self, effects: MachineEffects) -> None:
        for effect in effects:
            match effect:
                case Send():
                    self._network.send(self.name, effect)
                case Return(number, value, error):
                    if future := self._waiting.pop(number, None):
                        future.finish(value, error)
                case Store():
                    self.unsynced.append(effect)
                    if len(self.unsynced) == 1:
                        self._begin_sync()
                case SetTimer(timer, delay):
                    late = self._network.lateness.get((self.name, timer), 0.0)
                    self._network.scheduler.after(delay / self._rate + late, self._elapse, timer)
                case _:
                    assert_never(effect)

    def _elapse(self, timer: str) -> None:
        self.handle(Elapsed(timer, self._network.scheduler.now * self._rate))

    async def submit(self, call: Call[R], /) -> R:
        if not self.up:
            raise Unavailable(f"the {self._role} has crashed")
        scheduler, number = self._network.scheduler, next(self._numbers)
        future = self._waiting[number] = Future(scheduler, paced=True)
        self._submitted.append((number, call))
        if len(self._submitted) == 1:
            scheduler.after(0, self._hand_over)
        try:
            return cast(R, await future)
        finally:
            if self._waiting.pop(number, None):
                scheduler.after(0, self.handle, cluster.Cancelled(((number, call),)))

    def _hand_over(self) -> None:
        calls, self._submitted = self._submitted, []
        wanted = tuple([pair for pair in calls if pair[0] in self._waiting])
        self.handle(cluster.Submitted(wanted, self._network.scheduler.now * self._rate))

    def _begin_sync(self) -> None:
        delay = self._network.random.uniform(*self._network.faults.sync)
        self._network.scheduler.after(delay, self._end_sync, len(self.unsynced))

    def _end_sync(self, stores: int) -> None:
        if self.up:
            self.disk += self.unsynced[:stores]
            del self.unsynced[:stores]
            if self.unsynced:
                self._begin_sync()
            self.handle(cluster.Synced(self.disk[-1].version))

    def crash(self) -> None:
        if self.up:
            self.up = False
            del self._network.nodes[self.name]
            if self._has_disk:
                self.disk += self.unsynced[: self._network.random.randint(0, len(self.unsynced))]
            reason = f"the {self._role} has crashed; an update may still take effect"
            self._perform(tuple(Return(n, error=Unavailable(reason)) for n in self._waiting))


class MemoryClient(MemoryDriver[cluster.ClientState], Client):
    def __init__(
        self, network: VirtualNetwork, name: str, seeds: tuple[str, ...], timeout: float | None
    ) -> None:
        entropy = network.random.getrandbits(128)
        super().__init__(network, name, start_client(seeds, entropy, timeout, network.sizes))


class MemoryReplica(MemoryDriver[cluster.ReplicaState]):
    def __init__(
        self,
        network: VirtualNetwork,
        address: str,
        id: str,
        disk: list[Store],
        lattices: tuple[Custom[Any], ...],
    ) -> None:
        self.address, self.id, self.lattices = address, id, lattices
        entropy, registry = network.random.getrandbits(128), Registry.of(lattices)
        started = start_replica(id, disk, entropy, registry, None, network.sizes)
        super().__init__(network, address, started, disk)
