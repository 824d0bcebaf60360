"""Drives the two state machines in virtual time."""

from collections.abc import Iterable
from itertools import count
from typing import Any, TypeVar, assert_never

from rla.core import Custom, Unavailable
from rla.core.cluster import (
    Call,
    Cancelled,
    ClientEffect,
    ClientEvent,
    Elapsed,
    ReplicaEffect,
    ReplicaEvent,
    Return,
    Send,
    SetTimer,
    Store,
    Submitted,
    Synced,
)
from rla.core.cluster.client.machine import start_client
from rla.core.cluster.protocol.object_type import Registry
from rla.core.cluster.replica.machine import start_replica
from rla.transports.client import Client
from rla.transports.memory.network import Network
from rla.transports.memory.scheduler import Future

R = TypeVar("R")


class MemoryReplica:
    """One run of a replica, from its start to its crash. `disk` outlives it."""

    def __init__(
        self,
        network: Network,
        address: str,
        id: str,
        disk: list[Store],
        lattices: tuple[Custom[Any], ...],
    ) -> None:
        self._network, self.address, self.id = network, address, id
        self.disk, self.lattices = disk, lattices
        self.up = True
        self.unsynced: list[Store] = []
        entropy = network.random.getrandbits(128)
        self.state, effects = start_replica(
            id, disk, entropy, Registry.of(lattices), None, network.sizes
        )
        network.attach(address, self)
        self._perform(effects)

    def handle(self, event: ReplicaEvent, /) -> None:
        if self.up:
            self.state, effects = self.state.step(event)
            self._perform(effects)

    def crash(self) -> None:
        if self.up:
            self.up = False
            self.disk += self.unsynced[: self._network.random.randint(0, len(self.unsynced))]
            self._network.detach(self.address)

    def _perform(self, effects: Iterable[ReplicaEffect]) -> None:
        scheduler = self._network.scheduler
        for effect in effects:
            match effect:
                case Send():
                    self._network.send(self.address, effect)
                case Store():
                    self.unsynced.append(effect)
                    if len(self.unsynced) == 1:
                        self._begin_sync()
                case SetTimer(timer, delay):
                    scheduler.after(delay, self.handle, Elapsed(timer, scheduler.now + delay))
                case _:
                    assert_never(effect)

    def _begin_sync(self) -> None:
        delay = self._network.random.uniform(*self._network.faults.sync)
        self._network.scheduler.after(delay, self._end_sync, len(self.unsynced))

    def _end_sync(self, stores: int) -> None:
        if self.up:
            self.disk += self.unsynced[:stores]
            del self.unsynced[:stores]
            if self.unsynced:
                self._begin_sync()
            self.handle(Synced(self.disk[-1].version))


class MemoryClient(Client):
    def __init__(
        self, network: Network, name: str, seeds: tuple[str, ...], timeout: float | None
    ) -> None:
        self._network, self.name = network, name
        self.up = True
        self._numbers = count(1)
        self._waiting: dict[int, Future[Any]] = {}
        self._submitted: list[tuple[int, Call[Any]]] = []
        entropy = network.random.getrandbits(128)
        self.state, effects = start_client(seeds, entropy, timeout, network.sizes)
        network.attach(name, self)
        self._perform(effects)

    async def submit(self, call: Call[R], /) -> R:
        if not self.up:
            raise Unavailable("the client has crashed")
        scheduler, number = self._network.scheduler, next(self._numbers)
        future: Future[R] = Future(scheduler, paced=True)
        self._waiting[number] = future
        self._submitted.append((number, call))
        if len(self._submitted) == 1:
            scheduler.after(0, self._hand_over)
        try:
            return await future
        finally:
            if self._waiting.pop(number, None):
                scheduler.after(0, self.handle, Cancelled(((number, call),)))

    def _hand_over(self) -> None:
        calls, self._submitted = self._submitted, []
        wanted = tuple([pair for pair in calls if pair[0] in self._waiting])
        self.handle(Submitted(wanted, self._network.scheduler.now))

    def handle(self, event: ClientEvent, /) -> None:
        if self.up:
            self.state, effects = self.state.step(event)
            self._perform(effects)

    def crash(self) -> None:
        if self.up:
            self.up = False
            self._network.detach(self.name)
            reason = "the client has crashed; an update may still take effect"
            self._perform([Return(number, error=Unavailable(reason)) for number in self._waiting])

    def _perform(self, effects: Iterable[ClientEffect]) -> None:
        scheduler = self._network.scheduler
        for effect in effects:
            match effect:
                case Send():
                    self._network.send(self.name, effect)
                case Return(number, value, error):
                    if future := self._waiting.pop(number, None):
                        future.finish(value, error)
                case SetTimer(timer, delay):
                    scheduler.after(delay, self.handle, Elapsed(timer, scheduler.now + delay))
                case _:
                    assert_never(effect)
