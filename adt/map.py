"""A map: the paper's snapshot with open keys (Figure 4), whose entries can be deleted and expire.

Each key holds the greatest of its cells (see rla.core.lattices.cells). A write first learns the
map's state, and then joins in a cell that is above what it found.
"""

from collections.abc import AsyncIterator, Iterator, Mapping, Set
from datetime import timedelta
from functools import lru_cache
from hashlib import blake2b
from typing import Generic, TypeVar, overload

from rla.adt.handle import Handle
from rla.adt.ttls import entry_ttl_ms
from rla.adt.watch import Values
from rla.core import Caller, InvalidValue, LimitExceeded
from rla.core.cluster.client.proposal.errors import too_large
from rla.core.cluster.protocol.calls import Reading
from rla.core.cluster.protocol.object_type import ObjectType, described
from rla.core.codec import limits
from rla.core.codec.codec import Codec, show
from rla.core.codec.evolvable import value_codec
from rla.core.codec.hints import ValueType
from rla.core.codec.notation import readable, spell
from rla.core.codec.values import codec_for
from rla.core.collections.persistent import PersistentMap
from rla.core.frozen import frozen
from rla.core.lattices import cells
from rla.core.lattices.encoded import EncodedState
from rla.core.lattices.table import cells_of, table_of

K = TypeVar("K")
V = TypeVar("V")
D = TypeVar("D")

_CELL_BYTES = 256  # more than a cell takes beside its value
_LARGEST_VALUE = limits.VALUE_BYTES - _CELL_BYTES


@frozen
class Changes(Generic[K, V]):
    """How a map differs from the last time. Applied in turn to an empty dict, they give the map."""

    set: Mapping[K, V]
    deleted: Set[K]


class Map(Handle[Mapping[K, V]], Generic[K, V]):
    """Values by key. Clients that write different keys do not overwrite each other."""

    __slots__ = ("_keys", "_values")

    def __init__(self, client: Caller, name: str, keys: ValueType[K], values: ValueType[V]) -> None:
        self._keys: Codec[K] = codec_for(keys)
        self._values: Codec[V] = value_codec(values)
        super().__init__(client, name, _map_type(self._keys.notation, self._values.notation))

    async def set(self, key: K, value: V, ttl: float | timedelta | None = None) -> None:
        """Set a key. With `ttl`, the entry goes that many seconds later, unless it is set again."""
        await self._write({self._key(key): self._contents(key, value, entry_ttl_ms(ttl))})

    async def update(self, mapping: Mapping[K, V]) -> None:
        """Set several keys at once. A read sees all of them or none, except for a key that another
        write took at the same time."""
        if not isinstance(mapping, Mapping):
            raise InvalidValue(f"update() takes a mapping, not {show(mapping)}")
        if mapping:
            entries = mapping.items()
            await self._write({self._key(k): self._contents(k, v, None) for k, v in entries})

    async def delete(self, key: K) -> None:
        """Remove a key, if it is there."""
        encoded, reading = self._key(key), await self._remote.read()
        if cells.is_write(cells_of(reading.state).get(encoded, b"")):
            await self._remote.follow_up(
                reading, _Stamping(reading, {encoded: None}), limited=False
            )

    @overload
    async def get(self, key: K) -> V | None: ...

    @overload
    async def get(self, key: K, default: D) -> V | D: ...

    async def get(self, key: K, default: object = None) -> object:
        """The value at a key, or else `default`."""
        encoded = self._key(key)
        cell = cells_of(await self._remote.learn()).get(encoded, b"")
        return self._values.decode(cells.value_of(cell)) if cells.is_write(cell) else default

    async def read(self) -> Mapping[K, V]:
        """All entries at one instant, as an immutable mapping that decodes them on access."""
        return await self._read()

    def watch(self, *, stale_after: float | None = None) -> AsyncIterator[Mapping[K, V]]:
        """The present mapping, and then later ones as the map changes, for ever.

        Each is what a read gave; changes in quick succession may come as one. With `stale_after`,
        it raises Unavailable once so many seconds pass in which no quorum has confirmed that the
        last one is current. The iterator can then be used again.
        """
        census = _Census()

        def show(state: EncodedState) -> Mapping[K, V]:
            return ReadOnlyMap(self._keys, self._values, cells_of(state), census)

        return Values(self._remote, show, stale_after, entries_differ)

    def changes(self, *, stale_after: float | None = None) -> AsyncIterator[Changes[K, V]]:
        """As `watch`, but each time only what was set and deleted. The first has every entry."""
        last: EncodedState = None

        def since_last(state: EncodedState) -> Changes[K, V]:
            nonlocal last
            before, last = last, state
            if before is None:
                return Changes(self._show(state), frozenset())
            written, deleted = _compare(before, state)
            keys = frozenset(map(self._keys.decode, deleted))
            return Changes(self._show(table_of(written)), keys)

        return Values(self._remote, since_last, stale_after, entries_differ)

    def _key(self, key: K) -> bytes:
        if (encoded := self._keys.encode(key)) == cells.PRESENT:
            raise InvalidValue(f"{key!r} holds nothing, and so cannot be a key")
        return encoded

    def _contents(self, key: K, value: V, ttl_ms: int | None) -> bytes:
        try:
            encoded = self._values.encode(value)
        except InvalidValue as error:
            raise InvalidValue(f"at the key {show(key)}: {error}") from None
        if len(encoded) > _LARGEST_VALUE:
            raise LimitExceeded(f"the value at {show(key)} takes over {_LARGEST_VALUE:,} bytes")
        return cells.contents(encoded, ttl_ms)

    async def _write(self, contents: Mapping[bytes, bytes]) -> None:
        # The stamp must come from a learnt state, as a snapshot's number must.
        reading = await self._remote.read()
        change = _Stamping(reading, contents)
        # A refusal here is definite, as nothing was sent. A replica's would not be.
        if sum([len(key) + len(new) + _CELL_BYTES for key, new in contents.items()]) > reading.room:
            growth = self._remote.type.lattice.growth(reading.state, change(reading.state, ""))
            if growth > max(reading.room, 0):
                raise too_large(self._remote.name)
        await self._remote.follow_up(reading, change)

    def _show(self, state: EncodedState) -> Mapping[K, V]:
        return ReadOnlyMap(self._keys, self._values, cells_of(state), _Census())


@lru_cache(maxsize=256)
def _map_type(keys: str, values: str) -> ObjectType:
    return described(spell("Map", readable(keys), values), spell("table", keys))


@frozen(eq=False)
class _Stamping:
    reading: Reading
    contents: Mapping[bytes, bytes | None]  # None deletes the key

    def __call__(self, state: EncodedState, client: str) -> EncodedState:
        """All keys get one id, so that two updates are in the same order at each key they share."""
        epoch, seen = self.reading.origin.born, cells_of(self.reading.state)
        call = f"{client}.{self.reading.serial}".encode()
        token = blake2b(call, digest_size=cells.TOKEN_BYTES).digest()
        id = cells.next_id([seen[key] for key in self.contents if key in seen], epoch, token)
        new = {
            key: cells.tombstone(id, epoch) if contents is None else id + contents
            for key, contents in self.contents.items()
        }
        return table_of(new | {cells.PRESENT: cells.PRESENT})


def _compare(old: EncodedState, new: EncodedState) -> tuple[dict[bytes, bytes], list[bytes]]:
    """The cells that were written, and the keys that went. A key may have gone without a trace,
    if its tombstone has been erased or the whole map deleted."""
    before, after = cells_of(old), cells_of(new)
    written = {key: cell for key, cell in after.unlike(before).items() if cells.is_write(cell)}
    changed = before.unlike(after).items()
    return written, [key for key, cell in changed if cells.is_write(cell) and key not in written]


def entries_differ(old: EncodedState, new: EncodedState) -> bool:
    return any(_compare(old, new))


class _Census:
    """Counts the entries of one map's states, each in proportion to its change from the last."""

    def __init__(self) -> None:
        self._last: tuple[PersistentMap[bytes, bytes], int] = PersistentMap(), 0

    def count(self, held: PersistentMap[bytes, bytes]) -> int:
        last, count = self._last
        count += cells.count_writes(held.unlike(last).values() if last else held.values())
        count -= cells.count_writes(last.unlike(held).values())
        self._last = held, count
        return count


class ReadOnlyMap(Mapping[K, V]):
    """What a read gives. It iterates in sorted order, or at least alike in every process."""

    def __init__(
        self, keys: Codec[K], values: Codec[V], held: PersistentMap[bytes, bytes], census: _Census
    ) -> None:
        self._keys, self._values, self._cells, self._census = keys, values, held, census

    def _cell(self, key: object) -> bytes:
        try:
            return self._cells.get(self._keys.write(key), b"")
        except InvalidValue:
            return b""

    def __getitem__(self, key: K) -> V:
        if not cells.is_write(cell := self._cell(key)):
            raise KeyError(key)
        return self._values.decode(cells.value_of(cell))

    def __contains__(self, key: object) -> bool:
        return cells.is_write(self._cell(key))

    def __iter__(self) -> Iterator[K]:
        live = [key for key, cell in self._cells.items() if cells.is_write(cell)]
        return map(self._keys.decode, sorted(live))

    def __len__(self) -> int:
        return self._census.count(self._cells)

    def __reduce__(self) -> tuple[object, ...]:
        return dict, (tuple(self.items()),)  # a codec cannot be pickled

    def __repr__(self) -> str:
        return repr(dict(self))
