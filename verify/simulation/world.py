"""A cluster under test, with the cues and the records that all parts of a run share."""

from collections import defaultdict
from collections.abc import Awaitable, Iterator
from contextlib import contextmanager
from math import inf
from random import Random
from typing import TypeVar
from zlib import crc32

from attrs import evolve

from rla.core.cluster import Message
from rla.core.cluster.protocol.configuration import ClusterView, Member
from rla.core.cluster.protocol.messages import Ping
from rla.core.cluster.replica.machine import membership_of
from rla.core.view import View
from rla.transports.memory import Faults, Task
from rla.transports.memory.cluster import OpenCluster
from rla.transports.memory.nodes import MemoryClient
from rla.transports.memory.scheduler import Future
from rla.verify.history import Recorder
from rla.verify.simulation.configurations import Configurations
from rla.verify.simulation.coverage import Tally, count_message
from rla.verify.simulation.failure import Broken
from rla.verify.simulation.invariants import Invariants
from rla.verify.simulation.network_faults import NetworkFaults
from rla.verify.simulation.plan import Cue, Plan
from rla.verify.simulation.subjects import UNION
from rla.verify.simulation.trace import Trace

T = TypeVar("T")


class World:
    def __init__(self, seed: int, plan: Plan, tally: Tally, trace: Trace | None) -> None:
        self.plan, self.tally, self.trace = plan, tally, trace
        self.random = Random(f"run {seed}")
        sync = plan.rates.sync * plan.rates.tick
        faults = Faults(sync=(sync / 5, sync))
        self.cluster = OpenCluster(
            plan.replicas, seed=seed, faults=faults, lattices=[UNION], sizes=plan.sizes
        )
        self.network, self.replicas = self.cluster.network, self.cluster.replicas
        for replica in self.cluster.addresses if plan.drift else ():
            self.network.clock_rates[replica] = 1 + plan.drift  # a fast one takes a lock soonest
        self.founders: tuple[str, ...] = self.cluster.addresses
        for _ in range(plan.spares):
            self.cluster.start_replica()
        self.network_faults = NetworkFaults(plan.rates, self.random)
        self.recorder = Recorder()
        first = self.view_at(self.founders[0])
        assert first
        self.configurations = Configurations(first)
        self.clients: dict[str, MemoryClient] = {}
        self.switched_off: set[str] = set()
        self.awaited: list[str] = []  # what is under way, to name it if it never ends
        self.fingerprint = 0  # of every message's route, type and time
        self.timeouts: dict[str, float | None] = {}
        self._tasks: list[Task[object]] = []
        self._progress: dict[str, float] = defaultdict(float)
        self._waiting: list[tuple[Cue, Future[None]]] = []
        self.last_arrival = 0.0  # of the messages sent so far
        self.invariants = Invariants(self.network, self.replicas, self.configurations)
        self.network.delays, self.network.audit = self._route, self.invariants.check
        self.network.lateness.update(plan.lateness)
        if trace:
            trace.begin(self.network, self.cluster.addresses, self.founders, first)

    def view_at(self, address: str) -> ClusterView | None:
        return membership_of(self.replicas[address].state).view

    def members(self) -> list[Member]:
        """Those of the latest configuration, each at the address to which it last moved."""
        addresses = {replica.id: address for address, replica in self.replicas.items()}
        latest = self.configurations.latest.listing()
        return [evolve(each, address=addresses.get(each.id, each.address)) for each in latest]

    def stop_replica(self, address: str) -> None:
        if (replica := self.replicas[address]).up:
            written = len(replica.disk) + len(replica.unsynced)
            replica.crash()
            self.note_milestone(address, "down")
            self.tally["replica crashes"] += 1
            self.tally["unsynced writes lost"] += written - len(replica.disk)

    def start_again(self, address: str) -> None:
        if not self.replicas[address].up and address not in self.switched_off:
            self.note_milestone(address, "up")
            self.cluster.restart(address)

    def connect(self, name: str, timeout: float | None = None) -> MemoryClient:
        """Start a client. It receives messages in flight to an earlier client of that name."""
        seeds = self.cluster.addresses
        if not (self.plan.switch_off or self.plan.wipe):
            seeds = (self.random.choice(self.founders),)  # once removed, it must redirect clients
        self.timeouts[name] = timeout
        if self.plan.drift:
            self.network.clock_rates[name] = 1 + self.random.choice((-1, 1)) * self.plan.drift
        seconds = timeout and timeout * self.plan.rates.tick
        self.clients[name] = MemoryClient(self.network, name, seeds, seconds)
        return self.clients[name]

    def restart_client(self, name: str) -> None:
        self.clients[name].crash()
        self.note_milestone(name, "restart")
        self.connect(name, self.timeouts[name])

    def may_give_up(self, client: MemoryClient) -> bool:
        """Whether Unavailable is a proper outcome of a call on this client."""
        return not client.up or self.timeouts[client.name] is not None

    def note_milestone(self, node: str, what: str) -> None:
        if self.trace:
            self.trace.note_milestone(node, what)

    @contextmanager
    def awaiting(self, node: str, what: str) -> Iterator[list[str]]:
        """Track a call while it runs. Append its result to the list for the diagram to show."""
        start, label, result = self.cluster.now, f"{node}: {what}", list[str]()
        self.awaited.append(label)
        try:
            yield result
        finally:
            self.awaited.remove(label)
            if self.trace and node in self.clients:
                self.trace.call(node, start, " → ".join([what, *result]))

    def unfinished(self) -> str:
        return "; ".join(self.awaited)

    def spawn(self, work: Awaitable[T]) -> Task[T]:
        task = self.cluster.spawn(work)
        self._tasks.append(task)
        return task

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def sleep(self, ticks: float) -> None:
        await self.cluster.sleep(ticks * self.network_faults.rates.tick)

    async def until(self, cue: Cue) -> None:
        if self._progress[cue[0]] < cue[1]:
            future: Future[None] = Future(self.network.scheduler)
            self._waiting.append((cue, future))
            await future

    def advance(self, what: str, count: float | None = None) -> None:
        """Count one more `what`, or `count` in all, and wake the tasks whose cue is reached."""
        reached = self._progress[what] + 1 if count is None else max(count, self._progress[what])
        self._progress[what] = reached
        for waiter in [w for w in self._waiting if w[0][0] == what and w[0][1] <= reached]:
            self._waiting.remove(waiter)
            waiter[1].finish()

    def release(self, *cues: str) -> None:
        """Wake all tasks that wait for these cues, which may never be reached now."""
        for what in cues:
            self.advance(what, inf)

    def _route(self, sender: str, receiver: str, message: Message) -> list[float]:
        tally, now = self.tally, self.network.scheduler.now
        tally["messages"] += 1
        if tally["messages"] > (most := self.plan.most_messages):
            raise Broken("liveness", f"{most:,} messages did not end {self.unfinished()}")
        route = f"{sender} {receiver} {type(message).__name__} {int(now * 1e7)}"
        self.fingerprint = crc32(route.encode(), self.fingerprint)
        count_message(tally, message, from_replica=sender in self.replicas)
        carried: object = getattr(message, "view", None)
        view: ClusterView | None = carried if isinstance(carried, View) else None
        delays = self.network_faults.delays(sender, receiver, message, now)
        self.last_arrival = max(self.last_arrival, now + max(delays, default=0))
        if type(message) is Ping and message.epoch > self._progress["epoch"]:
            tally["epochs begun"] += 1
            self.advance("epoch", message.epoch)
        if len(delays) != 1:
            tally["messages duplicated" if delays else "messages lost"] += 1
        if self.trace:
            self.trace.send(sender, receiver, message, view, delays)
        if view and view not in self.configurations.views:
            self.configurations.see(view)
            self.advance("proposed", len(self.configurations.proposed))
            self.advance("committed", len(self.configurations.committed) - 1)
        return delays
