"""The data folder: it gives back all that it was given, or else stops and names the cause."""

import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from random import Random

import pytest

from rla.core import StorageError
from rla.core.cluster import Store
from rla.core.machine.effects import Write
from rla.transports import Storage
from rla.transports.storage.layout import DATABASE, IDENTITY, LOG
from rla.transports.storage.tables import DATA_VERSION
from tests.transports.specimens import CHANGING, SET, TEXT, VIEW


def store(version, name, *texts, first=0, shrinks=False):
    pieces = tuple((version, [TEXT(text)]) for text in texts)
    return Store(version, None, (Write(name, SET.text, first, pieces, shrinks),))


HISTORY = [Store(1, VIEW, ()), store(2, "one", "a", "b"), store(3, "two", "c")]


def contents(folder):
    with Storage(folder) as storage:
        return storage.id, list(storage.load())


@pytest.fixture
def folder(tmp_path):
    with Storage(tmp_path / "data") as storage:
        storage.write(HISTORY)
    return tmp_path / "data"


@pytest.fixture
def crashed(tmp_path):
    """A folder as `kill -9` leaves it, with the latest writes only in SQLite's log."""
    with Storage(tmp_path / "live") as storage:
        for each in HISTORY:
            storage.write([each])
        return shutil.copytree(tmp_path / "live", tmp_path / "crashed")


def in_another_process(script, folder, *wrapper):
    prelude = "import sys\nfrom rla.transports import Storage\n"
    command = [*wrapper, sys.executable, "-c", prelude + script, folder]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


def test_what_was_written_is_loaded_under_the_same_identity(folder):
    id, stores = contents(folder)
    assert stores == HISTORY
    assert contents(folder)[0] == id


def test_a_wiped_folder_has_a_new_identity(folder):
    old, _ = contents(folder)
    shutil.rmtree(folder)
    new, stores = contents(folder)
    assert new != old
    assert stores == [Store(0, None, ())]


@pytest.mark.parametrize("together", [True, False])
def test_later_stores_replace_views_and_pieces(folder, together):
    later = [
        store(4, "one", "d", "e", first=1),
        store(5, "one", "f", shrinks=True),
        store(6, "one", "g", first=1),
        Store(7, CHANGING, ()),
    ]
    with Storage(folder) as storage:
        for batch in [later] if together else [[each] for each in later]:
            storage.write(batch)
    view, one, two = contents(folder)[1]
    assert (view, two) == (later[-1], HISTORY[-1])
    assert one.writes[0].pieces == ((5, [TEXT("f")]), (6, [TEXT("g")]))


def test_a_crash_loses_nothing(crashed):
    assert contents(crashed)[1] == HISTORY


def test_only_its_owner_can_read_a_new_folder(folder):
    assert folder.stat().st_mode & 0o077 == 0


def test_a_folder_is_locked_until_it_is_closed(folder):
    with Storage(folder):
        with pytest.raises(StorageError, match="in use by another replica"):
            Storage(folder)
        # After that refusal, as closing any descriptor of a file can drop a POSIX lock.
        assert (
            "in use by another replica" in in_another_process("Storage(sys.argv[1])", folder).stderr
        )
    assert contents(folder)[1] == HISTORY


def test_a_file_is_not_a_folder(folder):
    with pytest.raises(StorageError, match="cannot use the data folder"):
        Storage(folder / IDENTITY)


def test_a_newer_format_is_refused_and_left_alone(folder):
    with closing(sqlite3.connect(folder / DATABASE)) as db:
        db.execute(f"PRAGMA user_version = {DATA_VERSION + 1}")
    before = (folder / DATABASE).read_bytes()
    with pytest.raises(StorageError, match=f"format {DATA_VERSION + 1}.*upgrade"):
        Storage(folder)
    assert (folder / DATABASE).read_bytes() == before


def test_a_full_disk_is_named_and_the_failed_write_leaves_no_trace(folder):
    with Storage(folder) as storage:
        storage._db.execute("PRAGMA max_page_count = 8")
        with pytest.raises(StorageError, match="the disk is full"):
            storage.write([store(4, "small", "x"), store(5, "large", "x" * 100_000)])
    assert contents(folder)[1] == HISTORY


WRITE = """
from rla.core.cluster import Store
from rla.core.machine.effects import Write
storage = Storage(sys.argv[1])
storage.write([Store(4, None, (Write("large", "kind", 0, ((4, bytes(200_000)),), False),))])
"""


def test_a_write_that_the_kernel_refuses_is_named(folder):
    limit = "import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (65536, 65536))"
    assert "the disk may be full" in in_another_process(limit + WRITE, folder).stderr
    assert contents(folder)[1] == HISTORY


FAILING_SYNC = """
#include <errno.h>
#include <sys/stat.h>
int fsync(int fd) { struct stat s; fstat(fd, &s); errno = EIO; return S_ISDIR(s.st_mode) - 1; }
int fdatasync(int fd) { return fsync(fd); }
"""


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and cc")
def test_a_failed_sync_is_named(folder, tmp_path):
    library = tmp_path / "failing_sync.so"
    compile = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", library]
    subprocess.run(compile, input=FAILING_SYNC, text=True, check=True)
    result = in_another_process(WRITE, folder, "env", f"LD_PRELOAD={library}")
    assert "StorageError: cannot write" in result.stderr
    assert "a sync to disk failed" in result.stderr


def flip(path, at, mask=0xFF):
    data = bytearray(path.read_bytes())
    data[at] ^= mask
    path.write_bytes(data)


def execute(path, sql):
    with closing(sqlite3.connect(path)) as db:
        db.executescript(sql)


def swap_for_another_replicas(path):
    Storage(path.parent / "other").close()
    shutil.copy(path.parent / "other" / DATABASE, path)


def swap_for_another_programs(path):
    path.unlink()
    execute(path, "CREATE TABLE notes (text)")


DAMAGE = {
    "missing": os.unlink,
    "emptied": lambda path: os.truncate(path, 0),
    "cut to one byte": lambda path: os.truncate(path, 1),
    "cut to a page": lambda path: os.truncate(path, 4096),
    "cut within a page": lambda path: os.truncate(path, path.stat().st_size - 20),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "overwritten": lambda path: path.write_bytes(Random(0).randbytes(8192)),
    "a flipped value": lambda path: flip(path, path.read_bytes().index(TEXT("c"))),
    "a flipped address": lambda path: flip(path, path.read_bytes().index(b"r2:1"), 1),
    "a dropped table": lambda path: execute(path, "DROP TABLE pieces"),
    "a lost identity": lambda path: execute(path, "DELETE FROM replica"),
    "a lost piece": lambda path: execute(path, "DELETE FROM pieces WHERE key = 0"),
    "another replica's": swap_for_another_replicas,
    "another program's": swap_for_another_programs,
}


@pytest.mark.parametrize("case", DAMAGE)
def test_a_damaged_database_is_refused_every_time(folder, case):
    DAMAGE[case](folder / DATABASE)
    for _ in range(2):  # a supervisor restarts it
        with pytest.raises(StorageError, match=r"is damaged .*rla member replace"):
            contents(folder)


LOG_DAMAGE = {
    "missing": os.unlink,
    "emptied": lambda path: os.truncate(path, 0),
    "truncated": lambda path: os.truncate(path, path.stat().st_size - 100),
    "a flipped byte": lambda path: flip(path, path.stat().st_size // 2),
}


@pytest.mark.parametrize("case", LOG_DAMAGE)
def test_a_damaged_log_is_refused_every_time(crashed, case):
    LOG_DAMAGE[case](crashed / LOG)
    for _ in range(2):
        with pytest.raises(StorageError, match="is damaged"):
            contents(crashed)


def test_no_flipped_bit_changes_what_is_loaded(folder):
    path, expected, random = folder / DATABASE, contents(folder), Random(0)
    intact, refused = path.read_bytes(), 0
    for at in [at for at, byte in enumerate(intact) if byte]:
        path.write_bytes(intact)
        flip(path, at, 1 << random.randrange(8))
        try:
            assert contents(folder) == expected, f"byte {at}"
        except StorageError:
            refused += 1
    assert refused > 100
