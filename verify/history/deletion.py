"""Max-registers, sets, flags and counters whose name was deleted.

An update of these takes one round and cannot tell whether it met a deletion, so it may land on both
sides of one. The search may therefore repeat an update that overlaps a deletion. A repeat does
nothing unless a deletion has come since the last, which bounds how often the update is applied.
"""

from collections.abc import Sequence
from typing import NamedTuple

from rla.verify.history.call import RecordedCall, integer, members
from rla.verify.history.growth import rank_values
from rla.verify.history.objection import Objection, violation
from rla.verify.history.search import Model, Timed, explain, linearize
from rla.verify.history.value import Value, show

_QUERIES = ("read", "check")


class _Applied(NamedTuple):
    """What has been applied since the last deletion. Each kind of object uses one number."""

    number: int = 0
    counted: frozenset[int] = frozenset()  # the counter's adds that may be repeated


class _Growth(NamedTuple):
    operation: str  # "query", "delete_name", or how `number` combines with the state's
    number: int = 0
    copy_of: int | None = None


class _Deletable(Model[_Applied, _Growth]):
    def initial(self) -> _Applied:
        return _Applied()

    def step(self, state: _Applied, action: _Growth) -> Sequence[_Applied]:
        match action.operation:
            case "query":
                return (state,) if state.number == action.number else ()
            case "delete_name":
                return (_Applied(),)
            case "max":
                return (_Applied(max(state.number, action.number)),)
            case "union":
                return (_Applied(state.number | action.number),)
            case _:
                if action.copy_of in state.counted:
                    return (state,)
                copied = () if action.copy_of is None else (action.copy_of,)
                return (_Applied(state.number + action.number, state.counted.union(copied)),)

    def is_query(self, action: _Growth) -> bool:
        return action.operation == "query"

    def can_wait(self, action: _Growth) -> bool:
        return action.operation != "delete_name"


def check_with_deletions(calls: Sequence[RecordedCall], budget: int) -> Objection | None:
    deletions = [call for call in calls if call.operation == "delete_name"]
    reads = [call for call in calls if call.operation in _QUERIES and call.end is not None]
    updates = [call for call in calls if call.operation not in (*_QUERIES, "delete_name")]
    actions = [(call, _Growth("delete_name")) for call in deletions]
    if calls[0].kind == "Counter":
        actions += [(call, _Growth("query", integer(call.result))) for call in reads]
        for index, call in enumerate(updates):
            copy_of = index if any(map(call.overlaps, deletions)) else None
            actions.append((call, _Growth("add", integer(call.argument), copy_of)))
    else:
        if objection := _unexplained(reads, updates, deletions):
            return objection
        seen = {item for call in reads for item in _items(call)}
        # An unknown update that nobody saw may as well never have happened.
        kept = [call for call in updates if call.end is not None or seen.issuperset(_items(call))]
        actions += _joins(reads, kept) if reads else []
    timed, sources = list[Timed[_Growth]](), list[RecordedCall]()
    for call, action in actions:
        is_update = action.operation not in ("query", "delete_name")
        repeats = sum(map(call.overlaps, deletions)) if is_update else 0
        # The search places an unknown call at most once, so it needs a copy for each repeat.
        copies = 1 + repeats if call.end is None else 1
        timed += [Timed(action, call.start, call.end, repeats > 0)] * copies
        sources += [call] * copies
    outcome = linearize(_Deletable(), timed, budget=budget)
    return None if outcome.verdict == "ok" else explain(outcome, sources)


def _items(call: RecordedCall) -> tuple[Value, ...]:
    """The values that an update puts into the object, or that a query finds there."""
    match call.kind, call.operation:
        case "GrowSet", "read":
            return members(call.result)
        case "GrowSet", "update":
            return members(call.argument)
        case "AbortFlag", _:
            return () if call.result is False and call.operation == "check" else (True,)
        case _, "read":
            return () if call.result is None else (call.result,)
        case _:
            return (call.argument,)


def _joins(
    reads: Sequence[RecordedCall], updates: Sequence[RecordedCall]
) -> list[tuple[RecordedCall, _Growth]]:
    """Number the states: a max-register's by rank, and the others with a bit for each element."""
    items = dict.fromkeys(item for call in (*updates, *reads) for item in _items(call))
    if reads[0].kind == "MaxRegister":
        join, numbers = "max", rank_values(reads[0].name, items)
    else:
        # Any element that nobody read rules out every read alike, so they all share one bit.
        seen = dict.fromkeys(item for call in reads for item in _items(call))
        join = "union"
        numbers = dict.fromkeys(items, 1) | {item: 2 << bit for bit, item in enumerate(seen)}
    return [
        (call, _Growth(operation, sum({numbers[item] for item in _items(call)})))
        for operation, group in (("query", reads), (join, updates))
        for call in group
    ]


def _unexplained(
    reads: Sequence[RecordedCall],
    updates: Sequence[RecordedCall],
    deletions: Sequence[RecordedCall],
) -> Objection | None:
    """Name the value that a read cannot have, which says more than a failed search does."""
    sources: dict[Value, list[RecordedCall]] = {}
    for call in updates:
        for item in _items(call):
            sources.setdefault(item, []).append(call)
    for read in reads:
        items = _items(read)
        if len(set(items)) < len(items):
            return violation("a read holds an element twice", read)
        done = [call for call in deletions if call.deadline < read.start]
        for item in items:
            begun = [call for call in sources.get(item, ()) if call.start <= read.deadline]
            if not begun:
                return violation(f"no update had given {show(item)}", read)
            last = max(begun, key=lambda call: call.deadline)
            if done and last.deadline < done[-1].start:
                return violation(f"{show(item)} came back after a deletion", last, done[-1], read)
    return None
