"""The cluster of a swarm run, and the rules by which the outcome of every call is judged.

An error is an outcome like any other. `Unavailable` needs an excuse, and any other error promises
that the call had no effect, which the check of the history then holds it to.
"""

from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from functools import partial
from math import inf
from random import Random
from typing import Final, TypeVar

from rla.core import RlaError, TypeMismatch, Unavailable
from rla.core.cluster import Call, Cancelled, Disconnected, Message, Received, Send
from rla.transports.machine import MachineEvent
from rla.transports.memory.network import VirtualNetwork
from rla.transports.memory.nodes import MemoryClient
from rla.transports.memory.scheduler import Future
from rla.verify.simulation.failure import Broken
from rla.verify.simulation.network_faults import traffic_of
from rla.verify.simulation.subjects import Action, Subject, plain
from rla.verify.simulation.swarm.script import Fault, Feature, Script
from rla.verify.simulation.swarm.timeline import Interval, Timeline
from rla.verify.simulation.world import World

T = TypeVar("T")

FAILED: Final = object()
"""What a call gives in place of an error that it was entitled to."""

_SERVICE: Final = "service:7400"
_RECOVERY_SECONDS: Final = 4.0  # after a fault, in which a client may still act on what it knew
_PATIENT_SECONDS: Final = 10.0  # a shorter timeout may end a call that merely had to queue
EXPIRY_SECONDS: Final = 3.0  # that an entry may outlast its ttl
_HANDOVER_SECONDS: Final = 0.25  # that each of a long series of handovers may add
_HARMLESS: Final[set[Fault]] = {"grow", "shrink", "replace"}


class FallibleClient(MemoryClient):
    """A client whose process can be paused, and whose tasks can be held up between two calls."""

    def __init__(
        self, network: VirtualNetwork, name: str, seeds: tuple[str, ...], timeout: float | None
    ) -> None:
        self.timeout, self._scheduler, self._pauses = timeout, network.scheduler, 0
        self._postponed: list[Callable[[], object]] = []
        self.cut_off: list[tuple[float, float]] = []  # from when to when
        self.was_held_up = False
        self.stall: Callable[[], Awaitable[None]] | None = None
        super().__init__(network, name, seeds, timeout)

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._pauses += 1
        try:
            yield
        finally:
            self._pauses -= 1
            postponed, self._postponed = self._postponed, []
            for action in postponed:
                self._scheduler.after(0, action)

    def run_step(self, action: Callable[..., None], *arguments: object) -> None:
        if self._pauses:
            self._postponed.append(partial(self.run_step, action, *arguments))
        else:
            action(*arguments)

    def handle(self, event: MachineEvent, /) -> None:
        self.run_step(super().handle, event)

    def _elapse(self, timer: str) -> None:
        self.run_step(super()._elapse, timer)  # so that it reads the clock once it runs again

    def _hand_over(self) -> None:
        self.run_step(super()._hand_over)

    async def submit(self, call: Call[T], /) -> T:
        try:
            if self.stall:
                await self.stall()
        except BaseException:  # a transport reports even a call that it never handed over
            self._scheduler.after(0, self.handle, Cancelled(((next(self._numbers), call),)))
            raise
        return await super().submit(call)


class _Service:
    """An address that always leads to some member, as a name in the DNS would."""

    def __init__(self, swarm: "Swarm") -> None:
        self._swarm, self._askers = swarm, set[int]()

    def handle(self, event: Received | Disconnected, /) -> None:
        swarm, sends = self._swarm, list[Send]()
        if isinstance(event, Received) and isinstance(event.source, int):
            self._askers.add(event.source)
            sends = [Send(swarm.random.choice(swarm.members()).address, event.message)]
        elif isinstance(event, Received):
            sends = [Send(asker, event.message) for asker in sorted(self._askers)]
            self._askers.clear()
        for send in sends:
            swarm.network.send(_SERVICE, send)


class Swarm(World):
    def __init__(self, script: Script) -> None:
        super().__init__(script.seed, script.plan, Counter(), None)
        self.script = script
        self.timelines: dict[str, Timeline] = {}
        self.overlaps: set[tuple[Feature, Fault]] = set()
        self.deaf: Counter[str] = Counter()  # the clients that hear nothing
        self._fallible: dict[str, FallibleClient] = {}
        self._open: dict[object, tuple[Feature, str, str, str]] = {}  # the calls under way
        self._faults: list[Fault] = []  # under way
        self._aimed_at: dict[str, Future[None]] = {}
        self._troubled_until = -inf
        self.counting_since = 0.0  # when the count of every ttl may last have started again
        self.handovers = 0  # restarts and changes of members, at which replicas pass timers on
        self.network.attach(_SERVICE, _Service(self))

    # The cluster

    def connect(self, name: str, timeout: float | None = None) -> FallibleClient:
        random = Random(f"{self.script.seed} {name}")
        self.timeouts[name] = timeout
        if self.plan.drift:
            self.network.clock_rates[name] = 1 + random.choice((-1, 1)) * self.plan.drift
        seeds = (*[member.address for member in self.members()], _SERVICE)
        client = FallibleClient(self.network, name, seeds, timeout)
        self.clients[name] = self._fallible[name] = client
        return client

    def client(self, number: int) -> FallibleClient:
        """One of the script's clients. It connects when it is first needed."""
        name = f"c{number % self.script.clients}"
        if name not in self._fallible:
            timeouts = (None, None, _PATIENT_SECONDS, _PATIENT_SECONDS, 0.7)
            self.connect(name, Random(f"timeout {self.script.seed} {name}").choice(timeouts))
        return self._fallible[name]

    def _route(self, sender: str, receiver: str, message: Message) -> list[float]:
        delays = super()._route(sender, receiver, message)
        if sender in self._aimed_at and traffic_of(message) == "write":
            self.network.scheduler.after(max(delays, default=0), self._aimed_at.pop(sender).finish)
        return [] if self.deaf and self.deaf[receiver] else delays

    # Faults

    async def until_it_writes(self, client: FallibleClient) -> None:
        """Wait until a change from this client arrives somewhere, if one is about to be sent."""
        arrival = self._aimed_at[client.name] = Future[None](self.network.scheduler)
        self.network.scheduler.after(20 * self.plan.rates.tick, arrival.finish)
        await arrival

    @contextmanager
    def suffering(self, fault: Fault) -> Iterator[None]:
        self._faults.append(fault)
        self.overlaps.update([(feature, fault) for feature, *_ in self._open.values()])
        try:
            yield
        finally:
            self._faults.remove(fault)
            if fault not in _HARMLESS:
                self._troubled_until = self.cluster.now + _RECOVERY_SECONDS

    def is_healthy_since(self, time: float) -> bool:
        """A change of members is no excuse for a call to fail."""
        return self._troubled_until < time and _HARMLESS.issuperset(self._faults)

    async def until_expired(self, written: float, ttl: float, handovers: int) -> None:
        """Wait until an entry must have gone. `handovers` is their count when its write began."""

        def due() -> float:
            slack = EXPIRY_SECONDS + _HANDOVER_SECONDS * max(0, self.handovers - handovers - 4)
            return max(written, self.counting_since) + ttl + slack

        while (left := due() - self.cluster.now) > 1e-6:
            await self.cluster.sleep(min(left, 1))

    # Calls

    def unfinished(self) -> str:
        calls = [f"{client}: {name}.{what}" for _, client, name, what in self._open.values()]
        return "; ".join([*self.awaited, *calls])

    def timeline(self, name: str) -> Timeline:
        return self.timelines.get(name) or self.timelines.setdefault(name, Timeline(name))

    async def attempt(
        self,
        feature: Feature,
        client: FallibleClient,
        name: str,
        what: str,
        perform: Callable[[], Awaitable[T]],
    ) -> T | object:
        """Make a call. Gives its result, or FAILED after an error that it was entitled to."""
        began, start = self.cluster.now, self.recorder.now()
        self._open[start] = feature, client.name, name, what
        for fault in self._faults:
            self.overlaps.add((feature, fault))
        try:
            result = await perform()
        except Unavailable as error:
            if not self._is_excused(error, client, name, began, start):
                reason = f"{client.name}: {name}.{what} failed on a healthy cluster: {error}"
                raise Broken("availability", reason) from error
            self.tally["calls of unknown outcome"] += 1
            return FAILED
        except TypeMismatch:
            if len(self.timeline(name).subjects) < 2:
                raise
            self.tally["calls refused for their type"] += 1
            return FAILED
        finally:
            del self._open[start]
        self.tally["calls returned"] += 1
        return result

    def _is_excused(
        self, error: Unavailable, client: FallibleClient, name: str, began: float, start: float
    ) -> bool:
        if not (client.up and self.is_healthy_since(began)):
            return True
        timeline = self.timeline(name)
        if isinstance(error, TypeMismatch):  # the call had to fail, and may have met the deletion
            return bool(timeline.deletions)
        if "timed out" in str(error):
            # The claim of a client that died keeps other types off the name.
            is_claimed = len(timeline.subjects) > 1 and self.tally["client crashes"] > 0
            return is_claimed or (client.timeout or inf) < _PATIENT_SECONDS
        return timeline.is_deleted(start, self.recorder.now())

    async def call(
        self, feature: Feature, client: FallibleClient, subject: Subject, action: Action
    ) -> object:
        """Make a call that goes into the history."""
        operation, argument, perform, updates, _ = action
        entry = client.name, subject.key, subject.kind, operation, argument
        perform = partial(self.recorder.record, *entry, perform, plain)
        if updates:
            creates = operation != "delete" and subject.kind != "CASRegister"
            perform = partial(self.updating, subject.name, perform, creates=creates)
        result = await self.attempt(feature, client, subject.name, operation, perform)
        if result is not FAILED:
            subject.note(action, result)
        return result

    async def updating(self, name: str, perform: Callable[[], Awaitable[T]], *, creates: bool) -> T:
        """Make an update, and enter it in the name's timeline."""
        updates, interval = self.timeline(name).updates, Interval(self.recorder.now(), inf, creates)
        updates.append(interval)
        try:
            result = await perform()
        except RlaError as error:
            if not isinstance(error, Unavailable):
                updates.remove(interval)
            raise
        interval.end = self.recorder.now()
        return result
