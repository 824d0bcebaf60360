"""The types of the objects that are one compare-and-set register."""

from functools import lru_cache

from rla.core.cluster.protocol.object_type import ObjectType, described, label_of
from rla.core.codec.notation import spell
from rla.core.lattices import ballots


@lru_cache(maxsize=256)
def register_type(label: str) -> ObjectType:
    sides = [spell("max", side.values.notation) for side in ballots.SIDES]
    return described(label, spell("product", *sides))


def consensus_kind(text: str) -> str | None:
    """Which of the three types that are stored as ballots this is, if any."""
    label = label_of(text)
    kind = label.partition("[")[0]
    is_named_so = label == "Lock" or label.startswith(("CASRegister[", "Election["))
    return kind if is_named_so and text == register_type(label).text else None
