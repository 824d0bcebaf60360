"""Arguments and results, in one form that hashes, prints and survives JSON unchanged."""

from collections.abc import Set
from math import isfinite
from typing import TypeAlias

Value: TypeAlias = "bool | int | float | str | tuple[Value, ...] | None"

_PLAIN = frozenset({bool, int, str, type(None)})
_SHOWN = 12


class HistoryError(ValueError):
    """The history is malformed, so it says nothing about the objects."""


def freeze(value: object) -> Value:
    """Turn lists into tuples, and sets into sorted tuples so that no hash order shows."""
    if value is None or isinstance(value, (int, str)):
        return value
    if isinstance(value, float) and isfinite(value):
        return value
    if not isinstance(value, (tuple, list, Set)):
        raise HistoryError(
            f"cannot record {value!r}: use None, bools, finite numbers, strings, "
            "or sequences and sets of them"
        )
    items = tuple(value if _PLAIN.issuperset(map(type, value)) else map(freeze, value))
    if isinstance(value, (tuple, list)):
        return items
    return tuple(sorted(items, key=repr))


def show(value: Value) -> str:
    """Print a value, leaving out the end of a long one."""
    if not isinstance(value, tuple):
        return repr(value)
    parts = [show(item) for item in value[:_SHOWN]]
    if len(value) > _SHOWN:
        parts.append(f"and {len(value) - _SHOWN} more")
    return f"[{', '.join(parts)}]"
