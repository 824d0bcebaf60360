"""Building a lattice from its description, as a replica does for an object's type."""

from collections.abc import Mapping

from rla.core.codec.codec import described_by
from rla.core.codec.notation import Term
from rla.core.errors import InvalidValue
from rla.core.lattices.encoded import (
    CustomJoin,
    EncodedCustom,
    EncodedFlag,
    EncodedFlat,
    EncodedLatest,
    EncodedLattice,
    EncodedMap,
    EncodedMax,
    EncodedProduct,
    EncodedSet,
)
from rla.core.lattices.key import EncodedKey
from rla.core.lattices.table import EncodedTable


def lattice_of(term: Term, joins: Mapping[Term, CustomJoin]) -> EncodedLattice:
    """The lattice that a description stands for. `joins` holds the custom joins known here."""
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
            return EncodedMap(described_by(keys), lattice_of(inner, joins))
        case Term("table", (keys,)):
            return EncodedTable(described_by(keys))
        case Term("key", ()):
            return EncodedKey()
        case Term("product", parts) if parts:
            return EncodedProduct(tuple(lattice_of(part, joins) for part in parts))
        case Term("custom", (Term(name, ()), values)):
            return EncodedCustom(name, described_by(values), joins.get(term))
    raise InvalidValue(f"unknown lattice {term.head!r}")
