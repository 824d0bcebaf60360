"""Linearizability of a counter. Deciding it is as hard as subset sum, so it takes a search."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import TypeAlias

from rla.verify.history.call import RecordedCall, integer
from rla.verify.history.objection import Objection, violation
from rla.verify.history.search import Model, Timed, explain, linearize

_Action: TypeAlias = tuple[str, int]


class _Counter(Model[int, _Action]):
    updates_can_wait = True

    def initial(self) -> int:
        return 0

    def step(self, state: int, action: _Action) -> Sequence[int]:
        operation, number = action
        if operation == "add":
            return (state + number,)
        return (state,) if state == number else ()

    def is_query(self, action: _Action) -> bool:
        return action[0] == "read"


def check_counter(calls: Sequence[RecordedCall], budget: int) -> Objection | None:
    adds = [call for call in calls if call.operation == "add"]
    reads = [call for call in calls if call.operation == "read" and call.end is not None]
    if objection := _out_of_range(adds, reads):
        return objection
    timed = [Timed[_Action](("add", integer(c.argument)), c.start, c.end) for c in adds]
    timed += [Timed[_Action](("read", integer(c.result)), c.start, c.end) for c in reads]
    outcome = linearize(_Counter(), timed, budget=budget)
    return None if outcome.verdict == "ok" else explain(outcome, adds + reads)


def _out_of_range(adds: Sequence[RecordedCall], reads: Sequence[RecordedCall]) -> Objection | None:
    """Refute most wrong reads at once, where the search would have to try every order first."""
    by_end = sorted(adds, key=lambda call: call.deadline)
    starts, ends = [call.start for call in adds], [call.deadline for call in by_end]
    gain_begun, loss_begun = _running_totals(adds)
    gain_done, loss_done = _running_totals(by_end)
    for read in reads:
        begun, done = bisect_right(starts, read.deadline), bisect_left(ends, read.start)
        low, high = gain_done[done] + loss_begun[begun], gain_begun[begun] + loss_done[done]
        if not low <= integer(read.result) <= high:
            allowed = str(low) if low == high else f"{low} to {high}"
            reason = f"the adds up to and during this read allow only {allowed}"
            return violation(reason, *by_end[max(0, done - 1) : done], read)
    return None


def _running_totals(adds: Sequence[RecordedCall]) -> tuple[list[int], list[int]]:
    amounts = [integer(call.argument) for call in adds]
    return (
        list(accumulate((n if n > 0 else 0 for n in amounts), initial=0)),
        list(accumulate((n if n < 0 else 0 for n in amounts), initial=0)),
    )
