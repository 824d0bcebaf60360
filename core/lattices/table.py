"""The lattice of a `Map`: the only one whose keys can be deleted, and can expire."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, ClassVar, Final, cast

from attrs import field

from rla.core.codec import limits
from rla.core.codec.codec import PRIMITIVES
from rla.core.collections.persistent import PersistentMap
from rla.core.frozen import frozen
from rla.core.lattices import cells
from rla.core.lattices.encoded import (
    OVERHEAD,
    EncodedLattice,
    EncodedMap,
    EncodedMax,
    EncodedParts,
    EncodedState,
    Lifetime,
    WireState,
    items_in,
    items_of,
)

_EMPTY: Final = PersistentMap[bytes, bytes]()
_FEW: Final = 16  # cells, which are quicker to look up than to find by comparing leaves


@frozen
class EncodedTable(EncodedMap):
    """At each key, the greatest of the cells that cells.py describes."""

    deletes_keys: ClassVar[bool] = True
    inner: EncodedLattice = field(default=EncodedMax(PRIMITIVES["bytes"]), init=False)

    def bytes_copied(self, state: EncodedState, new: EncodedState) -> int:
        return cells_of(state).bytes_copied(len(cells_of(new)))

    def live_parts(self, pieces: Iterable[WireState], state: EncodedState) -> Iterator[WireState]:
        """This needs no join: a cell is live if it is the one in the state."""
        unmet: dict[object, bytes] = dict(cells_of(state).items())
        for piece in pieces:
            pairs: Any = piece or ()  # `state` was loaded from them, so they are well formed
            live = []
            for pair in pairs:
                key, cell = pair
                if unmet.get(key) == cell:
                    del unmet[key]
                    live.append(pair)
            yield piece if live and len(live) == len(pairs) else WireState(live or None)

    def deletable_keys(self, state: EncodedState) -> Iterable[bytes]:
        return cells_of(state)

    def lifetimes(self, state: EncodedState, keys: Iterable[bytes]) -> Mapping[bytes, Lifetime]:
        table, found = cells_of(state), {}
        for key in keys:
            if ttl := cells.ttl_of(cell := table.get(key, b"")):
                found[key] = Lifetime(cells.id_of(cell), ttl)
        return found

    def expired(self, writes: Mapping[bytes, bytes], epoch: int) -> EncodedState:
        return table_of({key: cells.tombstone(id, epoch) for key, id in writes.items()})

    def tombstones(self, state: EncodedState) -> Mapping[int, int]:
        made_in = map(cells.deleted_in, cells_of(state).values())
        epochs = [epoch for epoch in made_in if epoch is not None]
        return Counter(epochs) if epochs else {}

    def without_tombstones(self, state: EncodedState, before: int) -> EncodedState:
        void = cells.deleted_before(cells_of(state).items(), before)
        return (cast(EncodedParts, state).update({}, void) or None) if void else state

    def without_keys(self, piece: WireState, erased: EncodedState) -> WireState:
        pairs, keys = items_in([piece]), cells_of(erased)
        kept = [pair for pair in pairs if items_of(pair)[0] not in keys]
        return piece if len(kept) == len(pairs) else WireState(kept)

    def restored(self, state: EncodedState, epoch: int) -> EncodedState:
        return table_of({key: cells.restored(cell, epoch) for key, cell in cells_of(state).items()})

    def _load(self, wire: object) -> EncodedState:
        """As for any map, in one pass, since a cell is its own state."""
        table: dict[bytes, bytes] = {}
        most = limits.VALUE_BYTES
        for pair in items_of(wire):
            key, cell = pair if isinstance(pair, (tuple, list)) and len(pair) == 2 else (None, None)
            if type(key) is not bytes or type(cell) is not bytes or key in table:
                return super()._load(wire)  # which joins the two, or says what is wrong
            if len(key) > most or len(cell) > most:
                return super()._load(wire)
            table[key] = cell
        return table_of(table)

    def _join(self, a: EncodedParts, b: EncodedParts) -> EncodedState:
        large, small = (a, b) if len(a) >= len(b) else (b, a)
        return large.update(_greater(small, large))

    def _difference(self, a: EncodedParts, b: EncodedParts) -> EncodedState:
        return table_of(_greater(a, b))

    def _verify(self, state: EncodedParts) -> None:
        for key, cell in cells_of(state).items():
            if (key, cell) != (cells.PRESENT, cells.PRESENT):
                self.keys.decode(key)
                cells.verify(cell)

    def _growth_at(self, key: bytes, old: bytes | None, new: bytes) -> int:
        return _live_bytes(key, max(old or b"", new)) - _live_bytes(key, old or b"")

    def _dump(self, state: EncodedParts) -> object:
        return tuple(state.items())  # a cell is its own wire state


def cells_of(state: EncodedState) -> PersistentMap[bytes, bytes]:
    """A state of an `EncodedTable`, with its type."""
    return state or _EMPTY  # type: ignore[return-value]


def table_of(entries: Mapping[bytes, bytes]) -> EncodedState:
    return PersistentMap(entries) if entries else None


def _greater(table: Any, other: Any) -> dict[bytes, bytes]:
    """The cells of a table that are above the other's, or at keys that the other lacks."""
    found: dict[bytes, bytes] = {}
    for key, cell in (table if len(table) <= _FEW else table.unlike(other)).items():
        if (theirs := other.get(key)) is None or cell > theirs:
            found[key] = cell
    return found


def _live_bytes(key: bytes, cell: bytes) -> int:
    return len(key) + len(cell) + 2 * OVERHEAD + 1 if cells.is_write(cell) else 0
