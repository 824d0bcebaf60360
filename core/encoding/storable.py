"""Typed lattices: the protocol that `propose` needs, and the combinators that replicas know.

A combinator describes itself, so a stock replica can join any composition of them. Each is a
typed face on a shape (`shape.py`), where the joins are.
"""

import enum
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Set
from typing import Generic, TypeVar, final

from immutables import Map

from rla.core.encoding import lattices as shape
from rla.core.encoding.codec import Codec, show
from rla.core.encoding.decoded import DecodedMap, DecodedSet
from rla.core.encoding.lattices import EncodedLattice, EncodedState
from rla.core.encoding.notation import spell
from rla.core.encoding.values import codec_for
from rla.core.errors import InvalidValue, LawViolation

S = TypeVar("S")
T = TypeVar("T")
A = TypeVar("A")
B = TypeVar("B")


class Storable(ABC, Generic[S]):
    """A lattice that a cluster can hold: a combinator or a `Custom`. Not for subclassing."""

    # The underscored members are for rla's own packages, which turn states into bytes and back.
    __slots__ = ("_notation", "_shape")

    def __init__(self, description: str, erased: EncodedLattice) -> None:
        self._notation = description
        self._shape = erased

    @property
    def bottom(self) -> S:
        """The least state."""
        return self._unpack(None)

    def join(self, a: S, b: S, /) -> S:
        """The least upper bound of two states."""
        return self._unpack(self._shape.join(self._pack(a), self._pack(b)))

    @abstractmethod
    def _pack(self, state: S) -> EncodedState: ...

    @abstractmethod
    def _unpack(self, state: EncodedState) -> S: ...

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Storable) and self._notation == other._notation

    def __hash__(self) -> int:
        return hash(self._notation)

    def __repr__(self) -> str:
        return self._notation


def _part(lattice: Storable[S]) -> Storable[S]:
    if not isinstance(lattice, Storable):
        raise InvalidValue(
            f"expected a lattice such as Max(int) or Flag(), got {show(lattice)}; "
            "to compose a lattice of your own, wrap its join in Custom"
        )
    return lattice


@final
class Max(Storable[T | None]):
    """Values of an ordered type, above `None`. The join is the greater."""

    __slots__ = ("_codec",)

    def __init__(self, values: type[T], *, any_order: bool = False) -> None:
        """With `any_order`, unordered types are given an arbitrary order that never changes."""
        self._codec: Codec[T] = codec_for(values)
        if not (self._codec.ordered or any_order):
            raise InvalidValue(
                f"{self._codec.notation} has no order, so it has no maximum: "
                "use an ordered type (for a class, order=True), or a Register"
            )
        super().__init__(spell("max", self._codec.notation), shape.EncodedMax(self._codec))

    def _pack(self, state: T | None) -> EncodedState:
        return None if state is None else self._codec.encode(state)

    def _unpack(self, state: EncodedState) -> T | None:
        return None if state is None else self._codec.decode(state)


@final
class Flag(Storable[bool]):
    """False below True."""

    __slots__ = ()

    def __init__(self) -> None:
        super().__init__("flag", shape.EncodedFlag())

    def _pack(self, state: bool) -> EncodedState:
        codec_for(bool).encode(state)
        return state or None

    def _unpack(self, state: EncodedState) -> bool:
        return state is not None


class Top(enum.Enum):
    """`Top.CONFLICT` is the state of a `Flat` lattice that was given two different values."""

    CONFLICT = "conflict"


@final
class Flat(Storable[T | Top | None]):
    """Unrelated values, between `None` and `Top.CONFLICT`."""

    __slots__ = ("_codec",)

    def __init__(self, values: type[T]) -> None:
        self._codec: Codec[T] = codec_for(values)
        super().__init__(spell("flat", self._codec.notation), shape.EncodedFlat(self._codec))

    def _pack(self, state: T | Top | None) -> EncodedState:
        if isinstance(state, Top):
            return True
        return None if state is None else self._codec.encode(state)

    def _unpack(self, state: EncodedState) -> T | Top | None:
        if state is True:
            return Top.CONFLICT
        return None if state is None else self._codec.decode(state)


@final
class SetOf(Storable[Set[T]]):
    """Sets of values. The join is the union."""

    __slots__ = ("_codec",)

    def __init__(self, values: type[T]) -> None:
        self._codec: Codec[T] = codec_for(values)
        super().__init__(spell("set", self._codec.notation), shape.EncodedSet(self._codec))

    def _pack(self, state: Set[T]) -> EncodedState:
        if isinstance(state, DecodedSet) and state.codec == self._codec:
            return state.encoded or None
        if not isinstance(state, Set):
            raise InvalidValue(f"expected a set, got {type(state).__name__}")
        return DecodedSet.of(self._codec, state).encoded or None

    def _unpack(self, state: EncodedState) -> Set[T]:
        return DecodedSet(self._codec, state or Map())


@final
class MapOf(Storable[Mapping[T, S]]):
    """A lattice at each key, joined key by key. A key at bottom is absent."""

    __slots__ = ("_codec", "_inner")

    def __init__(self, keys: type[T], values: Storable[S]) -> None:
        self._codec: Codec[T] = codec_for(keys)
        self._inner = _part(values)
        super().__init__(
            spell("map", self._codec.notation, values._notation),
            shape.EncodedMap(self._codec, values._shape),
        )

    def _pack(self, state: Mapping[T, S]) -> EncodedState:
        if isinstance(state, DecodedMap) and state.unpack == self._inner._unpack:
            if state.codec == self._codec:
                return state.encoded or None
        elif not isinstance(state, Mapping):
            raise InvalidValue(f"expected a mapping, got {type(state).__name__}")
        return shape.without_bottoms(
            {self._codec.encode(key): self._inner._pack(part) for key, part in state.items()}
        )

    def _unpack(self, state: EncodedState) -> Mapping[T, S]:
        return DecodedMap(self._codec, self._inner._unpack, state or Map())


@final
class Product(Storable[tuple[A, B]]):
    """Pairs of states, joined side by side. Nest it for more than two."""

    __slots__ = ("_first", "_second")

    def __init__(self, first: Storable[A], second: Storable[B]) -> None:
        self._first = _part(first)
        self._second = _part(second)
        super().__init__(
            spell("product", first._notation, second._notation),
            shape.EncodedProduct((first._shape, second._shape)),
        )

    def _pack(self, state: tuple[A, B]) -> EncodedState:
        if not isinstance(state, tuple) or len(state) != 2:
            raise InvalidValue(f"expected a pair, got {type(state).__name__}")
        return shape.unless_bottom([self._first._pack(state[0]), self._second._pack(state[1])])

    def _unpack(self, state: EncodedState) -> tuple[A, B]:
        first, second = state or (None, None)
        return self._first._unpack(first), self._second._unpack(second)


@final
class Custom(Storable[S]):
    """A lattice with its own `join`, which replicas must be given under the same name."""

    __slots__ = ("_bottom", "_codec", "_join", "_name")

    def __init__(self, name: str, states: type[S], bottom: S, join: Callable[[S, S], S]) -> None:
        if not (isinstance(name, str) and re.fullmatch(r"[\w.-]+", name)):
            raise InvalidValue(f"a lattice's name has letters, digits, _, . and -, not {name!r}")
        if not callable(join):
            raise InvalidValue(f"a lattice's join is a function of two states, not {show(join)}")
        self._name = name
        self._codec: Codec[S] = codec_for(states)
        self._bottom = self._codec.encode(bottom)
        self._join = join
        super().__init__(
            spell("custom", name, self._codec.notation),
            shape.EncodedCustom(name, self._codec, self._merge),
        )

    def join(self, a: S, b: S, /) -> S:
        """The least upper bound of two states."""
        # Not through the shape, which takes the laws for granted and so would hide their breach.
        return self._codec.decode(self._merge(self._codec.encode(a), self._codec.encode(b)))

    def _merge(self, a: bytes, b: bytes) -> bytes:
        x, y = self._codec.decode(a), self._codec.decode(b)
        try:
            return self._codec.encode(self._join(x, y))
        except Exception as error:
            raise LawViolation(f"the join of lattice {self._name!r} failed: {error!r}") from error

    def _pack(self, state: S) -> EncodedState:
        encoded = self._codec.encode(state)
        return None if encoded == self._bottom else (encoded,)

    def _unpack(self, state: EncodedState) -> S:
        return self._codec.decode(state[0] if state else self._bottom)
