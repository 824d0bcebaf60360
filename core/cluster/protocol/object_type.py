"""What an object is: its name, and its type, as in `GrowSet[str] as set[str]`."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, Final, TypeVar

from attrs import field, frozen

from rla.core.encoding import limits
from rla.core.encoding.lattices import CustomJoin, EncodedLattice, lattice_of
from rla.core.encoding.notation import Term, parse
from rla.core.encoding.storable import Custom, Storable, custom_join, encoded_lattice
from rla.core.errors import InvalidValue, LimitExceeded

S = TypeVar("S")

INTERNAL: Final = "\x01"
"""The first character of the names and types that are the cluster's own. No user's has it."""

TOKEN_BLOCKS: Final = INTERNAL + "token blocks"
"""The name and the label of the counter from which locks draw their fencing tokens."""

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_AS = " as "


def check_name(name: str) -> None:
    if type(name) is not str or not name or _UNPRINTABLE.search(name):
        raise InvalidValue(f"a name is text, not empty and with no control characters: {name!r}")
    if len(name.encode()) > limits.NAME_BYTES:
        raise LimitExceeded(f"the name {name[:40]!r}... is longer than {limits.NAME_BYTES} bytes")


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
    if not label or _UNPRINTABLE.search(text.removeprefix(INTERNAL)):
        raise InvalidValue(f"malformed object type {text[:200]!r}")
    lattice = lattice_of(parse(notation), registry.joins)
    return ObjectType(text, lattice, lattice.unknown())


STOCK: Final = Registry((), {})
