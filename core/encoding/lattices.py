"""The joins of the lattice combinators, on encoded values.

A shape is a lattice with its Python types taken away, which is all that a replica needs. Its
states are built from bytes, tuples and persistent maps, and `None` is the bottom of every shape.
`lattice.py` puts the types back.

Everything costs time in proportion to its first or smaller argument, so that a small change to
a large object is cheap.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, TypeAlias

from attrs import field, frozen
from immutables import Map

from rla.core.encoding import limits
from rla.core.encoding.codec import Codec, described_by
from rla.core.encoding.notation import Term
from rla.core.errors import InvalidValue

EncodedState: TypeAlias = Any
"""A state of some shape. Its structure is that shape's own business."""

WireState: TypeAlias = Any
"""A state as bytes, `True`, `None` and sequences of those: its form on the wire and on disk."""

CustomJoin: TypeAlias = Callable[[bytes, bytes], bytes]
"""A custom lattice's join, on encoded states."""

_OVERHEAD = 4  # what the wire adds to each value, roughly


class EncodedLattice(ABC):
    __slots__ = ()

    totally_ordered: ClassVar[bool] = False
    """Whether the states are totally ordered."""

    ascending: ClassVar[bool] = False
    """Whether, in addition, no update is ever below one that returned before it began."""

    overwrites: ClassVar[bool] = True
    """Whether a later state can make part of an earlier one redundant."""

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
        return state

    def load(self, plain: WireState) -> EncodedState:
        """The inverse of `dump`. Raises InvalidValue if `plain` has some other structure."""
        return None if plain is None else self._load(plain)

    def load_all(self, pieces: Iterable[WireState]) -> EncodedState:
        """The join of some plain states."""
        state = None
        for plain in pieces:
            state = self.join(state, self.load(plain))
        return state

    def unknown(self) -> str | None:
        """The name of a custom lattice within this shape whose join is not known here."""
        return None

    @abstractmethod
    def verify(self, state: EncodedState) -> None:
        """Raise InvalidValue unless every value in `state`, not bottom, has the declared type."""

    @abstractmethod
    def _join(self, a: EncodedState, b: EncodedState) -> EncodedState: ...

    @abstractmethod
    def _load(self, plain: WireState) -> EncodedState: ...

    def _difference(self, a: EncodedState, b: EncodedState) -> EncodedState:
        joined = self._join(a, b)
        return None if joined == b else joined


def size_in_bytes(plain: WireState) -> int:
    """About how many bytes a plain state takes. It need not have been checked by `load`."""
    if type(plain) is bytes:
        return len(plain) + _OVERHEAD
    return 1 + sum(map(size_in_bytes, plain)) if type(plain) in (tuple, list) else 1


def _value(plain: WireState) -> bytes:
    if type(plain) is not bytes or len(plain) > limits.VALUE_BYTES:
        raise InvalidValue("a state holds something other than a value of permitted size")
    return plain


def _items(plain: WireState, size: int | None = None) -> Any:
    if type(plain) not in (tuple, list) or size not in (None, len(plain)):
        raise InvalidValue("a state does not have the structure of its lattice")
    return plain


@frozen
class EncodedMax(EncodedLattice):
    """States are values."""

    totally_ordered: ClassVar[bool] = True
    values: Codec[Any]

    def verify(self, state: bytes) -> None:
        self.values.decode(state)

    def _join(self, a: bytes, b: bytes) -> bytes:
        return a if a >= b else b

    def _difference(self, a: bytes, b: bytes) -> bytes | None:
        return a if a > b else None

    def _load(self, plain: WireState) -> bytes:
        return _value(plain)


@frozen
class EncodedLatest(EncodedMax):
    """A maximum whose writers all read it first, and then write something greater."""

    ascending: ClassVar[bool] = True


@frozen
class EncodedFlag(EncodedLattice):
    """The one state above bottom is True."""

    totally_ordered: ClassVar[bool] = True
    ascending: ClassVar[bool] = True

    def verify(self, state: EncodedState) -> None:
        self._load(state)

    def _join(self, a: bool, b: bool) -> bool:
        return True

    def _load(self, plain: WireState) -> bool:
        if plain is not True:
            raise InvalidValue("a flag's state is neither raised nor absent")
        return True


@frozen
class EncodedFlat(EncodedLattice):
    """States are values, with True above them all."""

    values: Codec[Any]

    def verify(self, state: EncodedState) -> None:
        if state is not True:
            self.values.decode(state)

    def _join(self, a: EncodedState, b: EncodedState) -> EncodedState:
        return a if a == b else True

    def _load(self, plain: WireState) -> EncodedState:
        return True if plain is True else _value(plain)


@frozen
class EncodedSet(EncodedLattice):
    """States are the keys of a persistent map."""

    overwrites: ClassVar[bool] = False
    values: Codec[Any]

    def dump(self, state: EncodedState) -> WireState:
        return None if state is None else tuple(state)

    def verify(self, state: EncodedState) -> None:
        for value in state:
            self.values.decode(value)

    def _join(self, a: EncodedState, b: EncodedState) -> EncodedState:
        return a.update(b) if len(a) >= len(b) else b.update(a)

    def _difference(self, a: EncodedState, b: EncodedState) -> EncodedState:
        return Map({value: None for value in a if value not in b}) or None

    def _load(self, plain: WireState) -> EncodedState:
        return Map(dict.fromkeys(map(_value, _items(plain)))) or None


@frozen
class EncodedMap(EncodedLattice):
    """States are persistent maps that leave out keys at bottom."""

    keys: Codec[Any]
    inner: EncodedLattice

    def dump(self, state: EncodedState) -> WireState:
        if state is None:
            return None
        return tuple([(key, self.inner.dump(part)) for key, part in state.items()])

    def unknown(self) -> str | None:
        return self.inner.unknown()

    def verify(self, state: EncodedState) -> None:
        for key, part in state.items():
            self.keys.decode(key)
            self.inner.verify(part)

    def _join(self, a: EncodedState, b: EncodedState) -> EncodedState:
        large, small = (a, b) if len(a) >= len(b) else (b, a)
        return large.update({k: self.inner.join(large.get(k), part) for k, part in small.items()})

    def _difference(self, a: EncodedState, b: EncodedState) -> EncodedState:
        return without_bottoms({k: self.inner.difference(part, b.get(k)) for k, part in a.items()})

    def _load(self, plain: WireState) -> EncodedState:
        pairs = (_items(pair, 2) for pair in _items(plain))
        return without_bottoms({_value(key): self.inner.load(part) for key, part in pairs})


def without_bottoms(parts: dict[bytes, EncodedState]) -> EncodedState:
    return Map({key: part for key, part in parts.items() if part is not None}) or None


@frozen
class EncodedProduct(EncodedLattice):
    """States are tuples, not all bottom."""

    parts: tuple[EncodedLattice, ...]

    def dump(self, state: EncodedState) -> WireState:
        if state is None:
            return None
        return tuple([shape.dump(part) for shape, part in zip(self.parts, state, strict=True)])

    def unknown(self) -> str | None:
        return next(filter(None, (shape.unknown() for shape in self.parts)), None)

    def verify(self, state: EncodedState) -> None:
        for shape, part in zip(self.parts, state, strict=True):
            if part is not None:
                shape.verify(part)

    def _join(self, a: EncodedState, b: EncodedState) -> EncodedState:
        return tuple([s.join(x, y) for s, x, y in zip(self.parts, a, b, strict=True)])

    def _difference(self, a: EncodedState, b: EncodedState) -> EncodedState:
        return unless_bottom([s.difference(x, y) for s, x, y in zip(self.parts, a, b, strict=True)])

    def _load(self, plain: WireState) -> EncodedState:
        pairs = zip(self.parts, _items(plain, len(self.parts)), strict=True)
        return unless_bottom([shape.load(part) for shape, part in pairs])


def unless_bottom(parts: list[EncodedState]) -> EncodedState:
    return tuple(parts) if parts.count(None) < len(parts) else None


@frozen
class EncodedCustom(EncodedLattice):
    """States are sorted tuples of values, standing for their join.

    Where that join is known, the tuple has one value. Where it is not, the values are kept side
    by side, so that any process can move the object to new replicas without losing anything.
    """

    name: str
    values: Codec[Any]
    merge: CustomJoin | None = field(eq=False)

    def unknown(self) -> str | None:
        return None if self.merge else self.name

    def verify(self, state: EncodedState) -> None:
        for value in state:
            self.values.decode(value)

    def _join(self, a: EncodedState, b: EncodedState) -> EncodedState:
        return self._load((*a, *b))

    def _load(self, plain: WireState) -> EncodedState:
        values = sorted(set(map(_value, _items(plain))))
        while self.merge and len(values) > 1:
            values.append(self.merge(values.pop(), values.pop()))
        return tuple(values) or None


def lattice_of(term: Term, merges: Mapping[Term, CustomJoin]) -> EncodedLattice:
    """The shape that a lattice's description stands for. `merges` holds the custom joins known."""
    match term:
        case Term("max", (values,)):
            return EncodedMax(described_by(values))
        case Term("latest", (values,)):
            return EncodedLatest(described_by(values))
        case Term("flag", ()):
            return EncodedFlag()
        case Term("flat", (values,)):
            return EncodedFlat(described_by(values))
        case Term("set", (values,)):
            return EncodedSet(described_by(values))
        case Term("map", (keys, inner)):
            return EncodedMap(described_by(keys), lattice_of(inner, merges))
        case Term("product", parts) if parts:
            return EncodedProduct(tuple(lattice_of(part, merges) for part in parts))
        case Term("custom", (Term(name, ()), values)):
            return EncodedCustom(name, described_by(values), merges.get(term))
    raise InvalidValue(f"unknown lattice {term.head!r}")
