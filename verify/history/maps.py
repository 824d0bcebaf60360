"""Maps, and snapshots whose name was deleted, as maps from positions.

A map is linearizable but for two things. An expiring entry may vanish, which the search sees as one
more call of unknown outcome that starts at `earliest`. And at the instant when an update of several
keys takes effect, it may leave a key alone if that key's current write overlaps the update.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from math import inf
from typing import NamedTuple, TypeAlias

from attrs import evolve, frozen

from rla.verify.history.call import RecordedCall, expiry, members
from rla.verify.history.objection import Objection, violation
from rla.verify.history.search import Model, Timed, explain, linearize
from rla.verify.history.value import Value, show

# Within the search, a value is its number among those that were read, or one of these.
_ABSENT = -1
_UNREAD = -2

# A call, with the value that it writes or reads at each key. None means that the key is absent.
_Access: TypeAlias = tuple[RecordedCall, Mapping[Value, Value]]
# For each key and value, the calls that write it or the calls that read it.
_Index: TypeAlias = dict[tuple[Value, Value], list[RecordedCall]]


class _Entry(NamedTuple):
    """The current write of one key."""

    value: int = _ABSENT
    readers: int = 0  # how many unplaced queries can have their value from this write only
    beats: frozenset[int] = frozenset()  # the updates that may lose the key to this write
    expiring: int | None = None  # the write's number, if it may vanish
    latest: float = inf


@frozen(cache_hash=True)
class _Setting:
    entries: tuple[tuple[int, _Entry], ...]
    update: int | None  # the write's number, if it may lose keys


@frozen
class _Query:
    values: tuple[tuple[int, int], ...]
    start: float


@frozen
class _Expire:
    position: int
    write: int


@frozen
class _DeleteName:
    pass


_MapCall: TypeAlias = _Setting | _Query | _Expire | _DeleteName
_Entries: TypeAlias = tuple[_Entry, ...]


@frozen
class _Map(Model[_Entries, _MapCall]):
    """Refuses to drop a value that is still to be read, so a wrong order fails at once."""

    size: int

    def initial(self) -> _Entries:
        return (_Entry(),) * self.size

    def step(self, state: _Entries, action: _MapCall) -> Sequence[_Entries]:
        if isinstance(action, _Query):
            if any(
                state[at].value != v or state[at].latest < action.start for at, v in action.values
            ):
                return ()
            read = [(at, state[at]) for at, _ in action.values if state[at].readers]
            return (_put(state, [(at, e._replace(readers=e.readers - 1)) for at, e in read]),)
        if isinstance(action, _Setting):
            choices = [
                [(at, winner) for winner in _winners(state[at], entry, action.update)]
                for at, entry in action.entries
            ]
            return [_put(state, choice) for choice in product(*choices)]
        if isinstance(action, _Expire):
            entry = state[action.position]
            if entry.expiring != action.write or entry.readers:
                return ()
            return (_put(state, [(action.position, _Entry(beats=entry.beats))]),)
        return () if any(entry.readers for entry in state) else (self.initial(),)

    def is_query(self, action: _MapCall) -> bool:
        return isinstance(action, _Query)

    def can_wait(self, action: _MapCall) -> bool:
        return isinstance(action, _Expire) or (
            isinstance(action, _Setting) and action.update is None
        )


def _winners(current: _Entry, new: _Entry, update: int | None) -> list[_Entry]:
    winners = [] if current.readers else [new]
    return [*winners, current] if update in current.beats and not new.readers else winners


def _put(state: _Entries, changes: Sequence[tuple[int, _Entry]]) -> _Entries:
    entries = list(state)
    for position, entry in changes:
        entries[position] = entry
    return tuple(entries)


def check_map(calls: Sequence[RecordedCall], budget: int) -> Objection | None:
    """Check a map, or a snapshot whose sizes have been checked already."""
    deletions = [call for call in calls if call.operation == "delete_name"]
    writes, queries = list[_Access](), list[_Access]()
    for call in calls:
        if call.operation in ("get", "read", "snapshot"):
            if call.end is not None:
                queries.append((call, _found(call)))
                if call.operation == "read" and len(queries[-1][1]) < len(members(call.result)):
                    return violation("a read holds a key twice", call)
        elif call.operation != "delete_name":
            writes.append((call, _written(call)))
    keys = list(dict.fromkeys(key for _, values in writes + queries for key in values))
    absent = dict.fromkeys(keys)
    queries = [
        (c, values if c.operation == "get" else {**absent, **values}) for c, values in queries
    ]
    if objection := _unexplained(_index(writes), _index(queries), deletions):
        return objection

    whole = None
    if deletions or any(len(values) > 1 for _, values in writes + queries):
        whole = _search(keys, writes, queries, deletions, budget)
        if whole is None:
            return None
    # Keys that no call ties together are independent. Otherwise, a key that is wrong on its own
    # names fewer calls, and settles an undecided search.
    undecided = None
    for key in keys:
        if objection := _search([key], writes, queries, deletions, budget):
            objection = evolve(objection, reason=f"at key {show(key)}, {objection.reason}")
            if objection.verdict == "violated":
                return objection
            undecided = undecided or objection
    return whole or undecided


def _pairs(pairs: Value) -> dict[Value, Value]:
    return {members(pair)[0]: members(pair)[1] for pair in members(pairs)}


def _found(query: RecordedCall) -> dict[Value, Value]:
    if query.operation == "snapshot":
        return dict(enumerate(members(query.result)))
    return {query.argument: query.result} if query.operation == "get" else _pairs(query.result)


def _written(write: RecordedCall) -> dict[Value, Value]:
    if write.operation == "delete":
        return {write.argument: None}
    several = (write.kind, write.operation) == ("Map", "update")
    return _pairs(write.argument if several else (write.argument,))


def _index(accesses: Sequence[_Access]) -> _Index:
    index: _Index = {}
    for call, values in accesses:
        for key, value in values.items():
            if value is not None:
                index.setdefault((key, value), []).append(call)
    return index


def _unexplained(
    writers: _Index, readers: _Index, deletions: Sequence[RecordedCall]
) -> Objection | None:
    """Name the value that a query cannot have, which says more than a failed search does."""
    for (key, value), queries in readers.items():
        entry = f"{show(value)} at key {show(key)}"
        for query in queries:
            begun = [c for c in writers.get((key, value), ()) if c.start <= query.deadline]
            if not begun:
                return violation(f"nobody had written {entry}", query)
            if all(expiry(call)[1] < query.start for call in begun):
                return violation(f"{entry} was read after it had to expire", *begun, query)
            last = max(begun, key=lambda call: call.deadline)
            for deletion in deletions:
                if last.deadline < deletion.start and deletion.deadline < query.start:
                    return violation(f"{entry} came back after a deletion", last, deletion, query)
    return None


def _only(keys: Mapping[Value, int], accesses: Sequence[_Access]) -> list[_Access]:
    parts = [(call, {k: v for k, v in values.items() if k in keys}) for call, values in accesses]
    return [part for part in parts if part[1]]


def _search(
    keys: Sequence[Value],
    writes: Sequence[_Access],
    queries: Sequence[_Access],
    deletions: Sequence[RecordedCall],
    budget: int,
) -> Objection | None:
    """Search for an order of the calls, as far as they concern `keys`."""
    positions = {key: position for position, key in enumerate(keys)}
    writes, queries = _only(positions, writes), _only(positions, queries)
    writers, readers = _index(writes), _index(queries)
    numbers = {entry: number for number, entry in enumerate(readers)}
    updates = {n: write for n, write in enumerate(writes) if len(_written(write[0])) > 1}

    def number(key: Value, value: Value) -> int:
        return _ABSENT if value is None else numbers.get((key, value), _UNREAD)

    timed: list[tuple[RecordedCall, Timed[_MapCall]]] = [
        (call, Timed(_DeleteName(), call.start, call.end)) for call in deletions
    ]
    for call, values in queries:
        query = _Query(tuple((positions[k], number(k, v)) for k, v in values.items()), call.start)
        timed.append((call, Timed(query, call.start, call.end)))
    for n, (call, values) in enumerate(writes):
        earliest, latest = expiry(call)
        expiring = n if earliest < inf else None
        rivals = [(m, theirs) for m, (c, theirs) in updates.items() if m != n and c.overlaps(call)]
        entries, witnesses = list[tuple[int, _Entry]](), list[RecordedCall]()
        for key, value in values.items():
            sole = readers.get((key, value), []) if len(writers.get((key, value), ())) == 1 else []
            beats = frozenset(m for m, theirs in rivals if key in theirs)
            entry = _Entry(number(key, value), len(sole), beats, expiring, latest)
            entries.append((positions[key], entry))
            witnesses += sole
            if expiring is not None:
                timed.append((call, Timed(_Expire(positions[key], n), earliest, None)))
        end = call.end
        if end is None and witnesses:
            # It did take effect, and before the first of its readers returned.
            end = max(call.start, min(query.deadline for query in witnesses))
        # An unknown write that nobody read may as well never have happened, unless it can vanish.
        if end is not None or expiring is not None or any(e.value != _UNREAD for _, e in entries):
            write = _Setting(tuple(entries), n if n in updates else None)
            timed.append((call, Timed(write, call.start, end)))
    outcome = linearize(_Map(len(keys)), [action for _, action in timed], budget=budget)
    return None if outcome.verdict == "ok" else explain(outcome, [call for call, _ in timed])
