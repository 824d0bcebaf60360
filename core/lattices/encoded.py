"""The joins of the lattice combinators, on encoded values.

An encoded lattice is a lattice without its Python types, which is all that a replica needs.
`storable.py` puts the types back. Each operation costs time in proportion to its first or its
smaller argument, so that a small change to a large object is cheap.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, NewType, TypeAlias, cast

from attrs import field

from rla.core.codec import limits
from rla.core.codec.codec import Codec
from rla.core.collections.persistent import PersistentMap
from rla.core.errors import InvalidValue
from rla.core.frozen import frozen

EncodedState: TypeAlias = "bytes | bool | EncodedParts | tuple[EncodedState, ...] | None"
"""A state of some encoded lattice. `None` is the bottom of them all."""

EncodedParts: TypeAlias = PersistentMap[bytes, EncodedState]

WireState = NewType("WireState", object)
"""A state as it is sent and stored: bytes, `True`, `None` and sequences of those. Only `dump`
makes one. It may have come from a peer, so nothing is known of it until `load` has checked it."""

CustomJoin: TypeAlias = Callable[[bytes, bytes], bytes]

OVERHEAD = 4  # what the wire adds to each value, roughly


@frozen
class Loaded:
    """Stands in for pieces that have been loaded already, a slice at a time. It is never sent."""

    state: EncodedState


class Lifetime(NamedTuple):
    write: bytes  # its id
    seconds: float


class EncodedLattice(ABC):
    """Each subclass uses one form of EncodedState. Its underscored methods are annotated with
    that form, and are never given bottom."""

    __slots__ = ()

    totally_ordered: ClassVar[bool] = False

    ascending: ClassVar[bool] = False
    """Whether states form a chain, and no update is below one that returned before it began."""

    overwrites: ClassVar[bool] = True
    """Whether a later state can make part of an earlier one redundant."""

    deletes_keys: ClassVar[bool] = False
    """Whether states can hold tombstones and ttls, and so depend on the cluster's epochs."""

    def join(self, a: EncodedState, b: EncodedState) -> EncodedState:
        if a is None:
            return b
        return a if b is None or a is b else self._join(a, b)

    def difference(self, a: EncodedState, b: EncodedState) -> EncodedState:
        """What `a` adds to `b`: the parts of their join that differ from `b`. None if a ⊑ b."""
        if b is None:
            return a
        return None if a is None or a is b else self._difference(a, b)

    def dump(self, state: EncodedState) -> WireState:
        return WireState(None if state is None else self._dump(state))

    def load(self, wire: object) -> EncodedState:
        """The inverse of `dump`. Raises InvalidValue if `wire` has some other structure."""
        if type(wire) is Loaded:
            return wire.state
        return None if wire is None else self._load(wire)

    def load_all(self, pieces: Iterable[WireState]) -> EncodedState:
        """The join of some pieces."""
        state: EncodedState = None
        for piece in pieces:
            state = self.join(state, self.load(piece))
        return state

    def verify(self, state: EncodedState) -> None:
        """Raise InvalidValue unless every value in `state` has the declared type."""
        if state is not None:
            self._verify(state)

    def unknown(self) -> str | None:
        """The name of a custom lattice within this one whose join is not known here."""
        return None

    # Size

    def growth(self, state: EncodedState, new: EncodedState) -> int:
        """How many more bytes of live data `state` has, once `new` is joined in."""
        return size_in_bytes(self.dump(self.join(state, new))) - size_in_bytes(self.dump(state))

    def bytes_copied(self, state: EncodedState, new: EncodedState) -> int:
        """About how much of `state` is copied when `new` is joined in, where that may be much."""
        return 0

    def live_parts(self, pieces: Iterable[WireState], state: EncodedState) -> Iterator[WireState]:
        """What each piece adds to those before it, or None. `state` is the join of them all."""
        earlier: EncodedState = None
        for piece in pieces:
            live = self.difference(self.load(piece), earlier)
            earlier = self.join(earlier, live)
            yield self.dump(live)

    # Expiry and erasure. These defaults are for a lattice from which nothing is ever deleted.

    def deletable_keys(self, state: EncodedState) -> Iterable[bytes]:
        """The keys at which `state` has a write or a tombstone."""
        return ()

    def lifetimes(self, state: EncodedState, keys: Iterable[bytes]) -> Mapping[bytes, Lifetime]:
        """The writes at these keys that have a ttl."""
        return {}

    def expired(self, writes: Mapping[bytes, bytes], epoch: int) -> EncodedState:
        """The tombstones that end these writes, which are given by key and id."""
        return None

    def tombstones(self, state: EncodedState) -> Mapping[int, int]:
        """How many tombstones of each epoch `state` has."""
        return {}

    def without_tombstones(self, state: EncodedState, before: int) -> EncodedState:
        """Less the tombstones made before an epoch. It is `state` itself if there are none."""
        return state

    def without_keys(self, piece: WireState, erased: EncodedState) -> WireState:
        """Less all that is at the keys of `erased`. It is `piece` itself if nothing is."""
        return piece

    def restored(self, state: EncodedState, epoch: int) -> EncodedState:
        """A state from a backup, made fit for a cluster that is in `epoch`."""
        return state

    # What each subclass defines

    @abstractmethod
    def _verify(self, state: Any) -> None: ...

    @abstractmethod
    def _join(self, a: Any, b: Any) -> EncodedState: ...

    @abstractmethod
    def _load(self, wire: object) -> EncodedState: ...

    def _dump(self, state: Any) -> object:
        return state

    def _difference(self, a: Any, b: Any) -> EncodedState:
        joined = self._join(a, b)
        return None if joined == b else joined


def size_in_bytes(wire: object) -> int:
    """About how much room wire states take. They need not have been checked by `load`."""
    if type(wire) is bytes:
        return len(wire) + OVERHEAD
    size, unmeasured = 0, [wire]
    for part in unmeasured:  # a call for each part would cost more than all the rest
        if type(part) is bytes:
            size += len(part) + OVERHEAD
        else:
            size += 1
            if isinstance(part, (tuple, list)):
                unmeasured += part
    return size


def _value(wire: object) -> bytes:
    if type(wire) is not bytes or len(wire) > limits.VALUE_BYTES:
        raise InvalidValue("a state holds something other than a value of permitted size")
    return wire


def items_of(wire: object, count: int | None = None) -> Sequence[object]:
    if not isinstance(wire, (tuple, list)) or count not in (None, len(wire)):
        raise InvalidValue("a state does not have the structure of its lattice")
    return wire


@frozen
class EncodedMax(EncodedLattice):
    totally_ordered: ClassVar[bool] = True
    values: Codec[object]

    def _verify(self, state: bytes) -> None:
        self.values.decode(state)

    def _join(self, a: bytes, b: bytes) -> bytes:
        return a if a >= b else b

    def _difference(self, a: bytes, b: bytes) -> bytes | None:
        return a if a > b else None

    def _load(self, wire: object) -> bytes:
        return _value(wire)

    # The most common lattice of all is its own wire state, and so can skip a call in each of these.

    def dump(self, state: EncodedState) -> WireState:
        return state  # type: ignore[return-value]

    def load(self, wire: object) -> EncodedState:
        if type(wire) is bytes and len(wire) <= limits.VALUE_BYTES:
            return wire
        return super().load(wire)


@frozen
class EncodedLatest(EncodedMax):
    """A maximum whose writers all read it first, and then write something greater."""

    ascending: ClassVar[bool] = True


@frozen
class EncodedFlag(EncodedLattice):
    """The one state above bottom is True."""

    totally_ordered: ClassVar[bool] = True
    ascending: ClassVar[bool] = True

    def _verify(self, state: bool) -> None:
        self._load(state)

    def _join(self, a: bool, b: bool) -> bool:
        return True

    def _load(self, wire: object) -> bool:
        if wire is not True:
            raise InvalidValue("a flag's state is neither raised nor absent")
        return True


@frozen
class EncodedFlat(EncodedLattice):
    """States are values, with True above them all."""

    values: Codec[object]

    def _verify(self, state: bytes | bool) -> None:
        if isinstance(state, bytes):
            self.values.decode(state)

    def _join(self, a: bytes | bool, b: bytes | bool) -> bytes | bool:
        return a if a == b else True

    def _load(self, wire: object) -> bytes | bool:
        return True if wire is True else _value(wire)


class EncodedCollection(EncodedLattice):
    """Its wire states are sequences of items, and stand for the join of those items. So pieces may
    be run together, or cut anywhere."""

    __slots__ = ()

    def load_all(self, pieces: Iterable[WireState]) -> EncodedState:
        every = [*pieces]
        return self.load(every[0] if len(every) == 1 else items_in(every))


def items_in(pieces: Iterable[object]) -> list[object]:
    return [item for piece in pieces if piece is not None for item in items_of(piece)]


@frozen
class EncodedSet(EncodedCollection):
    """The elements are the keys of a persistent map."""

    overwrites: ClassVar[bool] = False
    values: Codec[object]

    def growth(self, state: EncodedState, new: EncodedState) -> int:
        return sum(map(size_in_bytes, parts_of(self.difference(new, state))))

    def _dump(self, state: EncodedParts) -> object:
        return tuple(state)

    def _verify(self, state: EncodedParts) -> None:
        for value in state:
            self.values.decode(value)

    def _join(self, a: EncodedParts, b: EncodedParts) -> EncodedState:
        return a.update(b.unlike(a)) if len(a) >= len(b) else b.update(a.unlike(b))

    def _difference(self, a: EncodedParts, b: EncodedParts) -> EncodedState:
        return PersistentMap(a.unlike(b)) or None

    def _load(self, wire: object) -> EncodedState:
        return PersistentMap(dict.fromkeys(map(_value, items_of(wire)))) or None


@frozen
class EncodedMap(EncodedCollection):
    """States are persistent maps that leave out keys at bottom."""

    keys: Codec[object]
    inner: EncodedLattice

    def unknown(self) -> str | None:
        return self.inner.unknown()

    def growth(self, state: EncodedState, new: EncodedState) -> int:
        old = parts_of(state)
        return sum(self._growth_at(key, old.get(key), part) for key, part in parts_of(new).items())

    def _growth_at(self, key: bytes, old: Any, new: Any) -> int:
        return self.inner.growth(old, new) + (size_in_bytes(key) + 2 if old is None else 0)

    def _dump(self, state: EncodedParts) -> object:
        return tuple([(key, self.inner.dump(part)) for key, part in state.items()])

    def _verify(self, state: EncodedParts) -> None:
        for key, part in state.items():
            self.keys.decode(key)
            self.inner.verify(part)

    def _join(self, a: EncodedParts, b: EncodedParts) -> EncodedState:
        large, small = (a, b) if len(a) >= len(b) else (b, a)
        join, others = self.inner.join, small.unlike(large)
        return large.update({key: join(large.get(key), part) for key, part in others.items()})

    def _difference(self, a: EncodedParts, b: EncodedParts) -> EncodedState:
        difference, others = self.inner.difference, a.unlike(b)
        return without_bottoms({key: difference(part, b.get(key)) for key, part in others.items()})

    def _load(self, wire: object) -> EncodedState:
        inner, parts = self.inner, dict[bytes, EncodedState]()
        for pair in items_of(wire):
            raw_key, part = items_of(pair, 2)
            key = _value(raw_key)
            parts[key] = inner.join(parts.get(key), inner.load(part))
        return without_bottoms(parts)


def parts_of(state: EncodedState) -> EncodedParts:
    return cast("EncodedParts | None", state) or PersistentMap()


def without_bottoms(parts: dict[bytes, EncodedState]) -> EncodedState:
    return PersistentMap({key: part for key, part in parts.items() if part is not None}) or None


_Sides: TypeAlias = tuple[EncodedState, ...]


@frozen
class EncodedProduct(EncodedLattice):
    """States are tuples, not all bottom."""

    sides: tuple[EncodedLattice, ...]

    def unknown(self) -> str | None:
        return next(filter(None, (side.unknown() for side in self.sides)), None)

    def growth(self, state: EncodedState, new: EncodedState) -> int:
        bottoms = (None,) * len(self.sides)
        old, added = cast(_Sides, state or bottoms), cast(_Sides, new or bottoms)
        return sum(side.growth(a, b) for side, a, b in zip(self.sides, old, added, strict=True))

    def _dump(self, state: _Sides) -> object:
        return tuple([side.dump(part) for side, part in zip(self.sides, state, strict=True)])

    def _verify(self, state: _Sides) -> None:
        for side, part in zip(self.sides, state, strict=True):
            side.verify(part)

    def _join(self, a: _Sides, b: _Sides) -> EncodedState:
        return tuple([s.join(x, y) for s, x, y in zip(self.sides, a, b, strict=True)])

    def _difference(self, a: _Sides, b: _Sides) -> EncodedState:
        return unless_bottom([s.difference(x, y) for s, x, y in zip(self.sides, a, b, strict=True)])

    def _load(self, wire: object) -> EncodedState:
        pairs = zip(self.sides, items_of(wire, len(self.sides)), strict=True)
        return unless_bottom([side.load(part) for side, part in pairs])


def unless_bottom(parts: list[EncodedState]) -> EncodedState:
    return tuple(parts) if parts.count(None) < len(parts) else None


@frozen
class EncodedCustom(EncodedLattice):
    """States are sorted tuples of values, standing for their join.

    Where that join is known, the tuple has one value. Where it is not, the values are kept side
    by side, so that any process can move the object to new replicas without losing anything.
    """

    name: str
    values: Codec[object]
    merge: CustomJoin | None = field(eq=False)

    def unknown(self) -> str | None:
        return None if self.merge else self.name

    def _verify(self, state: tuple[bytes, ...]) -> None:
        for value in state:
            self.values.decode(value)

    def _join(self, a: tuple[bytes, ...], b: tuple[bytes, ...]) -> EncodedState:
        return self._load((*a, *b))

    def _load(self, wire: object) -> EncodedState:
        values = sorted(set(map(_value, items_of(wire))))
        while self.merge and len(values) > 1:
            values.append(self.merge(values.pop(), values.pop()))
        return tuple(values) or None
