"""Any object as JSON, going only by the description that is stored with it."""

import math
from typing import Any, TypeAlias

from rla.core.cluster.protocol.object_type import label_of
from rla.core.encoding.codec import described_by
from rla.core.encoding.lattices import EncodedState
from rla.core.encoding.notation import Term, parse

Json: TypeAlias = Any

_COUNTER = parse("map[str,product[max[int],max[int]]]")


def as_json(text: str, state: EncodedState) -> Json:
    """What the object's handle would read. Of a user's own L-ADT, that is its lattice's state."""
    label = label_of(text)
    lattice = parse(text.removeprefix(f"{label} as "))
    shown = _state(lattice, state)
    # The lattice must fit too, since users may give their own types any label.
    match label.partition("[")[0], lattice:
        case "Counter", _ if lattice == _COUNTER:
            return sum((up or 0) - (down or 0) for up, down in shown.values())
        case "Register", Term("latest", (Term("tuple", (Term("int"), Term("tuple", (_, _)))),)):
            return shown[1][0] if shown and shown[1] else None
        case "Snapshot", Term("map", (Term("int"), Term("max", (Term("tuple", (_, _)),)))) if (
            size := label.rpartition(",")[2].removesuffix("]")
        ).isdecimal():
            written = {index: value for index, (_, value) in shown}
            return [written.get(index) for index in range(int(size))]
    return shown


def _state(lattice: Term, state: Any) -> Json:
    """`state` has the form of EncodedState that goes with `lattice`."""
    match lattice:
        case Term("flag"):
            return state is not None
        case Term("set", (values,)):
            return _decoded(values, sorted(state or list[bytes]()))
        case Term("map", (keys, inner)):
            encoded = sorted(state or list[bytes]())
            parts = [_state(inner, state[key]) for key in encoded]
            pairs = list(zip(_decoded(keys, encoded), parts, strict=True))
            return dict(pairs) if keys == Term("str") else pairs
        case Term("product", sides):
            states = state or [None] * len(sides)
            return [_state(side, part) for side, part in zip(sides, states, strict=True)]
        case _ if state is None:
            return None
        case Term("flat") if state is True:
            return {"conflict": True}
        case Term("custom", (_, values)):
            joinands = _decoded(values, list(state))  # several, as we lack the code to join them
            return joinands[0] if len(joinands) == 1 else {"join": joinands}
    return _decoded(lattice.parts[0], [state])[0]


def _decoded(values: Term, encoded: list[bytes]) -> list[Json]:
    return [_value(values, value) for value in map(described_by(values).decode, encoded)]


def _value(description: Term, value: Any) -> Json:
    """Puts back the field names that decoding leaves out, and spells what JSON cannot hold."""
    match description:
        case _ if value is None:
            return None
        case Term("bytes"):
            return {"hex": value.hex()}
        case Term("float") if math.isinf(value):
            return str(value)
        case Term("optional", (item,)):
            return _value(item, value)
        case Term("frozenset", (item,)):
            return [_value(item, part) for part in sorted(value, key=described_by(item).write)]
        case Term("tuple", (item, Term("..."))):
            return [_value(item, part) for part in value]
        case Term("tuple", items):
            return [_value(item, part) for item, part in zip(items, value, strict=True)]
        case Term("record", (_, *fields)):
            return {f.head: _value(f.parts[0], part) for f, part in zip(fields, value, strict=True)}
    return value
