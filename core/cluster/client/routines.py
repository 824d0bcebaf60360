"""Running a client's routines (see protocol/routines.py)."""

from collections.abc import Hashable, Iterable
from typing import Any, Final, NamedTuple

from attrs import frozen

from rla.core.cluster.client.batcher import CACHE_UNIT
from rla.core.cluster.protocol.marks import Witness
from rla.core.cluster.protocol.routines import Delegate, Routine
from rla.core.collections.cache import Cache
from rla.core.collections.persistent import PersistentMap
from rla.core.machine.calls import Call, Waiter
from rla.core.machine.effects import ClientEffect, Return

_FIRST_NUMBER: Final = 1 << 64  # of the routines' own calls, beyond any that a transport counts to


class Kept(NamedTuple):
    routine: Routine
    cost: int


@frozen
class Routines:
    """No key is both busy and idle."""

    idle: Cache[Hashable, Kept]
    busy: PersistentMap[Hashable, Routine] = PersistentMap()
    askers: PersistentMap[int, Waiter[Delegate[Any]]] = PersistentMap()
    callers: PersistentMap[int, Hashable] = PersistentMap()  # the routine that made each open call
    calls: int = 0

    @property
    def timed_askers(self) -> list[Waiter[Delegate[Any]]]:
        """Those whose calls can time out."""
        return [waiter for waiter in self.askers.values() if not waiter.call.patient]


class Hosting:
    """The next `Routines`, while one step builds it. It never outlives that step."""

    def __init__(
        self,
        routines: Routines,
        identity: str,
        witness: Witness,
        now: float,
        out: list[ClientEffect],
    ) -> None:
        self._idle, self._busy, self.calls = routines.idle, routines.busy, routines.calls
        self.askers, self._callers = routines.askers, routines.callers
        self._identity, self._witness, self.now, self._out = identity, witness, now, out
        self._told: dict[Hashable, Routine] = {}  # those that have yet to proceed
        self._key: Hashable = None  # of the routine that is running
        self.submitted: list[tuple[int, Call[object]]] = []
        self.cancelled: list[int] = []

    # What the client does

    def ask(self, number: int, call: Delegate[Any]) -> None:
        routine = self._find(call.key) or call.start()
        self._told[call.key] = routine.asked(number, call.request, self)

    def abandon(self, number: int, call: Delegate[Any]) -> None:
        if number in self.askers:
            self.askers = self.askers.delete(number)
            if routine := self._find(call.key):
                self._told[call.key] = routine.cancelled(number)
        elif call.insistent:
            self.ask(number, call)

    def deliver(self, results: Iterable[Return]) -> None:
        for result in results:
            if (key := self._callers.get(result.number)) is not None:
                self._callers = self._callers.delete(result.number)
                if routine := self._find(key):
                    self._told[key] = routine.answered(result, self)

    def proceed(self) -> None:
        for key, told in self._told.items():
            self._key = key
            routine = told.proceed(self)
            if (size := routine.idle_bytes) is None:
                self._busy = self._busy.set(key, routine)
                continue
            self._busy, cost = self._busy.delete(key), 1 + size // CACHE_UNIT
            self._idle = self._idle.put(key, Kept(routine, cost), cost) if size else self._idle
        self._told = {}

    def finish(self) -> Routines:
        return Routines(self._idle, self._busy, self.askers, self._callers, self.calls)

    def _find(self, key: Hashable) -> Routine | None:
        self._key = key
        if routine := self._told.get(key) or self._busy.get(key):
            return routine
        if kept := self._idle.get(key):
            self._idle = self._idle.without(key, kept.cost)
        return kept.routine if kept else None

    # What a routine does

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
        number = _FIRST_NUMBER + self.calls
        self._callers = self._callers.set(number, self._key)
        self.submitted.append((number, call))
        return number

    def cancel(self, number: int) -> None:
        self._callers = self._callers.delete(number)
        self.cancelled.append(number)

    def reply(self, result: Return) -> None:
        if result.number in self.askers:
            self.askers = self.askers.delete(result.number)
            self._out.append(result)


def take_results(out: list[ClientEffect]) -> list[Return]:
    """Take the results of the routines' own calls out of the effects."""
    own = [each for each in out if type(each) is Return and each.number > _FIRST_NUMBER]
    if own:
        out[:] = [each for each in out if type(each) is not Return or each.number <= _FIRST_NUMBER]
    return own
