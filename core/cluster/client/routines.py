"""Running a client's routines. protocol/routines.py says what a routine is."""

from collections.abc import Hashable
from typing import Any, Final, NamedTuple

from rla.core.cluster.client.batcher import cache_cost
from rla.core.cluster.client.rounds.peers import Peers
from rla.core.cluster.client.waiting import Submission
from rla.core.cluster.protocol.routines import Delegate, Routine
from rla.core.collections.cache import Cache
from rla.core.collections.persistent import PersistentMap
from rla.core.frozen import frozen
from rla.core.machine.calls import Call
from rla.core.machine.effects import ClientEffect, Return

_FIRST_NUMBER: Final = 1 << 64  # of the routines' own calls, beyond any that a transport counts to


class RecordingHost:
    """The `Host` that routines are given. It notes what they ask for, and the client then does it
    before its step ends."""

    def __init__(
        self, identity: str, peers: Peers, now: float, calls: int, out: list[ClientEffect]
    ) -> None:
        self._identity, self._witness, self._out = identity, peers.witness, out
        self.now, self.calls, self.epoch = now, calls, peers.epoch
        self.running: Hashable = None  # the key of the routine that is being called
        self.timeout = 0.0  # for its calls
        self.told: dict[Hashable, Running] = {}  # those that have had news, and have yet to proceed
        self.submitted: list[Submission] = []
        self.cancelled: list[int] = []

    @property
    def identity(self) -> int:
        return int(self._identity, 16)

    @property
    def clock(self) -> int:
        return max([marks[0].version for marks in self._witness.marks.values()], default=0)

    @property
    def runs(self) -> int:
        return sum([marks[0].run for marks in self._witness.marks.values()])

    def call(self, call: Call[object]) -> int:
        self.calls += 1
        self.submitted.append((_FIRST_NUMBER + self.calls, call, self.timeout, self.running))
        return _FIRST_NUMBER + self.calls

    def cancel(self, number: int) -> None:
        self.cancelled.append(number)

    def reply(self, result: Return) -> None:
        self._out.append(result)


class Running(NamedTuple):
    routine: Routine
    timeout: float  # for its calls: the longest of the calls on it, since it was last idle


class Kept(NamedTuple):
    routine: Routine
    cost: int


@frozen
class Routines:
    """No key is both busy and idle. An idle routine may be forgotten at any time."""

    idle: Cache[Hashable, Kept]
    busy: PersistentMap[Hashable, Running] = PersistentMap()
    calls: int = 0  # how many the routines have made

    def ask(self, number: int, call: Delegate[Any], timeout: float, host: RecordingHost) -> None:
        routine, longest = self._find(call.key, host) or (call.start(), 0.0)
        host.timeout = timeout
        host.told[call.key] = Running(
            routine.asked(number, call.request, host), max(longest, timeout)
        )

    def hint(self, key: Hashable, hint: object, host: RecordingHost) -> None:
        if found := self._find(key, host):
            host.told[key] = Running(found.routine.asked(0, hint, host), found.timeout)

    def cancel(self, number: int, call: Delegate[Any], host: RecordingHost) -> None:
        if found := self._find(call.key, host):
            host.told[call.key] = Running(found.routine.cancelled(number), found.timeout)

    def answer(self, key: Hashable, result: Return, host: RecordingHost) -> None:
        if result.number not in host.cancelled and (found := self._find(key, host)):
            host.timeout = found.timeout
            host.told[key] = Running(found.routine.answered(result, host), found.timeout)

    def proceed(self, host: RecordingHost) -> "Routines":
        """Let each routine that has had news act on it."""
        idle, busy = self.idle, self.busy
        for key in host.told:
            if key not in busy and (kept := idle.get(key)):
                idle = idle.without(key, kept.cost)
        for key, (told, timeout) in host.told.items():
            host.running, host.timeout = key, timeout
            routine = told.proceed(host)
            if (size := routine.idle_bytes) is None:
                busy = busy.set(key, Running(routine, timeout))
            else:
                busy, cost = busy.delete(key), cache_cost(size)
                idle = idle.put(key, Kept(routine, cost), cost) if size else idle
        return Routines(idle, busy, host.calls)

    def _find(self, key: Hashable, host: RecordingHost) -> Running | None:
        host.running = key
        if running := host.told.get(key) or self.busy.get(key):
            return running
        kept = self.idle.get(key)
        return Running(kept.routine, 0.0) if kept else None
