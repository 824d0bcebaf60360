"""Documents: the self-describing trees, in MessagePack, in which values are merely stored.

A document is None, a bool, an int, a float, a str, bytes, a list of documents, or a dict from
strings to documents. What MessagePack has no exact form for is *tagged*: a list of an extension
that names the kind, and a document.
"""

from collections.abc import Callable, Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any, Final, NewType
from uuid import UUID
from zoneinfo import ZoneInfo

import msgspec
from msgspec.msgpack import Ext

from rla.core.codec.codec import as_float, expect, show
from rla.core.codec.scalars import check_number
from rla.core.errors import InvalidValue
from rla.core.frozen import frozen

Document = NewType("Document", object)

MEMBER: Final = "|"
"""Begins the tag that says which member of a union a value is."""

PAIRS: Final = "pairs"
"""The tag of a dict whose keys are not all strings."""


@frozen
class Form:
    """How the values of one type become documents. Both functions raise InvalidValue."""

    notation: str
    dump: Callable[[Any], Any]
    load: Callable[[Any], Any]


def pack(document: Document) -> bytes:
    return msgspec.msgpack.encode(document)


def unpack(data: bytes) -> Document:
    try:
        return Document(msgspec.msgpack.decode(data))
    except (msgspec.DecodeError, ValueError, TypeError, RecursionError) as error:
        raise InvalidValue(f"it is not MessagePack: {error}") from None


def tagged(tag: str, contents: object) -> list[object]:
    return [Ext(0, tag.encode()), contents]


def untagged(document: Any) -> tuple[str | None, Any]:
    """The tag, if there is one, and the contents."""
    if type(document) is list and len(document) == 2 and type(document[0]) is Ext:
        return bytes(document[0].data).decode(errors="replace"), document[1]
    return None, document


def contents_of(document: Any, cls: type, tag: str | None = None) -> Any:
    found, contents = untagged(document)
    if found != tag or type(contents) is not cls:
        got = found or type(contents).__name__
        raise InvalidValue(f"expected {tag or cls.__name__}, got {got} {show(contents)}")
    return contents


def _native(cls: type) -> Form:
    def check(value: object) -> object:
        expect(value, cls)
        return value

    return Form(cls.__name__, check, check)


def _tagged(
    cls: type, dump: Callable[[Any], Any], load: Callable[[Any], Any], stored: type = str
) -> Form:
    name = cls.__name__

    def dump_tagged(value: object) -> object:
        expect(value, cls)
        return tagged(name, dump(value))

    def load_tagged(document: object) -> object:
        contents = contents_of(document, stored, name)
        try:
            return load(contents)
        except (ValueError, TypeError, ArithmeticError):
            raise InvalidValue(f"{show(contents)} is not a valid {name}") from None

    return Form(name, dump_tagged, load_tagged)


def _native_if(cls: type, fits: Callable[[Any], bool], otherwise: Form) -> Form:
    return Form(
        cls.__name__,
        lambda value: value if type(value) is cls and fits(value) else otherwise.dump(value),
        lambda document: document if type(document) is cls else otherwise.load(document),
    )


def _is_unicode(text: str) -> bool:
    try:
        return text.isascii() or bool(text.encode())
    except UnicodeEncodeError:  # a lone surrogate
        return False


def _dump_datetime(value: datetime) -> str:
    """As in 2030-01-02T03:04:05+01:00[Europe/Paris]. Any other kind of zone keeps its offset."""
    key = value.tzinfo.key if isinstance(value.tzinfo, ZoneInfo) else None
    text = value.isoformat() + (f"[{key}]" if key else "")
    if _load_datetime(text) != value:
        raise InvalidValue(f"{text} would not come back equal: use UTC, or a zoneinfo.ZoneInfo")
    return text


def _load_datetime(text: str) -> datetime:
    stamp, _, key = text.removesuffix("]").partition("[")
    value = datetime.fromisoformat(stamp)
    if not key:
        return value
    try:
        zone = ZoneInfo(key)
    except (KeyError, ValueError, OSError):  # this host lacks the zone, and the instant stands
        return value
    for fold in (0, 1):
        if (local := value.replace(tzinfo=zone, fold=fold)).utcoffset() == value.utcoffset():
            return local
    return value.astimezone(zone)  # the zone's rules have changed


def _dump_time(value: time) -> str:
    if value.tzinfo is not None and value.utcoffset() is None:
        raise InvalidValue(f"the zone of the time {value} would be lost: give it a fixed offset")
    return value.isoformat()


def _dump_decimal(value: Decimal) -> str:
    check_number(value)
    return str(value)


LEAVES: Final[Mapping[type, Form]] = {
    type(None): _native(type(None)),
    bool: _native(bool),
    bytes: _native(bytes),
    float: Form("float", as_float, as_float),
    int: _native_if(int, lambda n: n.bit_length() < 64, _tagged(int, hex, lambda s: int(s, 16))),
    str: _native_if(
        str,
        _is_unicode,
        _tagged(
            str,
            lambda text: text.encode("utf-8", "surrogatepass"),
            lambda data: data.decode("utf-8", "surrogatepass"),
            bytes,
        ),
    ),
    bytearray: _tagged(bytearray, bytes, bytearray, bytes),
    datetime: _tagged(datetime, _dump_datetime, _load_datetime),
    date: _tagged(date, date.isoformat, date.fromisoformat),
    time: _tagged(time, _dump_time, time.fromisoformat),
    timedelta: _tagged(
        timedelta,
        lambda span: [span.days, span.seconds, span.microseconds],
        lambda parts: timedelta(*parts),
        list,
    ),
    UUID: _tagged(UUID, str, UUID),
    Decimal: _tagged(Decimal, _dump_decimal, Decimal),
    msgspec.UnsetType: _tagged(
        msgspec.UnsetType, lambda _: None, lambda _: msgspec.UNSET, type(None)
    ),
}
