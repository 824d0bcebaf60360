"""Reading a stopped replica's data folder, of any format, without writing to it."""

import shutil
import sqlite3
import tempfile
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from rla.core import StorageError
from rla.core.cluster import Store
from rla.transports.storage import format1, layout, watermark
from rla.transports.storage.failures import explained
from rla.transports.storage.layout import DATABASE, LOG, WATERMARK
from rla.transports.storage.lock import FolderLock, connect
from rla.transports.storage.tables import Tables


def read_stopped(folder: Path, scratch: Path) -> Generator[Store, None, None]:
    """What `Storage.load` would give. No replica can start on the folder until this is closed.

    If the replica crashed, its database is copied into the folder `scratch` for as long.
    """
    with explained(folder, "read"):
        if not (folder.is_dir() and layout.has_contents(folder / DATABASE)):
            raise StorageError(f"{folder} is not a replica's data folder: it has no {DATABASE}")
        with FolderLock(folder / DATABASE, writer=False), _connected(folder, scratch) as db:
            if (version := layout.format_of(db, folder)) is None:
                yield Store(0, None, ())
                return
            id = layout.checked_id(db, folder)
            stores = format1.read(db, id) if version == 1 else Tables(db, id).read()
            yield from watermark.reaching(folder / WATERMARK, stores)


@contextmanager
def _connected(folder: Path, scratch: Path) -> Iterator[sqlite3.Connection]:
    """SQLite leaves a folder alone only if told that it is immutable, and then ignores the log."""
    if not layout.has_contents(folder / LOG):
        with closing(connect(folder / DATABASE, "mode=ro&immutable=1")) as db:
            yield db
        return
    with tempfile.TemporaryDirectory(".partial", "rla-", scratch) as copy:
        for name in DATABASE, LOG:
            try:
                shutil.copyfile(folder / name, Path(copy, name))
            except OSError as error:
                raise StorageError(
                    f"cannot copy {folder / name} to {scratch}, to read it there: {error.strerror}"
                ) from error
        with closing(connect(Path(copy, DATABASE))) as db:
            yield db
