"""Exact linearizability, without a search, for objects whose state only grows.

The states that reads return form a chain, so number them. An update has the level of the first
state that includes it. A read takes effect no sooner than it starts, nor before the updates that
produce its state have started; if several would do, the earliest is always the best choice. The
history is linearizable exactly when that moment falls within each read, and no call of a higher
level has returned before it.

That is enough because real time is an interval order: a cycle through it and the order of levels
can always be shortened to one with a single real-time edge, and those are the cases tested.
"""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any, TypeAlias

from rla.verify.history.call import RecordedCall, members
from rla.verify.history.objection import Objection, violation
from rla.verify.history.value import HistoryError, Value, show

_Leveled: TypeAlias = tuple[int, RecordedCall]


def rank_values(name: str, values: Iterable[Any]) -> dict[Value, int]:
    """Number a max-register's values in rising order, from 0 for the empty register."""
    # The user's values are ordered among themselves, which no static type here can say.
    try:
        return {value: rank for rank, value in enumerate([None, *sorted(values)])}
    except TypeError as error:
        raise HistoryError(
            f"MaxRegister {name!r} was given values that have no order: {error}"
        ) from error


def check_max_register(calls: Sequence[RecordedCall]) -> Objection | None:
    writes = [call for call in calls if call.operation == "write"]
    first = {call.argument: call for call in reversed(writes)}
    level = rank_values(calls[0].name, first)
    reads = [call for call in calls if call.operation == "read" and call.end is not None]
    for read in reads:
        if read.result not in level:
            return violation(f"nobody wrote {show(read.result)}", read)
    return _check_levels(
        [(level[call.argument], call) for call in writes],
        [(level[call.result], call) for call in reads],
        {level[value]: call for value, call in first.items()},
    )


def check_abort_flag(calls: Sequence[RecordedCall]) -> Objection | None:
    aborts = [call for call in calls if call.operation == "abort"]
    checks = [call for call in calls if call.operation == "check" and call.end is not None]
    if not aborts:
        raised = next((call for call in checks if call.result), None)
        return None if raised is None else violation("nobody aborted", raised)
    return _check_levels(
        [(1, call) for call in aborts],
        [(1 if call.result else 0, call) for call in checks],
        {1: aborts[0]},
    )


def check_grow_set(calls: Sequence[RecordedCall]) -> Objection | None:
    reads = [call for call in calls if call.operation == "read" and call.end is not None]
    reads.sort(key=lambda call: len(members(call.result)))

    chain: list[RecordedCall] = []  # one read of each distinct state, smallest first
    appears: dict[Value, int] = {}  # the level at which each element is first read
    leveled_reads = []
    below: set[Value] = set()
    for read in reads:
        if not chain or read.result != chain[-1].result:
            state = set(members(read.result))
            if len(state) < len(members(read.result)):
                return violation("a read holds an element twice", read)
            if not below <= state:
                return violation(
                    f"neither read includes the other: only one has {_least(below - state)}, "
                    f"and only the other has {_least(state - below)}",
                    chain[-1],
                    read,
                )
            if not chain or len(state) > len(below):
                appears.update(dict.fromkeys(state - below, len(chain)))
                chain.append(read)
                below = state
        leveled_reads.append((len(chain) - 1, read))

    updates = []
    causes: dict[int, RecordedCall] = {}
    unexplained = set(appears)
    for call in calls:
        if call.operation == "read":
            continue
        elements = (call.argument,) if call.operation == "add" else members(call.argument)
        level = max((appears.get(element, len(chain)) for element in elements), default=0)
        updates.append((level, call))
        for element in elements:
            # An update is atomic, so it explains no element that is read before its others are.
            if element in unexplained and appears[element] == level:
                unexplained.remove(element)
                causes[level] = call
    if unexplained:
        element = min(unexplained, key=lambda element: (appears[element], repr(element)))
        read = chain[appears[element]]
        for _, call in updates:
            if call.operation == "update" and element in members(call.argument):
                return violation(f"a read has {show(element)} but not all its update", call, read)
        return violation(f"nobody added {show(element)}", read)
    return _check_levels(updates, leveled_reads, causes)


def _least(elements: set[Value]) -> str:
    return show(min(elements, key=repr))


def _higher(one: _Leveled, other: _Leveled) -> _Leveled:
    return other if other[0] > one[0] else one


def _check_levels(
    updates: list[_Leveled], reads: list[_Leveled], causes: dict[int, RecordedCall]
) -> Objection | None:
    """`causes` gives, for each level, the last to start of the updates that it needs."""
    by_end = sorted(updates + reads, key=lambda entry: entry[1].deadline)
    ends = [call.deadline for _, call in by_end]
    highest = list(accumulate(by_end, _higher))
    for level, read in reads:
        cause = causes.get(level, read)
        if read.deadline < cause.start:
            return violation("a read shows an update that had not started", read, cause)
        returned = bisect_left(ends, max(read.start, cause.start))
        if returned and highest[returned - 1][0] > level:
            missed = highest[returned - 1][1]
            if missed.deadline < read.start:
                return violation("a read misses what an earlier call wrote or saw", missed, read)
            return violation(
                "a read shows an update, yet misses what came before it", missed, cause, read
            )
    return None
