"""The mark: the last version committed, in a file beside the database.

SQLite silently drops a log from its first bad byte on; the mark shows when that lost something.
It is written after each sync and needs none: it can only be too low.
"""

import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Final

from rla.core.cluster import Store
from rla.transports.storage.failures import Damaged

_MARK: Final = struct.Struct(">QQ")  # the version and its complement, so damage does not raise it
_ONES: Final = (1 << 64) - 1


def packed(version: int) -> bytes:
    return _MARK.pack(version, _ONES - version)


def reaching(mark: Path, stores: Iterable[Store]) -> Iterator[Store]:
    """Gives `stores`, and then raises if none was as new as the mark."""
    newest = 0
    for store in stores:
        newest = max(newest, store.version)
        yield store
    data = mark.read_bytes() if mark.exists() else b""
    marked, check = _MARK.unpack_from(data.ljust(_MARK.size, b"\0"))
    if marked + check == _ONES and newest < marked:
        raise Damaged(f"it has lost writes: it is at {newest}, and was at {marked}")
