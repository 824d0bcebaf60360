"""Linearizability of snapshots, and of registers as snapshots of one position."""

from collections.abc import Sequence
from typing import TypeAlias

from attrs import frozen

from rla.verify.history.call import RecordedCall, integer, members
from rla.verify.history.maps import check_map
from rla.verify.history.objection import Objection, violation
from rla.verify.history.search import Model, Timed, explain, linearize
from rla.verify.history.value import Value
from rla.verify.history.zones import Cell, check_zones

# Within the search, a value is its number among those read at its position. All the values that
# nobody read share one number, which makes their writes interchangeable.
_UNREAD = -1


@frozen(cache_hash=True)
class _Write:
    position: int
    value: int
    readers: int  # how many reads can have their value from this write only


_Read: TypeAlias = tuple[int, ...]
# The value at each position, and how many reads of that value have yet to be placed.
_State: TypeAlias = tuple[tuple[int, ...], tuple[int, ...]]


@frozen
class _Memory(Model[_State, _Write | _Read]):
    """Refuses to overwrite a value that is still to be read, so a wrong order fails at once.

    A read lowers the counts but stays a query: placing it early never rules anything out.
    """

    updates_can_wait = True
    empty: _State

    def initial(self) -> _State:
        return self.empty

    def step(self, state: _State, action: _Write | _Read) -> Sequence[_State]:
        values, unacknowledged = state
        if isinstance(action, tuple):
            return (
                ((values, tuple([n and n - 1 for n in unacknowledged])),)
                if action == values
                else ()
            )
        at = action.position
        if unacknowledged[at]:
            return ()
        values = (*values[:at], action.value, *values[at + 1 :])
        return ((values, (*unacknowledged[:at], action.readers, *unacknowledged[at + 1 :])),)

    def is_query(self, action: _Write | _Read) -> bool:
        return isinstance(action, tuple)


def check_register(calls: Sequence[RecordedCall], budget: int) -> Objection | None:
    cell = Cell({}, {})
    reads: list[tuple[RecordedCall, tuple[Value, ...]]] = []
    for call in calls:
        if call.operation != "read":
            cell.writes.setdefault(call.argument, []).append(
                call
            )  # clearing or deleting writes None
        elif call.end is not None:
            cell.reads.setdefault(call.result, []).append(call)
            reads.append((call, (call.result,)))
    if any(map(cell.is_ambiguous, cell.reads)):
        return _search([cell], reads, budget)
    return check_zones(cell)


def check_snapshot(calls: Sequence[RecordedCall], budget: int) -> Objection | None:
    reads = [
        (call, members(call.result))
        for call in calls
        if call.operation == "snapshot" and call.end is not None
    ]
    if not reads:
        return None
    sample, size = reads[0][0], len(reads[0][1])
    cells = [Cell({}, {}) for _ in range(size)]
    for call, values in reads:
        if len(values) != size:
            return violation("two snapshots differ in size", sample, call)
        for cell, value in zip(cells, values, strict=True):
            cell.reads.setdefault(value, []).append(call)
    for call in calls:
        if call.operation == "update":
            position, value = members(call.argument)
            if integer(position) < size:
                cells[integer(position)].writes.setdefault(value, []).append(call)
            elif call.end is not None:
                return violation("a snapshot lacks a position that was updated", sample, call)
    if any(call.operation == "delete_name" for call in calls):
        return check_map(calls, budget)
    return _search(cells, reads, budget)


def _search(
    cells: Sequence[Cell], reads: Sequence[tuple[RecordedCall, tuple[Value, ...]]], budget: int
) -> Objection | None:
    numbers = [{value: number for number, value in enumerate(cell.reads)} for cell in cells]
    calls = [call for call, _ in reads]
    timed: list[Timed[_Write | _Read]] = [
        Timed(tuple(map(dict.__getitem__, numbers, values)), call.start, call.end)
        for call, values in reads
    ]
    for position, cell in enumerate(cells):
        for value, writes in cell.writes.items():
            readers = _sole_readers(cell, value)
            action = _Write(position, numbers[position].get(value, _UNREAD), len(readers))
            for call in writes:
                end = call.end
                if end is None and readers:
                    # It did take effect, and before the first of its readers returned.
                    end = max(call.start, min(read.deadline for read in readers))
                # An unknown write that nobody read may as well never have happened.
                if end is not None or value in cell.reads:
                    calls.append(call)
                    timed.append(Timed(action, call.start, end))
    empty = (
        tuple(number.get(None, _UNREAD) for number in numbers),
        tuple(len(_sole_readers(cell, None)) for cell in cells),
    )
    outcome = linearize(_Memory(empty), timed, budget=budget)
    if outcome.verdict == "ok":
        return None
    # A position that is wrong on its own names fewer calls, and settles an undecided search.
    return next(filter(None, map(check_zones, cells)), None) or explain(outcome, calls)


def _sole_readers(cell: Cell, value: Value) -> Sequence[RecordedCall]:
    return () if cell.is_ambiguous(value) else cell.reads.get(value, ())
