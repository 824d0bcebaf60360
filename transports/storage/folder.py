"""A replica's data folder: one SQLite database, in which each piece of each object is a row."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from rla.core import StorageError
from rla.core.cluster import Store
from rla.transports.storage import format1, layout, tables, watermark
from rla.transports.storage.failures import Damaged, explained
from rla.transports.storage.files import make_private, private, publish, sync_folder
from rla.transports.storage.layout import DATABASE, IDENTITY, LOG, WATERMARK
from rla.transports.storage.lock import FolderLock


class Storage:
    """A data folder, created or migrated if need be, and locked until `close`. Its calls block.

    Once loaded, it needs no further file. Every failure is a StorageError that names the cause. A
    replica must stop at the first: after a failed write it cannot know what is on its disk.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = path = Path(folder)
        with explained(path), ExitStack() as stack:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            if (path / IDENTITY).exists() and not layout.has_contents(path / DATABASE):
                raise Damaged(f"{DATABASE} is missing or empty")
            self._lock = stack.enter_context(FolderLock(path / DATABASE, writer=True))
            # SQLite's other files take the database's mode.
            for name in DATABASE, LOG, IDENTITY, WATERMARK:
                make_private(path / name)
            self._db = self._lock.connect()
            self._id = self._open()
            self._watermark = stack.enter_context(open(path / WATERMARK, "r+b", 0, opener=private))
            # SQLite would do this for a new log at the first commit, if it had a descriptor left.
            sync_folder(path)
            self._tables, self._is_loaded = tables.Tables(self._db, self._id), False
            self._opened = stack.pop_all()

    @property
    def id(self) -> str:
        """The identity of the replica, which was born with this folder."""
        return self._id

    def _open(self) -> str:
        db, folder = self._db, self._folder
        version = layout.format_of(db, folder)
        db.execute("PRAGMA synchronous = FULL")
        db.execute("PRAGMA fullfsync = ON")  # macOS: a plain fsync stops at the drive's cache
        db.execute("PRAGMA secure_delete = FAST")  # some builds would rewrite every freed page
        if version is None:  # before WAL mode, so that the id is in the main file from the start
            tables.create(db, secrets.token_hex(8))
        db.execute("PRAGMA journal_mode = WAL")
        db.execute(f"PRAGMA journal_size_limit = {8 << 20}")
        id = layout.checked_id(db, folder)
        if version == 1:
            format1.migrate(db, id, watermark.reaching(folder / WATERMARK, format1.read(db, id)))
            db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        elif version == 2:
            db.execute(f"PRAGMA user_version = {tables.DATA_VERSION}")
        if not (folder / IDENTITY).exists():
            partial = folder / f"{IDENTITY}.partial"
            with open(partial, "wb", opener=private) as file:
                file.write(f"{id}\n".encode())
                publish(file, partial, folder / IDENTITY)
            sync_folder(folder.absolute().parent)
        return id

    def load(self) -> Iterator[Store]:
        """All that was stored, to give to `ReplicaState.start`."""
        self._require_lock()
        with explained(self._folder):
            yield from watermark.reaching(self._folder / WATERMARK, self._tables.read())
            # A killed process can leave a commit in the log that was written but never synced.
            self._db.execute("PRAGMA wal_checkpoint(FULL)")
        self._is_loaded = True

    def write(self, stores: Iterable[Store]) -> None:
        """Make all of `stores` durable, in one transaction with one sync."""
        self._require_lock()
        if not self._is_loaded:
            for _ in self.load():
                pass
        try:
            self._tables.write(stores)
            self._write_watermark()
        except Exception:
            with explained(self._folder):  # not around the write, which it would slow
                raise

    def _write_watermark(self) -> None:
        self._watermark.seek(0)
        self._watermark.write(watermark.packed(self._tables.version))

    def _require_lock(self) -> None:
        if not self._lock.is_held:
            raise StorageError(
                f"the data folder {self._folder} was closed, or opened before this process forked"
            )

    def close(self) -> None:
        """Release the folder."""
        self._opened.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def probe(storage: Storage) -> None:
    """Have the disk of a loaded folder sync a write that changes nothing. A function, since a
    method would be part of the public surface."""
    with explained(storage._folder):
        storage._write_watermark()
        os.fsync(storage._watermark.fileno())
