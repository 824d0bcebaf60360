"""The database's tables, in the current format: a row for the replica, and one for each piece.

A piece's key is its object's number and its position. To find a row by an integer, SQLite reads
no other row's contents, however large. Names are mapped to numbers in memory, as an index on disk
would cost every new name a second page. An object is one range of keys, and so is cheap to delete;
`PRAGMA incremental_vacuum` then gives its pages back to the file system.
"""

import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Final, NamedTuple, TypeAlias

import msgspec

from rla.core.cluster import Store
from rla.core.lattices.encoded import WireState
from rla.core.machine.effects import Write
from rla.transports.storage.failures import Damaged
from rla.transports.wire.views import pack_view, unpack_view

DATA_VERSION: Final = 3
"""Format 3 has the tables of format 2. Its rows may be keys of a `CASMap`, which 2 cannot read."""
APPLICATION: Final = int.from_bytes(b"rla\0")

_POSITIONS: Final = 1 << 24  # in one object; at its size limit it has a few percent of these
_ROWS_AT_ONCE: Final = 64
_KEPT_BYTES: Final = 1 << 15  # of pieces, that one statement may keep in memory
_SPARE_PAGES: Final = 256
_SCHEMA: Final = f"""
    PRAGMA auto_vacuum = INCREMENTAL;
    BEGIN;
    PRAGMA application_id = {APPLICATION};
    PRAGMA user_version = {DATA_VERSION};
    CREATE TABLE replica (
        id TEXT NOT NULL,
        version INTEGER NOT NULL,  -- the folder is at this version, or at its newest piece's
        view BLOB,
        checksum INTEGER NOT NULL
    );
    CREATE TABLE pieces (
        key INTEGER PRIMARY KEY,  -- the object's number * {_POSITIONS} + the piece's position
        name TEXT NOT NULL,
        piece BLOB NOT NULL,  -- MessagePack: [type, version, state, generation]
        checksum INTEGER NOT NULL  -- SQLite itself does not notice a changed byte
    );
"""


class _Piece(NamedTuple):
    type: str
    version: int
    state: WireState
    generation: int = 0  # format 1 has none


_PIECE = msgspec.msgpack.Decoder(_Piece)
_Row: TypeAlias = tuple[str, int, WireState, int]  # the fields of a `_Piece`
_Statement: TypeAlias = tuple[str, Sequence[object]]


def checksum(name: str, number: int, data: bytes) -> int:
    return zlib.crc32(data, zlib.crc32(name.encode(), number & 0xFFFFFFFF))


def create(db: sqlite3.Connection, id: str) -> None:
    """Make the tables of a blank replica, in an empty database."""
    db.executescript(_SCHEMA)
    db.execute("INSERT INTO replica VALUES (?, 0, NULL, ?)", (id, checksum(id, 0, b"")))
    db.execute("COMMIT")


def object_from(name: str, rows: Iterable[tuple[int, bytes, int]]) -> Write:
    """A whole object, from the (position, piece, checksum) of each of its rows, in order."""
    text, pieces, generation = "", [], 0
    for expected, (position, piece, check) in enumerate(rows):
        if position != expected or check != checksum(name, position, piece):
            raise Damaged(f"the object {name!r} fails its checksum")
        text, version, state, generation = _PIECE.decode(piece)
        pieces.append((version, state))
    return Write(name, text, 0, tuple(pieces), False, generation)


def version_of(write: Write) -> int:
    return max([version for version, _ in write.pieces])


class Tables:
    """Reads and writes one database. `write` relies on what a complete `read` has learnt."""

    def __init__(self, db: sqlite3.Connection, id: str, vacuum_pages: int = 1 << 16) -> None:
        """One write gives at most `vacuum_pages` back to the file system."""
        self._db, self._id, self._vacuum_pages = db, id, vacuum_pages
        self.version = 0  # the greatest that was ever stored
        self._view: bytes | None = None
        self._starts: dict[str, int] = {}  # the key of each object's first piece
        self._next_start = 0
        self._has_spare_pages = False

    def read(self) -> Iterator[Store]:
        """The membership, and then each object."""
        row = self._db.execute("SELECT version, view, checksum FROM replica").fetchone()
        version, view, check = row
        if check != checksum(self._id, version, view or b""):
            raise Damaged("the membership fails its checksum")
        yield Store(version, view and unpack_view(view), ())
        starts: dict[str, int] = {}
        start = -_POSITIONS
        rows = self._db.execute("SELECT key, name, piece, checksum FROM pieces ORDER BY key")
        for (start, name), group in groupby(rows, lambda r: (r[0] - r[0] % _POSITIONS, r[1])):
            if starts.setdefault(name, start) != start:
                raise Damaged(f"the object {name!r} is there twice")
            write = object_from(name, [(key - start, *rest) for key, _, *rest in group])
            store = Store(version_of(write), None, (write,))
            version = max(version, store.version)
            yield store
        self.version, self._view = version, view
        self._starts, self._next_start = starts, start + _POSITIONS

    def write(self, stores: Iterable[Store]) -> None:
        """All of `stores`, in one transaction."""
        statements: list[_Statement] = []
        unwritten: dict[str, dict[int, _Row]] = {}  # only the last of each counts
        view_version, has_deletions = None, False
        for store in stores:
            self.version = max(self.version, store.version)
            if store.view:
                self._view, view_version = pack_view(store.view), self.version
            for name, text, first, pieces, shrinks, generation in store.writes:
                rows = unwritten.setdefault(name, {})
                if shrinks:
                    for position in [position for position in rows if position >= first]:
                        del rows[position]
                    statements += self._truncate(name, first + len(pieces))
                    has_deletions = bool(statements)
                for position, (version, state) in enumerate(pieces, first):
                    rows[position] = text, version, state, generation
        # A piece usually carries the folder's version, which spares the replica's row a write.
        has_version = self._insert(unwritten, statements)
        row_version = view_version if has_version else self.version
        if row_version is not None:
            row = row_version, self._view, checksum(self._id, row_version, self._view or b"")
            statements.append(("UPDATE replica SET version = ?, view = ?, checksum = ?", row))
        if len(statements) > 1:  # one statement is a transaction by itself
            statements = [("BEGIN", ()), *statements, ("COMMIT", ())]
        for statement in statements:
            self._db.execute(*statement)
        if self._has_spare_pages or has_deletions:
            self._give_space_back()

    def _give_space_back(self) -> None:
        """Only when it is worth the extra syncs. What is too much for one write follows later."""
        spare = self._db.execute("PRAGMA freelist_count").fetchone()[0]
        self._has_spare_pages = spare > self._vacuum_pages
        if spare >= _SPARE_PAGES:
            self._db.executescript(f"PRAGMA incremental_vacuum({self._vacuum_pages})")
            # The file shrinks only at a checkpoint, which a quiet replica would never reach.
            self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def _truncate(self, name: str, length: int) -> list[_Statement]:
        start = self._starts.get(name) if length else self._starts.pop(name, None)
        if start is None:
            return []
        keys = start + length, start + _POSITIONS
        return [("DELETE FROM pieces WHERE key >= ? AND key < ?", keys)]

    def _insert(self, unwritten: dict[str, dict[int, _Row]], statements: list[_Statement]) -> bool:
        """Adds statements for these rows, and gives whether one of them has the folder's version.

        Many rows go in a statement: after each, this thread must win back the interpreter lock.
        """
        fields: list[object] = []
        size, has_version = 0, False
        for name, rows in unwritten.items():
            if rows and name not in self._starts:
                self._starts[name] = self._next_start
                self._next_start += _POSITIONS
            for position, row in rows.items():
                piece = msgspec.msgpack.encode(row)
                key = self._starts[name] + position
                fields += key, name, piece, checksum(name, position, piece)
                size, has_version = size + len(piece), has_version or row[1] == self.version
                if len(fields) == 4 * _ROWS_AT_ONCE:
                    statements += _inserting(fields, size)
                    fields, size = [], 0
        if fields:
            statements += _inserting(fields, size)
        return has_version


def _inserting(fields: Sequence[object], size: int) -> list[_Statement]:
    """`sqlite3` keeps a statement for each number of rows, and each keeps a copy of the values that
    it was last given. So one that was given much is run again with nulls, which inserts nothing."""
    values = ",".join(["(?,?,?,?)"] * (len(fields) // 4))
    if size <= _KEPT_BYTES:
        return [(f"INSERT OR REPLACE INTO pieces VALUES {values}", fields)]
    sql = f"INSERT OR REPLACE INTO pieces SELECT * FROM (VALUES {values}) WHERE column1 NOTNULL"
    return [(sql, fields), (sql, [None] * len(fields))]
