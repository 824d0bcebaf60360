"""A register whose class has changed, under the type that it was created with.

That type is fixed at the replicas, and old code still reads and writes it. So each write stores the
value twice: in the old form, for old code, and as a document inside the sequence number, which may
be any integer that is greater than the last. The number's bytes are

    a count of such writes (9) | the document | padding | zeros (8)

Old code adds one to the number when it writes. The last bytes are then not zeros, which says that
the document is out of date. Every write is still one state of one max-register, so the register
stays linearizable, and there is no moment of migration. A number may never get shorter, hence the
padding.
"""

from dataclasses import make_dataclass
from functools import lru_cache
from types import GenericAlias
from typing import Any, Final

from attrs import evolve

from rla.core import InvalidValue, LimitExceeded
from rla.core.codec import limits
from rla.core.codec.codec import PRIMITIVES, Codec, show
from rla.core.codec.evolvable import is_canonical, register_codec, value_codec
from rla.core.codec.notation import Term, parse
from rla.core.frozen import frozen
from rla.core.lattices.encoded import EncodedState

_NUMBERS: Final = PRIMITIVES["int"]
_COUNT_BYTES: Final = 9
_FIRST_COUNT: Final = 1 << 64  # above any number that old code alone can reach
_ZEROS: Final = bytes(8)
_COPY_BYTES: Final = limits.VALUE_BYTES // 2 - 32  # so that any two copies fit in one state


@frozen
class OverwriteBoth:
    document: bytes
    contents: bytes

    def __call__(self, state: EncodedState, client: str) -> EncodedState:
        last = _digits(_NUMBERS.read(state, 0)[0] if type(state) is bytes else 0)
        count = max(int.from_bytes(last[:_COUNT_BYTES]) + 1, _FIRST_COUNT)
        head = count.to_bytes(_COUNT_BYTES) + self.document
        number = int.from_bytes((head + _ZEROS).ljust(len(last), b"\0"))
        return _NUMBERS.write(number) + self.contents


def _digits(number: int) -> bytes:
    return abs(number).to_bytes((number.bit_length() + 7) // 8)


def document_in(number: int) -> bytes | None:
    """The encoded document in a sequence number, unless old code has written since."""
    digits = _digits(number)
    if len(digits) <= _COUNT_BYTES + len(_ZEROS) or not digits.endswith(_ZEROS):
        return None
    return digits[_COUNT_BYTES : PRIMITIVES["bytes"].read(digits, _COUNT_BYTES)[1]]


@frozen
class Evolution:
    """Converts between the present type and the old one, by way of the names of their fields."""

    old: Codec[Any]  # canonical, as the register was created
    _old_document: Codec[Any]
    _new_document: Codec[Any]

    def overwrite(self, value: object) -> OverwriteBoth:
        document = self._new_document.encode(value)
        try:
            contents = self.old.encode(self._old_document.decode(document))
        except InvalidValue as error:
            raise InvalidValue(
                f"old code could not read this value ({error}). Fields keep their types; and to "
                "drop a field, pass as `was` the earlier class, with a default for that field"
            ) from None
        if (size := max(len(document), len(contents))) > _COPY_BYTES:
            raise LimitExceeded(
                f"the value takes {size:,} bytes, and with `was` the limit is {_COPY_BYTES:,}"
            )
        return OverwriteBoth(document, b"\1" + contents + b"\0")

    def read(self, number: int, old_value: object) -> Any:
        document = document_in(number) or self._old_document.encode(old_value)
        return self._new_document.decode(document)


@lru_cache(maxsize=256)
def evolution(values: Any, was: Any) -> Evolution | Codec[Any]:
    """A mere codec, if the register holds documents already."""
    new = value_codec(values)
    notation = was if isinstance(was, str) else register_codec(was).notation
    if notation == new.notation:
        return new
    if not is_canonical(notation) or "record[" not in notation or is_canonical(new.notation):
        raise InvalidValue(
            f"a register of {notation} cannot become one of {new.notation}: `was` is for a class "
            "whose fields have changed"
        )
    if isinstance(was, str):
        was = _annotation(parse(was))
    return Evolution(evolve(register_codec(was), notation=notation), value_codec(was), new)


def _annotation(term: Term) -> Any:
    """A type whose values have the same bytes as those of the type described."""
    match term:
        case Term("record", (name, *fields)):
            hints = [(field.head, _annotation(field.parts[0])) for field in fields]
            try:
                return make_dataclass(name.head, hints, frozen=True)
            except TypeError as error:
                raise InvalidValue(f"{show(name.head)} describes no class: {error}") from None
        case Term("enum", (_, stored)):
            return _annotation(stored)
        case Term("optional", (item,)):
            return _annotation(item) | None
        case Term("tuple" | "frozenset" as head, items):
            cls = tuple if head == "tuple" else frozenset
            return GenericAlias(cls, tuple(map(_annotation, items)))
    return {"bool": bool, "int": int, "float": float, "str": str, "bytes": bytes, "...": ...}[
        term.head
    ]
