"""Any object as JSON, going only by the description that is stored with it."""

import math
from contextlib import suppress
from datetime import date, time, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import Any
from uuid import UUID

from rla.adt.consensus.tenure import Tenure
from rla.adt.evolved import document_in
from rla.cli.output import Json
from rla.core import InvalidValue
from rla.core.cluster.consensus.types import consensus_kind
from rla.core.cluster.protocol.object_type import label_of
from rla.core.codec import documents
from rla.core.codec.codec import PRIMITIVES, described_by
from rla.core.codec.evolvable import is_canonical
from rla.core.codec.notation import Term, as_derived, derived, parse, readable, spell
from rla.core.codec.scalars import SCALARS
from rla.core.lattices import cells
from rla.core.lattices.ballots import Ballots
from rla.core.lattices.encoded import EncodedState
from rla.core.lattices.table import cells_of

_COUNTER = parse("map[str,product[max[int],max[int]]]")
_SCALARS = {cls.__name__: codec for cls, codec in SCALARS.items()}


def value_as_json(notation: str, data: bytes) -> Json:
    """One value, as a codec with that notation wrote it: `value_codec`'s or `codec_for`'s."""
    return _values(notation, [data])[0]


def key_as_json(labelled: str, data: bytes) -> Json:
    """A key of a `CASMap`, whose label has its type only as `readable` gave it. That leaves out
    what a `StoredAs` class is stored as, so such a key is shown as its bytes."""
    try:
        return _decoded(_unabridged(labelled), [data])[0]
    except InvalidValue:
        return _scalar(data)


@lru_cache(maxsize=256)
def _unabridged(labelled: str) -> Term:
    def notation(term: Term) -> str:
        parts = list(map(notation, term.parts))
        match term:
            case Term("union", (_, _, *_)):
                return derived("union", spell("tuple", *(spell("optional", it) for it in parts)))
            case Term("Literal", (_,)):
                return parts[0]
            case Term(name, ()) if name in _SCALARS:
                return _SCALARS[name].notation
        return spell(term.head, *parts) if parts else term.head

    return parse(notation(parse(labelled)))


def _values(notation: str, encoded: list[bytes]) -> list[Json]:
    if is_canonical(notation):
        return _decoded(parse(notation), encoded)
    return list(map(_document, encoded))


def settled_as_json(text: str, data: EncodedState) -> Json:
    """The value of a `CASRegister`, or the one that the leader of an `Election` publishes."""
    notation = label_of(text).partition("[")[2][:-1]
    return value_as_json(notation, data) if type(data) is bytes else None


def holder_as_json(text: str, holder: Tenure | None) -> Json:
    if consensus_kind(text) == "Election":
        return settled_as_json(text, holder.value[0] if holder else None)
    return {"held": holder is not None, "token": holder.token if holder else None}


def as_json(text: str, state: EncodedState) -> Json:
    """What the object's handle would read. Of a user's own L-ADT, that is its lattice's state."""
    if kind := consensus_kind(text):
        accepted = Ballots.of(state).accepted.value
        if kind == "CASRegister":
            return settled_as_json(text, accepted)
        tenure = Tenure.of(accepted)
        return holder_as_json(text, tenure if tenure.is_held else None)
    label = label_of(text)
    lattice = parse(text.removeprefix(f"{label} as "))
    if lattice.head == "table":
        return _entries(text, lattice.parts[0], state)
    shown = _state(lattice, state)
    # The lattice must fit too, since users may give their own types any label.
    match label.partition("[")[0], lattice:
        case "Counter", _ if lattice == _COUNTER:
            return sum((up or 0) - (down or 0) for up, down in shown.values())
        case "Register", Term("latest", (Term("tuple", (Term("int"), Term("tuple", (_, _)))),)):
            if not (shown and shown[1]):
                return None
            if document := document_in(shown[0]):
                return _document(document)
            return _labelled(label.removeprefix("Register[")[:-1], shown[1][0])
        case "Snapshot", Term("map", (Term("int"), Term("max", (Term("tuple", (_, _)),)))) if (
            size := label.rpartition(",")[2].removesuffix("]")
        ).isdecimal():
            notation = label.removeprefix("Snapshot[").rpartition(",")[0]
            written = {index: _labelled(notation, value) for index, (_, value) in shown}
            return [written.get(index) for index in range(int(size))]
    return shown


def _entries(text: str, keys: Term, state: EncodedState) -> Json:
    """A `Map`. Its lattice describes only the keys, so the values go by its label."""
    label = label_of(text)
    before_values = f"Map[{readable(text.removeprefix(f'{label} as table[')[:-1])},"
    notation = label.removeprefix(before_values)[:-1]
    live = sorted(entry for entry in cells_of(state).items() if cells.is_write(entry[1]))
    values = _values(notation, [cells.value_of(cell) for _, cell in live])
    return _keyed(keys, [key for key, _ in live], values)


def _keyed(keys: Term, encoded: list[bytes], values: list[Json]) -> Json:
    pairs = list(zip(_decoded(keys, encoded), values, strict=True))
    return dict(pairs) if keys == Term("str") else pairs


def _labelled(notation: str, shown: Json) -> Json:
    """To the lattice a document is mere bytes. The label tells the two apart."""
    match shown:
        case {"hex": str(digits)} if not is_canonical(notation):
            with suppress(InvalidValue, ValueError):  # a user's own type may have such a label
                return _node(documents.unpack(bytes.fromhex(digits)))
    return shown


def _document(data: bytes) -> Json:
    return _node(documents.unpack(PRIMITIVES["bytes"].decode(data)))


def _node(document: Any) -> Json:
    match documents.untagged(document):
        case "int" | "str" | "timedelta" as tag, _:
            cls = {"int": int, "str": str, "timedelta": timedelta}[tag]
            return _scalar(documents.LEAVES[cls].load(document))
        case str(), contents:
            return _node(contents)
        case _, list(items):
            return list(map(_node, items))
        case _, dict(fields):
            return {name: _node(part) for name, part in fields.items()}
    return _scalar(document)


def _scalar(value: object) -> Json:
    """Spells what JSON cannot hold."""
    match value:
        case bytes():
            return {"hex": value.hex()}
        case float() if math.isinf(value):
            return str(value)
        case date() | time():
            return value.isoformat()
        case timedelta():
            return value.total_seconds()
        case UUID() | Decimal():
            return str(value)
    return value


def _state(lattice: Term, state: Any) -> Json:
    """`state` has the form of EncodedState that goes with `lattice`."""
    match lattice:
        case Term("flag"):
            return state is not None
        case Term("set", (values,)):
            return _decoded(values, sorted(state or list[bytes]()))
        case Term("map", (keys, inner)):
            encoded = sorted(state or list[bytes]())
            return _keyed(keys, encoded, [_state(inner, state[key]) for key in encoded])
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
    """Puts back the field names that decoding leaves out."""
    if value is None:
        return None
    match as_derived(description):
        case "union", slots:
            return next((part for part in _value(slots, value[0]) if part is not None), None)
        case str(kind), contents if kind in _SCALARS:
            return _scalar(_SCALARS[kind].decode(described_by(contents).write(value[0])))
        case _, contents:
            return _value(contents, value[0])
    match description:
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
    return _scalar(value)
