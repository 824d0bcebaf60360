"""Canonical, ordered codecs for the standard library's times, UUIDs and decimals."""

from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import Any, Final
from uuid import UUID

from rla.core.codec.codec import PRIMITIVES, Codec, converted, expect, fixed_tuple, show
from rla.core.codec.notation import derived
from rla.core.errors import InvalidValue

_BOOL, _INT, _STR, _BYTES = (PRIMITIVES[name] for name in ("bool", "int", "str", "bytes"))
_MICROSECOND: Final = timedelta(microseconds=1)
_EPOCHS: Final = datetime(1970, 1, 1), datetime(1970, 1, 1, tzinfo=UTC)  # naive, aware
_NINES_COMPLEMENT: Final = str.maketrans("0123456789", "9876543210")
_ABOVE_DIGITS: Final = "~"
_PLAIN_DIGITS: Final = 28  # a whole number of up to so many comes back as 100, and not as 1E+2


def _instant(value: datetime) -> tuple[bool, int]:
    """Aware times are equal across zones, so the zone is no part of the encoding."""
    if value.utcoffset() is None:
        return False, (value.replace(tzinfo=None) - _EPOCHS[False]) // _MICROSECOND
    try:
        return True, (value.astimezone(UTC) - _EPOCHS[True]) // _MICROSECOND
    except OverflowError:
        raise InvalidValue(f"{value} is out of range in UTC") from None


def _time_of_day(value: time) -> str:
    if value.tzinfo is not None:
        raise InvalidValue(f"a time of day with a zone cannot be an element or a key: {value}")
    return value.isoformat("microseconds")


def check_number(value: Decimal) -> None:
    if value.is_nan():
        raise InvalidValue("NaN cannot be stored, since it is not equal to itself")


def _scientific(value: Decimal) -> tuple[int, int, str]:
    """The sign (doubled for infinity), the power of ten, and the digits less trailing zeros.

    For a negative number the last two are mirrored, which reverses their order. Nothing here
    rounds, as `normalize` would.
    """
    check_number(value)
    sign = -1 if value.is_signed() else 1
    if value.is_zero() or value.is_infinite():
        return 2 * sign * value.is_infinite(), 0, ""
    digits = "".join(map(str, value.as_tuple().digits)).rstrip("0")
    if sign < 0:
        digits = digits.translate(_NINES_COMPLEMENT) + _ABOVE_DIGITS
    return sign, sign * value.adjusted(), digits


def _decimal(parts: tuple[int, int, str]) -> Decimal:
    sign, power, digits = parts
    if abs(sign) != 1:
        return Decimal({0: "0", 2: "Infinity", -2: "-Infinity"}[sign])
    if sign < 0:
        power, digits = -power, digits.removesuffix(_ABOVE_DIGITS).translate(_NINES_COMPLEMENT)
    if power < _PLAIN_DIGITS:
        digits = digits.ljust(max(power + 1, 0), "0")
    try:
        return Decimal((int(sign < 0), tuple(map(int, digits)), power + 1 - len(digits)))
    except ArithmeticError:
        raise ValueError(f"the exponent {show(power)} is out of range") from None


def _scalar(
    cls: type, inner: Codec[Any], take: Callable[[Any], Any], build: Callable[[Any], Any]
) -> tuple[type, Codec[Any]]:
    def checked(value: object) -> object:
        expect(value, cls)
        return take(value)

    notation = derived(cls.__name__, inner.notation)
    return cls, converted(notation, inner, checked, build, ordered=True)


SCALARS: Final = dict(
    [
        _scalar(
            datetime,
            fixed_tuple([_BOOL, _INT]),
            _instant,
            lambda instant: _EPOCHS[instant[0]] + instant[1] * _MICROSECOND,
        ),
        _scalar(date, _INT, date.toordinal, date.fromordinal),
        _scalar(time, _STR, _time_of_day, time.fromisoformat),
        _scalar(timedelta, _INT, lambda span: span // _MICROSECOND, lambda n: n * _MICROSECOND),
        _scalar(UUID, _BYTES, lambda uuid: uuid.bytes, lambda data: UUID(bytes=data)),
        _scalar(Decimal, fixed_tuple([_INT, _INT, _STR]), _scientific, _decimal),
    ]
)
