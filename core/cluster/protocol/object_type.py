"""What an object is: its name, and its kind, as in `GrowSet[str] as set[str]`."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, Final

from attrs import field, frozen

from rla.core.encoding import limits
from rla.core.encoding.lattices import CustomJoin, EncodedLattice, lattice_of
from rla.core.encoding.notation import Term, parse
from rla.core.encoding.storable import Custom, Storable
from rla.core.errors import InvalidValue, LimitExceeded

INTERNAL: Final = "\x01"
"""The first character of the names that the cluster keeps for itself. No user's name has it."""

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_AS = " as "


def check_name(name: str) -> None:
    if type(name) is not str or not name or _UNPRINTABLE.search(name):
        raise InvalidValue(f"a name is text, not empty and with no control characters: {name!r}")
    if len(name.encode()) > limits.NAME_BYTES:
        raise LimitExceeded(f"the name {name[:40]!r}... is longer than {limits.NAME_BYTES} bytes")


@frozen
class ObjectType:
    """Two objects are of one type if their kinds have the same text."""

    text: str
    shape: EncodedLattice = field(eq=False, repr=False)
    unknown: str | None = field(default=None, eq=False)  # a custom lattice not registered here

    @staticmethod
    def of(label: str, lattice: Storable[Any]) -> "ObjectType":
        # Read as a replica would read it, so that what none could is refused before it is sent.
        kind = STOCK.kind(label + _AS + lattice._notation)
        return ObjectType(kind.text, lattice._shape) if kind.unknown else kind


def label_of(kind: str) -> str:
    return kind.rpartition(_AS)[0]


@frozen(eq=False)
class Registry:
    """The custom lattices that one process knows."""

    names: tuple[str, ...]
    merges: Mapping[Term, CustomJoin]

    @classmethod
    def of(cls, lattices: Iterable[Custom[Any]]) -> "Registry":
        merges: dict[str, CustomJoin] = {}
        for lattice in lattices:
            if not isinstance(lattice, Custom):
                raise InvalidValue(f"only a Custom lattice is registered, not {lattice!r}")
            merges[lattice._notation] = lattice._merge
        if not merges:
            return STOCK
        return cls(tuple(sorted(merges)), {parse(text): merge for text, merge in merges.items()})

    def kind(self, text: str) -> ObjectType:
        return _resolve(self, text)


@lru_cache(maxsize=1024)
def _resolve(registry: Registry, text: str) -> ObjectType:
    label, _, lattice = text.rpartition(_AS)
    if len(label) > limits.TYPE_CHARS:
        raise LimitExceeded(f"a type's description may have {limits.TYPE_CHARS} characters")
    if not label or _UNPRINTABLE.search(text):
        raise InvalidValue(f"malformed object type {text[:200]!r}")
    shape = lattice_of(parse(lattice), registry.merges)
    return ObjectType(text, shape, shape.unknown())


STOCK: Final = Registry((), {})
