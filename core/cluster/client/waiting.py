"""The one table of a client's calls that have yet to return, and their deadlines.

The other parts of a client keep the work that they do for a call. Only this table says whether
anyone waits for its result, who that is, and for how long.
"""

import math
from collections.abc import Collection, Hashable, Iterator, Sequence
from operator import itemgetter
from typing import NamedTuple, TypeAlias, get_args

from rla.core.cluster.protocol import calls
from rla.core.cluster.protocol.routines import Delegate, Sleep
from rla.core.collections.persistent import PersistentMap
from rla.core.frozen import evolve, frozen
from rla.core.machine.calls import Call
from rla.core.machine.effects import ClientEffect, Return

Submission: TypeAlias = tuple[int, Call[object], float, Hashable]
"""A call with its number and its timeout, and the key of the routine that made it, if any."""


class Awaited(NamedTuple):
    number: int
    call: Call[object]
    timeout: float
    routine: Hashable  # None for a user's call
    deadline: float
    is_patient: bool = False  # whether it can do without the retry timer, however long it takes


def awaited(
    number: int, call: Call[object], timeout: float, routine: Hashable, now: float
) -> Awaited:
    """A call that is made `now`."""
    if isinstance(call, _MAY_WATCH) and call.freshness:
        return Awaited(number, call, timeout, routine, call.freshness.deadline(now))
    if type(call) in _OBJECT_CALLS:
        return Awaited(number, call, timeout, routine, now + timeout)
    if isinstance(call, calls.WithTimeout):
        return awaited(number, call.call, call.timeout, routine, now)
    request = number, call, timeout, routine
    match call:
        case calls.AwaitChange(patience=seconds):
            return Awaited(*request, now + seconds, is_patient=seconds == math.inf)
        case Sleep() | calls.AwaitTurn() | Delegate(patient=True):
            return Awaited(*request, math.inf, is_patient=True)
        case calls.Poll() | calls.GetContact():  # these end within seconds by themselves
            return Awaited(*request, math.inf)
        case _:
            return Awaited(*request, now + timeout)


_OBJECT_CALLS = frozenset(get_args(calls.ObjectCall))
_MAY_WATCH = calls.Query, calls.AwaitChange, calls.ListPage, Delegate


@frozen
class WaitingCalls:
    """A call is here from the step that submits it to the step in which it returns or is cancelled.
    A `Return` leaves the client only for a call that is here, so each call returns at most once."""

    calls: PersistentMap[int, Awaited] = PersistentMap()
    patient: int = 0  # how many of them are
    is_ticking: bool = False  # whether the retry timer is set
    is_moving: bool = False  # whether, since the last tick, a long message has held up a round
    moved_at: float = -math.inf  # the last tick at which one had

    def __iter__(self) -> Iterator[Awaited]:
        return iter(sorted(self.calls.values(), key=itemgetter(0)))

    @property
    def needs_ticks(self) -> bool:
        return len(self.calls) > self.patient

    def adding(self, new: Sequence[Awaited]) -> "WaitingCalls":
        added, patient = {}, self.patient
        for each in new:
            added[each.number], patient = each, patient + each.is_patient
        return evolve(self, calls=self.calls.update(added), patient=patient)

    def without(self, numbers: Collection[int]) -> "WaitingCalls":
        """Each must be here, and be given once."""
        patient = self.patient
        if patient:
            patient -= sum([self.calls[number].is_patient for number in numbers])
        return evolve(self, calls=self.calls.update({}, numbers), patient=patient)

    def settle(
        self, out: list[ClientEffect], start: int
    ) -> tuple["WaitingCalls", list[tuple[Hashable, Return]]]:
        """Take off the table the calls that return in `out[start:]`. The results for routines are
        taken out of `out`, and given back with the key of each routine."""
        ended: set[int] = set()
        kept: list[ClientEffect] = []
        results = []
        for effect in out[start:]:
            if not isinstance(effect, Return):
                kept.append(effect)
            elif effect.number not in ended and (waiting := self.calls.get(effect.number)):
                ended.add(effect.number)
                if waiting.routine is None:
                    kept.append(effect)
                else:
                    results.append((waiting.routine, effect))
        out[start:] = kept
        return self.without(ended) if ended else self, results

    def tick(self, now: float) -> "WaitingCalls":
        moved_at = now if self.is_moving else self.moved_at
        return evolve(self, is_ticking=False, is_moving=False, moved_at=moved_at)

    def overdue(self, now: float) -> list[Awaited]:
        late = [each for each in self.calls.values() if each.deadline <= now]
        still = now - self.moved_at
        late = [each for each in late if still >= each.timeout or not _follows_progress(each.call)]
        return sorted(late, key=itemgetter(0))

    def needing_cluster(self) -> list[Awaited]:
        """The calls that fail at once if it turns out that no cluster can be found."""
        return [each for each in self if _needs_cluster(each.call)]


def _follows_progress(call: Call[object]) -> bool:
    """Whether the call's timeout starts afresh whenever a long message moves. An ordinary call on
    an object keeps its deadline, which its caller may rely on."""
    is_bulk = isinstance(call, calls.Query | calls.Update) and call.bulk
    is_watch = isinstance(call, calls.ListPage) and call.freshness is not None
    return is_bulk or (isinstance(call, calls.ClusterCall) and not is_watch)


def _needs_cluster(call: Call[object]) -> bool:
    """A patient routine learns of the failure from its own calls."""
    return not (
        call.patient if isinstance(call, Delegate) else isinstance(call, Sleep | calls.Poll)
    )
