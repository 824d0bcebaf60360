"""What an object is: its name, and its type, as in `GrowSet[str] as set[str]`."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, Final, TypeVar

from attrs import field

from rla.core.codec import limits
from rla.core.codec.notation import Term, parse
from rla.core.errors import InvalidValue, LimitExceeded
from rla.core.frozen import frozen
from rla.core.lattices.descriptions import lattice_of
from rla.core.lattices.encoded import CustomJoin, EncodedLattice
from rla.core.lattices.storable import Custom, Storable, custom_join, encoded_lattice
from rla.core.machine.names import INTERNAL, UNPRINTABLE

S = TypeVar("S")

TOKEN_BLOCKS: Final = INTERNAL + "token blocks"
"""The name and the label of the counter from which locks draw their fencing tokens."""

RESERVATIONS: Final = INTERNAL + "reservations"
"""The name of the object that a change of members updates first: see admin/reservations.py."""

_AS = " as "


@frozen
class ObjectType:
    """A label and a lattice. Two objects are of one type if their types have the same text."""

    text: str
    lattice: EncodedLattice = field(eq=False, repr=False)
    unknown: str | None = field(default=None, eq=False)  # a custom lattice not registered here

    @staticmethod
    def of(label: str, lattice: Storable[S]) -> "ObjectType":
        # Parsed as a replica parses it, so that a type that it would refuse is never sent.
        parsed = STOCK.type(f"{label}{_AS}{lattice!r}")
        return ObjectType(parsed.text, encoded_lattice(lattice)) if parsed.unknown else parsed


def described(label: str, notation: str) -> ObjectType:
    """A type whose lattice has no combinator."""
    return STOCK.type(label + _AS + notation)


def label_of(text: str) -> str:
    return text.rpartition(_AS)[0]


@frozen(eq=False)
class Registry:
    """The custom lattices that one process knows. `STOCK` knows none."""

    names: tuple[str, ...]
    joins: Mapping[Term, CustomJoin]

    @classmethod
    def of(cls, lattices: Iterable[Custom[Any]]) -> "Registry":
        joins: dict[str, CustomJoin] = {}
        for lattice in lattices:
            if not isinstance(lattice, Custom):
                raise InvalidValue(f"only a Custom lattice is registered, not {lattice!r}")
            joins[repr(lattice)] = custom_join(lattice)
        if not joins:
            return STOCK
        return cls(tuple(sorted(joins)), {parse(text): join for text, join in joins.items()})

    def type(self, text: str) -> ObjectType:
        return _resolve(self, text)


@lru_cache(maxsize=1024)
def _resolve(registry: Registry, text: str) -> ObjectType:
    label, _, notation = text.rpartition(_AS)
    if len(label) > limits.TYPE_CHARS:
        raise LimitExceeded(f"a type's description may have {limits.TYPE_CHARS} characters")
    if not label or UNPRINTABLE.search(text.removeprefix(INTERNAL)):
        raise InvalidValue(f"malformed object type {text[:200]!r}")
    lattice = lattice_of(parse(notation), registry.joins)
    return ObjectType(text, lattice, lattice.unknown())


STOCK: Final = Registry((), {})
