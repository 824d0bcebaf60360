"""The lattice combinators. Each describes itself, so any replica can join any composition of them.

A combinator only converts between the user's states and encoded ones. The joins are in
`lattices.py`.
"""

import enum
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Set
from typing import Any, Generic, TypeVar, final

from rla.core.codec.codec import Codec, show
from rla.core.codec.hints import ValueType
from rla.core.codec.notation import readable, spell
from rla.core.codec.values import codec_for
from rla.core.collections.persistent import PersistentMap
from rla.core.errors import InvalidValue, LawViolation
from rla.core.lattices import encoded as lattices
from rla.core.lattices.decoded import DecodedMap, DecodedSet
from rla.core.lattices.encoded import EncodedLattice, EncodedParts, EncodedState

S = TypeVar("S")
T = TypeVar("T")
A = TypeVar("A")
B = TypeVar("B")


class Storable(ABC, Generic[S]):
    """A lattice that a cluster can hold: a combinator or a `Custom`. Not for subclassing."""

    __slots__ = ("_encoded", "_notation")

    def __init__(self, notation: str, encoded: EncodedLattice) -> None:
        self._notation, self._encoded = notation, encoded

    @property
    def bottom(self) -> S:
        """The least state."""
        return self._decode(None)

    def join(self, a: S, b: S, /) -> S:
        """The least upper bound of two states."""
        return self._decode(self._encoded.join(self._encode(a), self._encode(b)))

    @abstractmethod
    def _encode(self, state: S) -> EncodedState: ...

    @abstractmethod
    def _decode(self, state: Any) -> S:
        """Each subclass annotates `state` with the form that its `_encode` gives."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Storable) and self._notation == other._notation

    def __hash__(self) -> int:
        return hash(self._notation)

    def __repr__(self) -> str:
        return self._notation


# These three are functions, since methods would be part of the public surface.


def encode_state(lattice: Storable[S], state: S) -> EncodedState:
    return lattice._encode(state)


def decode_state(lattice: Storable[S], state: EncodedState) -> S:
    return lattice._decode(state)


def encoded_lattice(lattice: Storable[S]) -> EncodedLattice:
    return lattice._encoded


def _part(lattice: Storable[S]) -> Storable[S]:
    if not isinstance(lattice, Storable):
        raise InvalidValue(
            f"expected a lattice such as Max(int) or Flag(), got {show(lattice)}; "
            "to compose a lattice of your own, wrap its join in Custom"
        )
    return lattice


class _Maximum(Storable[T | None]):
    __slots__ = ("_codec",)

    def __init__(self, head: str, encoded: type[lattices.EncodedMax], codec: Codec[T]) -> None:
        self._codec = codec
        super().__init__(spell(head, codec.notation), encoded(codec))

    def _encode(self, state: T | None) -> EncodedState:
        return None if state is None else self._codec.encode(state)

    def _decode(self, state: bytes | None) -> T | None:
        return None if state is None else self._codec.decode(state)


@final
class Max(_Maximum[T]):
    """Values of an ordered type, above `None`. The join is the greater."""

    __slots__ = ()

    def __init__(self, values: ValueType[T], *, any_order: bool = False) -> None:
        """With `any_order`, unordered types are given an arbitrary order that never changes."""
        super().__init__("max", lattices.EncodedMax, codec_for(values))
        if not (self._codec.ordered or any_order):
            raise InvalidValue(
                f"{readable(self._codec.notation)} has no order, so it has no maximum: "
                "use an ordered type (for a class, order=True), or a Register"
            )


def latest(values: Codec[T]) -> Storable[T | None]:
    """A maximum whose writers promise to read it first, and then to write something greater."""
    return _Maximum("latest", lattices.EncodedLatest, values)


@final
class Flag(Storable[bool]):
    """False below True."""

    __slots__ = ()

    def __init__(self) -> None:
        super().__init__("flag", lattices.EncodedFlag())

    def _encode(self, state: bool) -> EncodedState:
        codec_for(bool).encode(state)
        return state or None

    def _decode(self, state: bool | None) -> bool:
        return state is not None


class Top(enum.Enum):
    """`Top.CONFLICT` is the state of a `Flat` lattice that was given two different values."""

    CONFLICT = "conflict"


@final
class Flat(Storable[T | Top | None]):
    """Unrelated values, between `None` and `Top.CONFLICT`."""

    __slots__ = ("_codec",)

    def __init__(self, values: ValueType[T]) -> None:
        self._codec: Codec[T] = codec_for(values)
        super().__init__(spell("flat", self._codec.notation), lattices.EncodedFlat(self._codec))

    def _encode(self, state: T | Top | None) -> EncodedState:
        if isinstance(state, Top):
            return True
        return None if state is None else self._codec.encode(state)

    def _decode(self, state: bytes | bool | None) -> T | Top | None:
        if isinstance(state, bool):
            return Top.CONFLICT
        return None if state is None else self._codec.decode(state)


@final
class SetOf(Storable[Set[T]]):
    """Sets of values. The join is the union."""

    __slots__ = ("_codec",)

    def __init__(self, values: ValueType[T]) -> None:
        self._codec: Codec[T] = codec_for(values)
        super().__init__(spell("set", self._codec.notation), lattices.EncodedSet(self._codec))

    def _encode(self, state: Set[T]) -> EncodedState:
        if isinstance(state, DecodedSet) and state.codec == self._codec:
            return state.encoded or None
        if not isinstance(state, Set):
            raise InvalidValue(f"expected a set, got {type(state).__name__}")
        return DecodedSet.of(self._codec, state).encoded or None

    def _decode(self, state: EncodedParts | None) -> Set[T]:
        return DecodedSet(self._codec, state or PersistentMap())


@final
class MapOf(Storable[Mapping[T, S]]):
    """A lattice at each key, joined key by key. A key at bottom is absent."""

    __slots__ = ("_codec", "_inner")

    def __init__(self, keys: ValueType[T], values: Storable[S]) -> None:
        self._codec: Codec[T] = codec_for(keys)
        self._inner = _part(values)
        notation = spell("map", self._codec.notation, values._notation)
        super().__init__(notation, lattices.EncodedMap(self._codec, values._encoded))

    def _encode(self, state: Mapping[T, S]) -> EncodedState:
        if isinstance(state, DecodedMap) and state.decode_part == self._inner._decode:
            if state.codec == self._codec:
                return state.encoded or None
        elif not isinstance(state, Mapping):
            raise InvalidValue(f"expected a mapping, got {type(state).__name__}")
        return lattices.without_bottoms(
            {self._codec.encode(key): self._inner._encode(part) for key, part in state.items()}
        )

    def _decode(self, state: EncodedParts | None) -> Mapping[T, S]:
        return DecodedMap(self._codec, self._inner._decode, state or PersistentMap())


@final
class Product(Storable[tuple[A, B]]):
    """Pairs of states, joined side by side. Nest it for more than two."""

    __slots__ = ("_first", "_second")

    def __init__(self, first: Storable[A], second: Storable[B]) -> None:
        self._first, self._second = _part(first), _part(second)
        notation = spell("product", first._notation, second._notation)
        super().__init__(notation, lattices.EncodedProduct((first._encoded, second._encoded)))

    def _encode(self, state: tuple[A, B]) -> EncodedState:
        if not isinstance(state, tuple) or len(state) != 2:
            raise InvalidValue(f"expected a pair, got {type(state).__name__}")
        sides = [self._first._encode(state[0]), self._second._encode(state[1])]
        return lattices.unless_bottom(sides)

    def _decode(self, state: tuple[EncodedState, EncodedState] | None) -> tuple[A, B]:
        first, second = state or (None, None)
        return self._first._decode(first), self._second._decode(second)


@final
class Custom(Storable[S]):
    """A lattice with its own `join`, which replicas must be given under the same name."""

    __slots__ = ("_bottom", "_codec", "_join")

    def __init__(
        self, name: str, states: ValueType[S], bottom: S, join: Callable[[S, S], S]
    ) -> None:
        if not (isinstance(name, str) and re.fullmatch(r"[\w.-]+", name)):
            raise InvalidValue(f"a lattice's name has letters, digits, _, . and -, not {name!r}")
        if not callable(join):
            raise InvalidValue(f"a lattice's join is a function of two states, not {show(join)}")
        codec = self._codec = codec_for(states)

        def merge(a: bytes, b: bytes) -> bytes:
            x, y = codec.decode(a), codec.decode(b)
            try:
                return codec.encode(join(x, y))
            except Exception as error:
                raise LawViolation(f"the join of lattice {name!r} failed: {error!r}") from error

        self._bottom, self._join = codec.encode(bottom), merge
        notation = spell("custom", name, codec.notation)
        super().__init__(notation, lattices.EncodedCustom(name, codec, merge))

    def join(self, a: S, b: S, /) -> S:
        """The least upper bound of two states."""
        # The encoded lattice takes the laws for granted, and so would hide a breach of them.
        return self._codec.decode(self._join(self._codec.encode(a), self._codec.encode(b)))

    def _encode(self, state: S) -> EncodedState:
        encoded = self._codec.encode(state)
        return None if encoded == self._bottom else (encoded,)

    def _decode(self, state: tuple[bytes] | None) -> S:
        return self._codec.decode(state[0] if state else self._bottom)


def custom_join(lattice: Custom[S]) -> lattices.CustomJoin:
    return lattice._join
