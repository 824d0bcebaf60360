"""Whatever goes wrong with a data folder, as a StorageError that names the cause."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Final

import msgspec

from rla.core import ProtocolError, StorageError

_CAUSES: Final = {
    "SQLITE_FULL": "the disk is full",
    "SQLITE_IOERR_WRITE": "a write failed; the disk may be full, or over a quota",
    "SQLITE_IOERR_FSYNC": "a sync to disk failed",
    "SQLITE_IOERR_DIR_FSYNC": "a sync to disk failed",
}


class Damaged(Exception):
    """The folder does not hold what was written to it. The message is the evidence."""


class InUse(Exception):
    """Someone else has locked the folder."""


@contextmanager
def explained(folder: Path, action: str = "write to") -> Iterator[None]:
    subject = f"the data folder {folder}"
    in_use = f"{subject} is in use by another replica, or by a backup"

    def damaged(cause: object) -> StorageError:
        return StorageError(
            f"{subject} is damaged ({cause}): start a replica on an empty folder, and take it in "
            "with `rla member replace`"
        )

    try:
        yield
    except Damaged as error:
        raise damaged(error) from None
    except InUse:
        raise StorageError(in_use) from None
    except OSError as error:
        raise StorageError(f"cannot use {subject}: {error.strerror}") from error
    except sqlite3.Error as error:
        code: str = getattr(error, "sqlite_errorname", "SQLITE_CORRUPT")
        if code.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            raise StorageError(in_use) from error
        if code.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")):
            raise damaged(error) from error
        cause = _CAUSES.get(code, str(error))
        raise StorageError(f"cannot {action} {subject}: {cause} ({code})") from error
    except (ValueError, TypeError, AttributeError, msgspec.DecodeError, ProtocolError) as error:
        raise damaged(f"a row cannot be read: {error}") from error
