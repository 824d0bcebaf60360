"""The lock on a data folder, and the connections to SQLite that rely on it.

SQLite's own locks are POSIX locks, which a process loses when it closes any descriptor of the
file. So we lock the database ourselves, with a lock that belongs to one open file, and tell SQLite
to take none. Our lock conflicts with POSIX locks. That keeps out earlier releases and other
programs that use SQLite, which would merge and delete our log even as they refused the format.
"""

import ctypes
import errno
import os
import sqlite3
import struct
import sys
import threading
from pathlib import Path
from typing import Final, Self

from rla.transports.storage.failures import InUse
from rla.transports.storage.files import private

if sys.platform != "win32":
    import fcntl

_F_OFD_SETLK: Final = 37  # Linux's; a Python that was built against old headers lacks the name
_FLOCK: Final = struct.Struct("h62x")  # the type of lock; zeros in all else mean the whole file

_held: set["FolderLock"] = set()
_no_fork = threading.RLock()  # while a descriptor is open that `_held` does not list


class FolderLock:
    """Held until `close`, or until this process dies. A forked child has no share in it.

    A writer excludes everyone, and creates the database file if need be. A reader excludes writers.
    """

    def __init__(self, database: Path, *, writer: bool) -> None:
        self._database = database
        self._connection: sqlite3.Connection | None = None
        with _no_fork:
            mode, opener = ("r+b", private) if writer else ("rb", None)
            self._file = open(database, mode, buffering=0, opener=opener)  # noqa: SIM115
            _held.add(self)
        try:
            _lock(self._file.fileno(), writer=writer)
        except BaseException:
            self.close()
            raise

    @property
    def is_held(self) -> bool:
        return not self._file.closed

    def connect(self) -> sqlite3.Connection:
        """The writer's one connection, which closes with the lock."""
        unlocked = "" if sys.platform == "win32" else "vfs=unix-none"
        self._connection = connect(self._database, unlocked)
        return self._connection

    def close(self) -> None:
        if not self.is_held:
            return
        try:
            if self._connection:
                self._connection.close()
            _unlock(self._file.fileno())  # a child that was forked just now may still have a copy
        finally:
            with _no_fork:
                _held.discard(self)
                self._file.close()

    def _disown(self) -> None:
        self._file.close()
        # To close the connection would merge and delete the log that the parent is writing. With
        # a reference that is never given back, not even the interpreter's exit closes it.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._connection))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def connect(database: Path, options: str = "") -> sqlite3.Connection:
    """A connection that needs no file but the database and its log."""
    uri = f"{database.absolute().as_uri()}?{options}"
    db = sqlite3.connect(uri, timeout=0, isolation_level=None, check_same_thread=False, uri=True)
    db.execute("PRAGMA locking_mode = EXCLUSIVE")  # so the log's index is in our own memory
    db.execute("PRAGMA temp_store = MEMORY")  # and so are statement journals
    return db


def _lock(descriptor: int, *, writer: bool) -> None:
    try:
        if sys.platform == "linux":
            fcntl.fcntl(
                descriptor, _F_OFD_SETLK, _FLOCK.pack(fcntl.F_WRLCK if writer else fcntl.F_RDLCK)
            )
        elif sys.platform != "win32":  # on macOS and the BSDs, flock conflicts with POSIX locks
            fcntl.flock(descriptor, (fcntl.LOCK_EX if writer else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise InUse from error
        raise


def _unlock(descriptor: int) -> None:
    if sys.platform == "linux":
        fcntl.fcntl(descriptor, _F_OFD_SETLK, _FLOCK.pack(fcntl.F_UNLCK))
    elif sys.platform != "win32":
        fcntl.flock(descriptor, fcntl.LOCK_UN)


def _disown_all() -> None:
    while _held:
        _held.pop()._disown()
    _no_fork.release()


if sys.platform != "win32":  # there, SQLite's own lock belongs to one open file
    os.register_at_fork(
        before=_no_fork.acquire, after_in_parent=_no_fork.release, after_in_child=_disown_all
    )
