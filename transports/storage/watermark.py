"""The watermark: the last version committed, in a file beside the database.

SQLite silently drops a log from its first bad byte on; the watermark shows when that lost
something. It is written after each sync and needs none: it can only be too low.
"""

import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Final

from rla.core.cluster import Store
from rla.transports.storage.failures import Damaged

_WATERMARK: Final = struct.Struct(
    ">QQ"
)  # the version and its complement, so damage does not raise it
_ONES: Final = (1 << 64) - 1


def packed(version: int) -> bytes:
    return _WATERMARK.pack(version, _ONES - version)


def reaching(watermark: Path, stores: Iterable[Store]) -> Iterator[Store]:
    """Gives `stores`, and then raises if none was as new as the watermark."""
    newest = 0
    for store in stores:
        newest = max(newest, store.version)
        yield store
    data = watermark.read_bytes() if watermark.exists() else b""
    reached, check = _WATERMARK.unpack_from(data.ljust(_WATERMARK.size, b"\0"))
    if reached + check == _ONES and newest < reached:
        raise Damaged(f"it has lost writes: it is at {newest}, and was at {reached}")
