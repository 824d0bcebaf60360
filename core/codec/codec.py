"""Values as bytes, so that a replica can join them without knowing their classes.

Two properties make that work. The encoding is canonical: equal values have equal bytes in every
process. And it keeps order: where values are ordered, their bytes sort the same way. No encoding
is a prefix of another, so that a tuple is simply its items one after the other.
"""

import reprlib
import struct
import sys
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

from attrs import field

from rla.core.codec import limits
from rla.core.codec.notation import Term, spell
from rla.core.codec.paths import each, within
from rla.core.errors import InvalidValue, LimitExceeded
from rla.core.frozen import frozen

T_co = TypeVar("T_co", covariant=True)

_DOUBLE = struct.Struct(">d")
_SIGN, _ALL_BITS = 1 << 63, (1 << 64) - 1
_INVERT = bytes(range(255, -1, -1))
_LONG = 127  # an int of this many bytes or more has its length written out in four more
_SHORT = reprlib.Repr()
_SHORT.maxother = 80


@frozen(eq=False)  # two classes may share a description
class Codec(Generic[T_co]):
    notation: str
    ordered: bool
    write: Callable[[Any], bytes] = field(repr=False)
    read: Callable[[bytes, int], tuple[Any, int]] = field(repr=False)

    def encode(self, value: object) -> bytes:
        """Raises InvalidValue for a value of another type."""
        data = self.write(value)
        check_size(len(data))
        return data

    def decode(self, data: bytes) -> T_co:
        value: T_co
        try:
            value, end = self.read(data, 0)
        except (IndexError, KeyError, ValueError, OverflowError) as error:
            raise InvalidValue(f"a stored value is not a valid {self.notation}: {error}") from None
        if end != len(data):
            raise InvalidValue(f"a stored value is not a valid {self.notation}: wrong length")
        return value


def check_size(size: int) -> None:
    if size > limits.VALUE_BYTES:
        raise LimitExceeded(
            f"the value takes {size:,} bytes, and the limit is {limits.VALUE_BYTES:,}"
        )


def expect(value: object, cls: type) -> None:
    """Subclasses are refused too, `bool` for `int` among them: they would decode as `cls`."""
    if type(value) is not cls:
        got = "None" if value is None else f"{type(value).__name__} {show(value)}"
        raise InvalidValue(f"expected {cls.__name__}, got {got}")


def show(value: object) -> str:
    """A short repr of a value, for an error message."""
    try:
        return _SHORT.repr(value)
    except ValueError:  # Python refuses to print an int of thousands of digits
        return "(too long to show)"


def _write_bool(value: bool) -> bytes:
    expect(value, bool)
    return b"\1" if value else b"\0"


def _read_bool(data: bytes, at: int) -> tuple[bool, int]:
    return (False, True)[data[at]], at + 1


def _write_int(value: int) -> bytes:
    """The length, then the magnitude; all inverted if negative, which reverses the order."""
    if type(value) is not int:
        expect(value, int)
    size = (value.bit_length() + 7) // 8
    length = bytes([0x80 + size]) if size < _LONG else b"\xff" + size.to_bytes(4)
    data = length + abs(value).to_bytes(size)
    return data if value >= 0 else data.translate(_INVERT)


def _read_int(data: bytes, at: int) -> tuple[int, int]:
    if 0x80 <= (length := data[at]) < 0xFF:  # the usual case: neither negative nor very long
        end = at + length - 0x7F
        return int.from_bytes(data[at + 1 : end]), end
    negative = data[at] < 0x80
    table = _INVERT if negative else None
    size = 0x7F - data[at] if negative else data[at] - 0x80
    at += 1
    if size == _LONG:
        size, at = int.from_bytes(data[at : at + 4].translate(table)), at + 4
    magnitude = int.from_bytes(data[at : at + size].translate(table))
    return -magnitude if negative else magnitude, at + size


def as_float(value: float) -> float:
    """An int is taken too, as type checkers take it, if some float equals it."""
    if type(value) is int:
        if abs(value) > sys.float_info.max or float(value) != value:
            raise InvalidValue(f"expected float, got int {show(value)}, which no float equals")
        return float(value)
    expect(value, float)
    if value != value:
        raise InvalidValue("NaN cannot be stored, since it is not equal to itself")
    return value


def _write_float(value: float) -> bytes:
    if type(value) is not float or value != value:
        value = as_float(value)
    bits = int.from_bytes(_DOUBLE.pack(value + 0.0))  # adding zero turns -0.0 into its equal, 0.0
    return (bits ^ (_ALL_BITS if bits & _SIGN else _SIGN)).to_bytes(8)


def _read_float(data: bytes, at: int) -> tuple[float, int]:
    bits = int.from_bytes(data[at : at + 8])
    (value,) = _DOUBLE.unpack((bits ^ (_SIGN if bits & _SIGN else _ALL_BITS)).to_bytes(8))
    if value != value:
        raise ValueError("NaN")
    return value, at + 8


def _write_bytes(value: bytes) -> bytes:
    expect(value, bytes)
    return value.replace(b"\0", b"\0\1") + b"\0\0"


def _read_bytes(data: bytes, at: int) -> tuple[bytes, int]:
    end = data.index(b"\0\0", at)
    return data[at:end].replace(b"\0\1", b"\0"), end + 2


def _write_str(value: str) -> bytes:
    expect(value, str)
    return _write_bytes(value.encode("utf-8", "surrogatepass"))


def _read_str(data: bytes, at: int) -> tuple[str, int]:
    raw, end = _read_bytes(data, at)
    return raw.decode("utf-8", "surrogatepass"), end


PRIMITIVES: dict[str, Codec[Any]] = {
    "bool": Codec("bool", True, _write_bool, _read_bool),
    "int": Codec("int", True, _write_int, _read_int),
    "float": Codec("float", True, _write_float, _read_float),
    "bytes": Codec("bytes", True, _write_bytes, _read_bytes),
    "str": Codec("str", True, _write_str, _read_str),
}


def fixed_tuple(
    items: Sequence[Codec[Any]], fields: Sequence[str] = (), owner: str = "value"
) -> Codec[Any]:
    """If the items are the `fields` of a class, errors name them so."""

    def write(value: tuple[Any, ...]) -> bytes:
        expect(value, tuple)
        if len(value) != len(items):
            raise InvalidValue(f"expected a tuple of {len(items)} items, got {len(value)}")
        parts: list[bytes] = []
        try:
            for item, part in zip(items, value, strict=True):
                parts.append(item.write(part))
        except InvalidValue as error:
            step = f".{fields[len(parts)]}" if fields else f"[{len(parts)}]"
            raise within(error, step, owner) from None
        return b"".join(parts)

    def read(data: bytes, at: int) -> tuple[Any, int]:
        parts = []
        for item in items:
            part, at = item.read(data, at)
            parts.append(part)
        return tuple(parts), at

    notation = spell("tuple", *(item.notation for item in items)) if items else "tuple"
    return Codec(notation, all(item.ordered for item in items), write, read)


def collection(cls: type, item: Codec[Any]) -> Codec[Any]:
    """A `tuple[X, ...]` or a `frozenset[X]`: a one before each item, and a zero at the end."""

    def write(value: Any) -> bytes:
        expect(value, cls)
        parts = each(item.write, value)
        return b"\1".join([b"", *(parts if cls is tuple else sorted(parts))]) + b"\0"

    def read(data: bytes, at: int) -> tuple[Any, int]:
        parts = []
        while data[at]:
            part, at = item.read(data, at + 1)
            parts.append(part)
        return cls(parts), at + 1

    if cls is tuple:
        return Codec(spell("tuple", item.notation, "..."), item.ordered, write, read)
    return Codec(spell("frozenset", item.notation), False, write, read)


def optional(item: Codec[Any]) -> Codec[Any]:
    def write(value: Any) -> bytes:
        return b"\0" if value is None else b"\1" + item.write(value)

    def read(data: bytes, at: int) -> tuple[Any, int]:
        return item.read(data, at + 1) if data[at] else (None, at + 1)

    return Codec(spell("optional", item.notation), False, write, read)


def converted(
    notation: str,
    inner: Codec[Any],
    take: Callable[[Any], Any],
    build: Callable[[Any], Any],
    *,
    ordered: bool,
) -> Codec[Any]:
    """Values that are written as `inner` writes what `take` makes of them."""

    def read(data: bytes, at: int) -> tuple[Any, int]:
        contents, at = inner.read(data, at)
        return build(contents), at

    return Codec(notation, ordered, lambda value: inner.write(take(value)), read)


def described_by(term: Term) -> Codec[Any]:
    """A codec for a type known only by its description. Classes decode to their contents."""
    match term:
        case Term(name, ()) if name in PRIMITIVES:
            return PRIMITIVES[name]
        case Term("tuple", (item, Term("...", ()))):
            return collection(tuple, described_by(item))
        case Term("tuple", items):
            return fixed_tuple([described_by(item) for item in items])
        case Term("frozenset", (item,)):
            return collection(frozenset, described_by(item))
        case Term("optional", (item,)):
            return optional(described_by(item))
        case Term("enum", (Term(_, ()), item)):
            return described_by(item)
        case Term("record", (Term(_, ()), *fields)) if all(len(f.parts) == 1 for f in fields):
            return fixed_tuple([described_by(f.parts[0]) for f in fields])
    raise InvalidValue(f"unknown value type {term.head!r}")
