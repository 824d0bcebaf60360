"""Data folders of format 1: reading one, and migrating it to the current format.

replica (id, version, view, checksum)       the checksum is NULL until there is a view
pieces (name, position, piece, checksum)    WITHOUT ROWID, keyed by name and position
"""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from itertools import groupby, islice
from operator import itemgetter

from rla.core.cluster import Store
from rla.core.cluster.protocol.messages import Record
from rla.core.machine.effects import Write
from rla.transports.storage import tables
from rla.transports.storage.failures import Damaged
from rla.transports.wire.format1 import upgraded_record
from rla.transports.wire.views import unpack_view


def upgrade_object(stored: Write) -> Write:
    """An object's name, type and pieces as this release keeps them, given those of format 1.

    Every object passes through here, whole and checked, both to be migrated and to be backed up.
    """
    record = Record(stored.name, stored.type, tuple(piece for _, piece in stored.pieces))
    if (upgraded := upgraded_record(record)) is record:
        return stored
    versions = [version for version, _ in stored.pieces][-len(upgraded.pieces) :]
    pieces = tuple(zip(versions, upgraded.pieces, strict=True))
    return stored._replace(type=upgraded.type, pieces=pieces)


def read(db: sqlite3.Connection, id: str) -> Iterator[Store]:
    """The membership, and then each object, under the version that it was stored at."""
    version, view, check = db.execute("SELECT version, view, checksum FROM replica").fetchone()
    if view is not None and check != tables.checksum(id, version, view):
        raise Damaged("the membership fails its checksum")
    yield Store(version, view and unpack_view(view), ())
    rows = db.execute("SELECT name, position, piece, checksum FROM pieces ORDER BY name, position")
    for name, group in groupby(rows, itemgetter(0)):
        stored = tables.object_from(name, [row[1:] for row in group])
        yield Store(tables.version_of(stored), None, (upgrade_object(stored),))


def migrate(db: sqlite3.Connection, id: str, stores: Iterator[Store]) -> None:
    """Replace all of `db` with `stores` in the current format, or else leave it as it is.

    The new database is built in memory, where the replica is about to keep it all anyway. SQLite's
    backup then copies it over the old one in a single transaction. Unlike SQL, that can turn on
    auto_vacuum; unlike a rename, it keeps the file that is locked.
    """
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as new:
        new.execute("PRAGMA temp_store = MEMORY")
        new.execute(f"PRAGMA page_size = {db.execute('PRAGMA page_size').fetchone()[0]}")
        tables.create(new, id)
        writer = tables.Tables(new, id)
        while some := list(islice(stores, 64)):
            writer.write(some)
        new.backup(db)
