"""Gibbons and Korach's test for a register whose reads each point to one write.

A write and the reads of its value must be adjacent in any legal order. Such a group comes before
another if one of its calls returned before one of the other's started. There is a legal order
exactly when no read precedes its write and no two groups each come before the other.
"""

from bisect import bisect_left
from collections.abc import Iterable
from itertools import accumulate
from math import inf

from attrs import frozen

from rla.verify.history.call import RecordedCall
from rla.verify.history.objection import Objection, violation
from rla.verify.history.value import Value, show


@frozen
class Cell:
    """The calls on one register, or on one position of a snapshot, by value and in start order."""

    writes: dict[Value, list[RecordedCall]]
    reads: dict[Value, list[RecordedCall]]

    def is_ambiguous(self, value: Value) -> bool:
        """Whether a read of `value` has several possible sources. The cell starts as None."""
        return len(self.writes.get(value, ())) + (value is None) > 1


@frozen
class _Zone:
    first_end: float
    last_start: float
    witnesses: tuple[RecordedCall, ...]


def check_zones(cell: Cell) -> Objection | None:
    """An objection is always a violation. None is a pass only if no ambiguous value was read."""
    zones = []
    for value, reads in cell.reads.items():
        writes = cell.writes.get(value, [])
        first = min(reads, key=lambda call: call.deadline)
        if value is not None:
            if not writes:
                return violation(f"nobody wrote {show(value)}", first)
            if first.deadline < writes[0].start:
                return violation("a read shows a write that had not started", first, writes[0])
        if not cell.is_ambiguous(value):
            group = writes + reads
            zones.append(_zone(group) if writes else _Zone(-inf, reads[-1].start, (reads[-1],)))
    for value, writes in cell.writes.items():
        if value not in cell.reads or cell.is_ambiguous(value):
            zones += [_Zone(call.deadline, call.start, (call,)) for call in writes]
    return _overlap(zones)


def _zone(group: list[RecordedCall]) -> _Zone:
    first = min(group, key=lambda call: call.deadline)
    last = max(group, key=lambda call: call.start)
    return _Zone(first.deadline, last.start, (group[0], first, last))


def _later(one: _Zone, other: _Zone) -> _Zone:
    return other if other.last_start > one.last_start else one


def _overlap(unordered: Iterable[_Zone]) -> Objection | None:
    zones = sorted(unordered, key=lambda zone: zone.first_end)
    ends = [zone.first_end for zone in zones]
    latest = list(accumulate(zones, _later))
    for index, zone in enumerate(zones):
        before = bisect_left(ends, zone.last_start, hi=index)
        if before and zone.first_end < latest[before - 1].last_start:
            return violation(
                "a read returns a value that had been overwritten",
                *latest[before - 1].witnesses,
                *zone.witnesses,
            )
    return None
