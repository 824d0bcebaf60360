"""A replica's data folder: one SQLite database, in which each piece of each object is a row."""

import os
import secrets
import sqlite3
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Final, Self, TypeAlias

import msgspec

from rla.core import ProtocolError, StorageError
from rla.core.cluster import Store
from rla.core.cluster.protocol.effects import Write
from rla.core.encoding.lattices import WireState
from rla.transports.storage.files import publish, sync_folder
from rla.transports.wire.views import pack_view, unpack_view

DATA_VERSION: Final = 1
DATABASE: Final = "replica.sqlite3"
IDENTITY: Final = "replica.id"
"""Written once the database exists, so that a lost or emptied database is noticed."""

MARK: Final = "replica.mark"
"""The last version committed. SQLite silently drops a log from its first bad byte on; this shows
when that lost something. It is written after each sync and needs none: it can only be too low."""

_MARK = struct.Struct(">QQ")  # the version and its complement, so that damage does not raise it
_ROWS_AT_ONCE: Final = 64
_APPLICATION: Final = int.from_bytes(b"rla\0")
_SCHEMA: Final = f"""
    BEGIN;
    PRAGMA application_id = {_APPLICATION};
    PRAGMA user_version = {DATA_VERSION};
    CREATE TABLE replica (id TEXT NOT NULL, version INTEGER NOT NULL, view BLOB, checksum INTEGER);
    CREATE TABLE pieces (
        name TEXT NOT NULL, position INTEGER NOT NULL,
        piece BLOB NOT NULL,  -- MessagePack: [type, version, state]
        checksum INTEGER NOT NULL,  -- SQLite itself does not notice a changed byte
        PRIMARY KEY (name, position)
    ) WITHOUT ROWID;
"""
_PIECE = msgspec.msgpack.Decoder(tuple[str, int, WireState])
_Statement: TypeAlias = tuple[str, Sequence[object]]
_pack = msgspec.msgpack.encode


def _checksum(name: str, number: int, data: bytes) -> int:
    return zlib.crc32(data, zlib.crc32(name.encode(), number & 0xFFFFFFFF))


def _inserts(rows: list[tuple[str, int, bytes]]) -> Iterator[_Statement]:
    """Many rows to a statement: after each, this thread must win back the interpreter's lock."""
    for at in range(0, len(rows), _ROWS_AT_ONCE):
        some = rows[at : at + _ROWS_AT_ONCE]
        values = ",".join(["(?,?,?,?)"] * len(some))
        fields = [field for row in some for field in (*row, _checksum(*row))]
        yield f"INSERT OR REPLACE INTO pieces VALUES {values}", fields


class Storage:
    """A data folder, created if need be and locked until `close`. Its calls block.

    Every failure is a StorageError that names the cause. A replica must stop at the first: after
    a failed write it cannot know what is on its disk.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = Path(folder)
        with self._explained():
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            path, marker = self._folder / DATABASE, self._folder / IDENTITY
            if marker.exists() and not (path.exists() and path.stat().st_size):
                raise self._damaged(f"{DATABASE} is missing or empty")
            self._db = sqlite3.connect(
                path, timeout=0, isolation_level=None, check_same_thread=False
            )
            try:
                self._id = self._open(marker)
                (self._folder / MARK).touch()
                self._mark = (self._folder / MARK).open("r+b", buffering=0)
            except BaseException:
                self._db.close()
                raise

    @property
    def id(self) -> str:
        """The identity of the replica, which was born with this folder."""
        return self._id

    def _open(self, marker: Path) -> str:
        db = self._db
        db.execute("PRAGMA locking_mode = EXCLUSIVE")  # held until we close, or die
        db.execute("BEGIN EXCLUSIVE")
        (application,) = db.execute("PRAGMA application_id").fetchone()
        (version,) = db.execute("PRAGMA user_version").fetchone()
        is_new = not db.execute("SELECT 1 FROM sqlite_master").fetchone()
        db.execute("COMMIT")
        if is_new and marker.exists():
            raise self._damaged(f"{DATABASE} has lost its tables")
        if not is_new and application != _APPLICATION:
            raise self._damaged(f"{DATABASE} is not an rla database")
        if not is_new and version != DATA_VERSION:
            raise StorageError(
                f"the data folder {self._folder} has format {version}, and this release reads "
                f"format {DATA_VERSION}: upgrade rla"
            )
        if is_new:  # before WAL mode, so that the identity is in the main file from the start
            db.executescript(_SCHEMA)
            db.execute("INSERT INTO replica VALUES (?, 0, NULL, NULL)", (secrets.token_hex(8),))
            db.execute("COMMIT")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
        db.execute("PRAGMA fullfsync = ON")  # macOS: a plain fsync stops at the drive's cache
        db.execute(f"PRAGMA journal_size_limit = {8 << 20}")
        if (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise self._damaged(" ".join(verdict.split()))
        id: str = db.execute("SELECT id FROM replica").fetchone()[0]
        if not marker.exists():
            partial = marker.with_name(IDENTITY + ".partial")
            with partial.open("wb") as file:
                file.write(f"{id}\n".encode())
                publish(file, partial, marker)
            sync_folder(self._folder.absolute().parent)
        elif marker.read_bytes().strip() != id.encode():
            raise self._damaged(f"{DATABASE} is not the one that {IDENTITY} names")
        return id

    def load(self) -> Iterator[Store]:
        """All that was stored, to give to `ReplicaState.start`."""
        with self._explained():
            version, view, checksum = self._db.execute(
                "SELECT version, view, checksum FROM replica"
            ).fetchone()
            if view is not None and checksum != _checksum(self._id, version, view):
                raise self._damaged("the membership fails its checksum")
            yield Store(version, view and unpack_view(view), ())
            newest = version
            rows = self._db.execute("SELECT * FROM pieces ORDER BY name, position")
            for name, group in groupby(rows, itemgetter(0)):
                text, pieces = "", []
                for position, (_, _, piece, checksum) in enumerate(group):
                    if checksum != _checksum(name, position, piece):
                        raise self._damaged(f"the object {name!r} fails its checksum")
                    text, version, state = _PIECE.decode(piece)
                    pieces.append((version, state))
                yield Store(version, None, (Write(name, text, 0, tuple(pieces), False),))
                newest = max(newest, version)
            if newest < (marked := self._marked()):
                raise self._damaged(f"it has lost writes: it is at {newest}, and was at {marked}")
            # A killed process can leave a commit in the log that was written but never synced.
            self._db.execute("PRAGMA wal_checkpoint(FULL)")

    def _marked(self) -> int:
        self._mark.seek(0)
        version, check = _MARK.unpack(self._mark.read(_MARK.size).ljust(_MARK.size, b"\0"))
        return int(version) if version + check == (1 << 64) - 1 else 0

    def write(self, stores: Iterable[Store]) -> None:
        """Make all of `stores` durable, in one transaction with one sync."""
        statements: list[_Statement] = []
        rows: dict[tuple[str, int], tuple[str, int, object]] = {}  # only the last of each counts
        newest = 0
        for store in stores:
            newest = store.version
            if store.view:
                view = pack_view(store.view)
                row = newest, view, _checksum(self._id, newest, view)
                statements.append(("UPDATE replica SET version = ?, view = ?, checksum = ?", row))
            for name, text, first, pieces, shrinks in store.writes:
                if shrinks:
                    for position in [at for other, at in rows if other == name and at > first]:
                        del rows[name, position]
                    sql = "DELETE FROM pieces WHERE name = ? AND position >= ?"
                    statements.append((sql, (name, first + len(pieces))))
                for position, (version, state) in enumerate(pieces, first):
                    rows[name, position] = text, version, state
        statements += _inserts([(*key, _pack(piece)) for key, piece in rows.items()])
        if len(statements) > 1:  # one statement is a transaction by itself
            statements = [("BEGIN", ()), *statements, ("COMMIT", ())]
        with self._explained():
            for statement in statements:
                self._db.execute(*statement)
            if newest:
                self._mark.seek(0)
                self._mark.write(_MARK.pack(newest, (1 << 64) - 1 - newest))

    def close(self) -> None:
        """Release the folder."""
        self._db.close()
        self._mark.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _damaged(self, cause: str) -> StorageError:
        return StorageError(
            f"the data folder {self._folder} is damaged ({cause}): start a replica on an empty "
            "folder, and take it in with `rla member replace`"
        )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        folder = f"the data folder {self._folder}"
        try:
            yield
        except OSError as error:
            raise StorageError(f"cannot use {folder}: {error.strerror}") from error
        except sqlite3.Error as error:
            code: str = getattr(error, "sqlite_errorname", "SQLITE_CORRUPT")
            if code.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
                raise StorageError(f"{folder} is in use by another replica") from error
            if code.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")):
                raise self._damaged(str(error)) from error
            cause = _CAUSES.get(code, str(error))
            raise StorageError(f"cannot write to {folder}: {cause} ({code})") from error
        except (ValueError, TypeError, AttributeError, msgspec.DecodeError, ProtocolError) as error:
            raise self._damaged(f"a row cannot be read: {error}") from error


_CAUSES: Final = {
    "SQLITE_FULL": "the disk is full",
    "SQLITE_IOERR_WRITE": "a write failed; the disk may be full, or over a quota",
    "SQLITE_IOERR_FSYNC": "a sync to disk failed",
    "SQLITE_IOERR_DIR_FSYNC": "a sync to disk failed",
}
