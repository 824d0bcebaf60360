"""A ttl, as users give it."""

import math
from datetime import timedelta
from typing import Final, TypeAlias

from rla.core import InvalidValue

_LONGEST_SECONDS: Final = 100 * 365 * 86400

Ttl: TypeAlias = float | timedelta


def seconds_in(ttl: Ttl) -> float:
    """What is no ttl at all gives NaN, which lies in no range."""
    if isinstance(ttl, timedelta):
        return ttl.total_seconds()
    return ttl if isinstance(ttl, int | float) else math.nan


def entry_ttl_ms(ttl: Ttl | None) -> int:
    """0 for None."""
    if ttl is None:
        return 0
    if not 0 < (seconds := seconds_in(ttl)) <= _LONGEST_SECONDS:
        raise InvalidValue(
            f"a ttl is a positive number of seconds, a timedelta or None, not {ttl!r}"
        )
    return math.ceil(seconds * 1000)
