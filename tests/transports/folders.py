"""Data folders for the storage tests, and processes in which to try them under other limits."""

import os
import shutil
import sqlite3
import sys
import traceback
import warnings
from contextlib import closing
from pathlib import Path

import msgspec

from rla.core.cluster import Store
from rla.core.machine.effects import Write
from rla.transports import Storage
from rla.transports.storage import watermark
from rla.transports.storage.layout import DATABASE, WATERMARK
from rla.transports.storage.tables import checksum

FORMAT_1 = Path(__file__).parents[1] / "compatibility" / "format-1" / "data"
NOBODY = 65534


def blob(version, name, size, piece_version=None):
    pieces = ((piece_version or version, bytes([version % 256]) * size),)
    return Store(version, None, (Write(name, "kind", 0, pieces, False),))


def objects(stores):
    return {write.name: write for store in stores for write in store.writes}


def contents(folder):
    with Storage(folder) as storage:
        view, *rest = storage.load()
        return storage.id, view.view, max(s.version for s in [view, *rest]), objects(rest)


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def pragma(folder, name):
    with closing(sqlite3.connect(folder / DATABASE)) as db:
        return db.execute(f"PRAGMA {name}").fetchone()[0]


def as_release_313ab1f(folder):
    """A connection that locks and logs as that release's did."""
    db = sqlite3.connect(folder / DATABASE, timeout=0, isolation_level=None)
    try:
        db.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT")
    except sqlite3.Error:
        db.close()
        raise
    return db


def write_format_1(db, store):
    for name, text, first, ((version, state),), *_ in store.writes:
        piece = msgspec.msgpack.encode([text, version, state])
        row = name, first, piece, checksum(name, first, piece)
        db.execute("INSERT OR REPLACE INTO pieces VALUES (?,?,?,?)", row)


def crashed_format_1(folder, store):
    """The fixture, with `store` in a log that was never merged."""
    live = shutil.copytree(FORMAT_1, folder.with_name("live"))
    with closing(as_release_313ab1f(live)) as db:
        write_format_1(db, store)
        (live / WATERMARK).write_bytes(watermark.packed(store.version))
        return shutil.copytree(live, folder)


def fork():
    with warnings.catch_warnings(action="ignore"):  # that this process has other threads
        return os.fork()


def in_child(work):
    """The exit code of a forked process that does `work`: 0, unless that fails or exits."""
    if pid := fork():
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    try:
        work()
        os._exit(0)
    except BaseException:
        traceback.print_exc(file=sys.__stderr__)
    finally:
        os._exit(1)


def drop_privileges():
    if os.geteuid() == 0:
        os.setgroups([])
        os.setgid(NOBODY)
        os.setuid(NOBODY)
