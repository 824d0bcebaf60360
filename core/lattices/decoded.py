"""Read-only sets and mappings that decode on access, so that reading a large object is O(1)."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from typing import Any, TypeVar

from rla.core.codec.codec import Codec
from rla.core.collections.persistent import PersistentMap
from rla.core.errors import InvalidValue
from rla.core.frozen import frozen
from rla.core.lattices.encoded import EncodedParts, EncodedState

T = TypeVar("T")
V = TypeVar("V")


def _encoded(codec: Codec[T], value: object) -> bytes | None:
    try:
        return codec.write(value)
    except InvalidValue:
        return None


@frozen(eq=False, repr=False)
class DecodedSet(Set[T]):
    """Iterates in sorted order, or at least in the same order in every process."""

    codec: Codec[T]
    encoded: EncodedParts

    @classmethod
    def of(cls, codec: Codec[T], values: Iterable[T]) -> "DecodedSet[T]":
        return cls(codec, PersistentMap(dict.fromkeys(map(codec.encode, values))))

    @classmethod
    def _from_iterable(cls, values: Iterable[V]) -> frozenset[V]:
        return frozenset(values)

    def __contains__(self, value: object) -> bool:
        return _encoded(self.codec, value) in self.encoded

    def __iter__(self) -> Iterator[T]:
        return map(self.codec.decode, sorted(self.encoded))

    def __len__(self) -> int:
        return len(self.encoded)

    def __le__(self, other: Set[Any]) -> bool:
        if isinstance(other, DecodedSet) and other.codec == self.codec:
            return all(map(other.encoded.__contains__, self.encoded))
        return Set.__le__(self, other)

    def __hash__(self) -> int:
        return hash(frozenset(self))

    def __reduce__(self) -> tuple[object, ...]:
        return frozenset, (tuple(self),)  # a codec cannot be pickled

    def __repr__(self) -> str:
        return "{" + ", ".join(map(repr, self)) + "}" if self else "set()"


@frozen(eq=False, repr=False)
class DecodedMap(Mapping[T, V]):
    """Iterates as DecodedSet does."""

    codec: Codec[T]
    decode_part: Callable[[EncodedState], V]
    encoded: EncodedParts

    def __getitem__(self, key: T) -> V:
        encoded = _encoded(self.codec, key)
        if encoded is None or encoded not in self.encoded:
            raise KeyError(key)
        return self.decode_part(self.encoded[encoded])

    def __iter__(self) -> Iterator[T]:
        return map(self.codec.decode, sorted(self.encoded))

    def __len__(self) -> int:
        return len(self.encoded)

    def __hash__(self) -> int:
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[object, ...]:
        return dict, (tuple(self.items()),)

    def __repr__(self) -> str:
        return repr(dict(self))
