"""The names of objects and of nodes."""

import re
from typing import Final

from rla.core.codec import limits
from rla.core.errors import InvalidValue, LimitExceeded

INTERNAL: Final = "\x01"
"""The first character of the names and types that are the cluster's own. No user's has it."""

LINEAGE: Final = INTERNAL + "lineage"
POSITIONS: Final = INTERNAL + "positions"
"""A replica stores its own records under these two names. They are no objects, and never sent."""

UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def check_name(name: str) -> None:
    if type(name) is not str or not name or UNPRINTABLE.search(name):
        raise InvalidValue(f"a name is text, not empty and with no control characters: {name!r}")
    if len(name.encode()) > limits.NAME_BYTES:
        raise LimitExceeded(f"the name {name[:40]!r}... is longer than {limits.NAME_BYTES} bytes")
