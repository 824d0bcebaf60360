"""Values of a type that is known only by its description, from the way that described.py shows
them: text as it is, and all else as JSON."""

import json
import operator
from contextlib import suppress
from functools import reduce
from typing import Any, Final

import msgspec

from rla.core import InvalidValue
from rla.core.codec.codec import show
from rla.core.codec.notation import Term, parse
from rla.core.codec.scalars import SCALARS

_PLAIN: Final[dict[str, Any]] = {
    **{cls.__name__: cls for cls in (bool, int, float, str, bytes, *SCALARS)},
    "...": ...,
    "Any": Any,
}
_CONTAINERS: Final[dict[str, Any]] = {
    cls.__name__: cls for cls in (tuple, list, set, frozenset, dict)
}
_SHOWN_AS_TEXT: Final = "str", "date", "datetime", "time", "UUID", "Decimal"


def python_type(notation: str) -> Any:
    """None if it involves a program's own class, enum or literal, whose rules are not stored."""
    with suppress(InvalidValue, LookupError, TypeError):
        return _annotation(parse(notation))
    return None


def _annotation(term: Term) -> Any:
    parts = tuple(map(_annotation, term.parts))
    if term.head in ("optional", "union"):
        return reduce(operator.or_, (*parts, None) if term.head == "optional" else parts)
    return _CONTAINERS[term.head][parts] if parts else _PLAIN[term.head]


def typed(notation: str, text: str) -> object:
    """For a notation that has a `python_type`."""
    try:
        hook = _from_hex if "bytes" in notation else None
        shown = text if notation in _SHOWN_AS_TEXT else json.loads(text, object_hook=hook)
        return msgspec.convert(shown, python_type(notation), strict=False)
    except json.JSONDecodeError as error:
        raise InvalidValue(f"{show(text)} is not {notation} in JSON: {error}") from None
    except (ValueError, TypeError, RecursionError, msgspec.MsgspecError) as error:
        raise InvalidValue(f"{show(text)} is not a valid {notation}: {error}") from None


def _from_hex(fields: dict[str, Any]) -> object:
    return bytes.fromhex(fields["hex"]) if list(fields) == ["hex"] else fields
