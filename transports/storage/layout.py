"""The files in a data folder, and the checks that they are ours and belong together."""

import sqlite3
from pathlib import Path
from typing import Final

from rla.core import StorageError
from rla.transports.storage.failures import Damaged
from rla.transports.storage.tables import APPLICATION, DATA_VERSION

DATABASE: Final = "replica.sqlite3"
LOG: Final = f"{DATABASE}-wal"
WATERMARK: Final = "replica.mark"
IDENTITY: Final = "replica.id"
"""Written once the database exists, so that a lost or emptied database is noticed."""


def has_contents(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def format_of(db: sqlite3.Connection, folder: Path) -> int | None:
    """The database's format, which this release can read, or None if it has no tables yet."""
    if not db.execute("SELECT 1 FROM sqlite_master").fetchone():
        if (folder / IDENTITY).exists():
            raise Damaged(f"{DATABASE} has lost its tables")
        return None
    if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION:
        raise Damaged(f"{DATABASE} is not an rla database")
    version: int = db.execute("PRAGMA user_version").fetchone()[0]
    if not 1 <= version <= DATA_VERSION:
        raise StorageError(
            f"the data folder {folder} has format {version}, and this release reads formats 1 to "
            f"{DATA_VERSION}: upgrade rla"
        )
    return version


def checked_id(db: sqlite3.Connection, folder: Path) -> str:
    """The replica's id, if the database is sound and is the one that this folder began with."""
    if (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
        raise Damaged(" ".join(verdict.split()))
    id: str = db.execute("SELECT id FROM replica").fetchone()[0]
    marker = folder / IDENTITY
    if marker.exists() and marker.read_bytes().strip() != id.encode():
        raise Damaged(f"{DATABASE} is not the one that {IDENTITY} names")
    return id
