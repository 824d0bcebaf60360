"""What a `Map` holds at one key: a write or a tombstone, as bytes whose order is the join.

    stamp, token, 0, value, 0                  a write
    stamp, token, 0, value, ttl in ms, 1       a write that expires
    stamp, token, 1, epoch, 2                  a tombstone, made in that epoch

A stamp is (epoch, number), and the token is unique, so two writes never tie. Stamp and token are
the write's *id*. An expiry is a tombstone with the id of the write that it ends: it is above that
write, and below every later one. The last byte tells the three forms apart without parsing.
"""

from collections.abc import Iterable
from typing import Final

from rla.core.codec.codec import PRIMITIVES, collection
from rla.core.errors import InvalidValue

PRESENT: Final = b""
"""A key that every map has, with this for its cell too, so that an emptied map is not bottom."""

TOKEN_BYTES: Final = 8
_STAMPS: Final = collection(tuple, PRIMITIVES["int"])
_LASTING, _EXPIRING, _TOMBSTONE = b"\0", b"\1", b"\2"
_TTL_BYTES, _EPOCH_BYTES = 8, 4
_RESTORED: Final = b"\1" + PRIMITIVES["int"].write(-1)


def next_id(seen: Iterable[bytes], epoch: int, token: bytes) -> bytes:
    """An id above the cells `seen`, and above every tombstone that was erased before `epoch`."""
    stamps = [_STAMPS.read(cell, 0)[0] for cell in seen]
    epoch, number = max([(epoch, 0), *(stamp[:2] for stamp in stamps)])
    return _STAMPS.write((epoch, number + 1)) + token


def id_of(cell: bytes) -> bytes:
    return cell[: _STAMPS.read(cell, 0)[1] + TOKEN_BYTES]


def contents(value: bytes, ttl_ms: int | None) -> bytes:
    """What follows the id of a write."""
    return b"\0" + value + (ttl_ms.to_bytes(_TTL_BYTES) + _EXPIRING if ttl_ms else _LASTING)


def tombstone(id: bytes, epoch: int) -> bytes:
    return id + b"\1" + epoch.to_bytes(_EPOCH_BYTES) + _TOMBSTONE


def is_write(cell: bytes) -> bool:
    return cell[-1:] in (_LASTING, _EXPIRING)


def count_writes(cells: Iterable[bytes]) -> int:
    forms = b"".join([cell[-1:] for cell in cells])
    return forms.count(_LASTING) + forms.count(_EXPIRING)


def value_of(write: bytes) -> bytes:
    end = -1 - _TTL_BYTES if write.endswith(_EXPIRING) else -1
    return write[len(id_of(write)) + 1 : end]


def ttl_of(cell: bytes) -> float | None:
    """In seconds."""
    return int.from_bytes(cell[-1 - _TTL_BYTES : -1]) / 1000 if cell.endswith(_EXPIRING) else None


def deleted_in(cell: bytes) -> int | None:
    """The epoch of a tombstone."""
    return int.from_bytes(cell[-1 - _EPOCH_BYTES : -1]) if cell.endswith(_TOMBSTONE) else None


def deleted_before(entries: Iterable[tuple[bytes, bytes]], epoch: int) -> list[bytes]:
    """The keys whose cells are tombstones made before an epoch. It is given whole maps."""
    if epoch <= 0:
        return []
    limit, start = epoch.to_bytes(_EPOCH_BYTES), -1 - _EPOCH_BYTES
    return [key for key, cell in entries if cell[-1:] == _TOMBSTONE and cell[start:-1] < limit]


def restored(cell: bytes, epoch: int) -> bytes:
    """A cell from a backup, whose epochs mean nothing here. It goes below all that this cluster has
    written, and keeps its order among other restored cells."""
    if cell == PRESENT:
        return cell
    return _RESTORED + (cell if is_write(cell) else tombstone(id_of(cell), epoch))


def verify(cell: bytes) -> None:
    try:
        stamp, end = _STAMPS.read(cell, 0)
        rest = cell[end + TOKEN_BYTES :]
        least = {_LASTING: 2, _EXPIRING: 2 + _TTL_BYTES, _TOMBSTONE: 2 + _EPOCH_BYTES}[rest[-1:]]
    except (IndexError, KeyError) as error:
        raise InvalidValue("a map's entry is malformed") from error
    if len(stamp) < 2 or len(rest) < least or rest[0] != (not is_write(cell)):
        raise InvalidValue("a map's entry is malformed")
