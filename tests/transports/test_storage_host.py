"""A data folder on a real host: few descriptors, other users, and a program around the replica."""

import errno
import fcntl
import os
import resource
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing, suppress
from pathlib import Path

import pytest

from rla.core import StorageError
from rla.transports import Storage
from rla.transports.storage import format1
from rla.transports.storage.backup import stored_in, writing
from rla.transports.storage.layout import DATABASE, LOG
from tests.transports.folders import (
    FORMAT_1,
    as_release_313ab1f,
    blob,
    contents,
    crashed_format_1,
    drop_privileges,
    files,
    fork,
    in_child,
    objects,
)


@pytest.fixture
def public():
    """A folder that every user can reach, which pytest's own are not."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        yield Path(folder)


def use_up_descriptors():
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
    with suppress(OSError):
        while True:
            os.open(os.devnull, os.O_RDONLY)


def test_writes_and_checkpoints_need_no_descriptor(tmp_path):
    batches = [[blob(v, f"name-{n}", 500 * v) for n in range(200)] for v in range(1, 10)]

    def write():
        with Storage(tmp_path) as storage:
            list(storage.load())
            use_up_descriptors()
            for batch in batches:
                storage.write(batch)
            assert (tmp_path / DATABASE).stat().st_size > 100_000  # so there was a checkpoint

    assert in_child(write) == 0
    assert contents(tmp_path)[-1] == objects(batches[-1])


def test_a_migration_needs_no_temporary_file(tmp_path):
    folder = crashed_format_1(tmp_path / "old", large := blob(1000, "large", 4_000_000))
    migrate = format1.migrate

    def with_no_descriptor_left(db, id, stores):
        stores = list(stores)  # which reads the watermark
        use_up_descriptors()
        migrate(db, id, iter(stores))
        os._exit(7)

    def start():
        format1.migrate = with_no_descriptor_left
        Storage(folder)

    assert in_child(start) == 7
    assert contents(folder)[-1]["large"] == large.writes[0]


LOCKS = """
import sqlite3, sys
db = sqlite3.connect(sys.argv[1], timeout=0)
db.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE")
"""


def is_refused(folder):
    """To this release, and to another process that locks as release 313ab1f does."""
    with pytest.raises(StorageError, match="in use"):
        Storage(folder)
    command = [sys.executable, "-c", LOCKS, folder / DATABASE]
    return b"database is locked" in subprocess.run(command, capture_output=True, timeout=60).stderr


def test_the_lock_outlasts_the_programs_own_use_of_the_files(tmp_path):
    with Storage(tmp_path) as storage:
        storage.write([blob(1, "a", 1)])
        assert LOG in files(tmp_path)
        with pytest.raises(sqlite3.OperationalError, match="locked"):
            as_release_313ab1f(tmp_path)
        assert is_refused(tmp_path)


def test_an_earlier_release_keeps_us_out(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "data")

    def both():
        for use in Storage, lambda folder: list(stored_in(folder, tmp_path)):
            with pytest.raises(StorageError, match="in use"):
                use(folder)

    with closing(as_release_313ab1f(folder)):
        assert in_child(both) == 0


def test_no_replica_starts_during_a_backup(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "data")
    with closing(stored_in(folder, tmp_path)) as records:
        next(records)
        assert is_refused(folder)


@pytest.mark.parametrize("dies", [False, True])
def test_a_forked_child_does_not_keep_the_lock(tmp_path, dies):
    (started, has_started), (end, may_end) = os.pipe(), os.pipe()

    def parent():
        storage = Storage(tmp_path)
        if not fork():
            os.close(may_end)
            os.write(has_started, b".")
            os.read(end, 1)
            os._exit(0)
        os.read(started, 1)
        if not dies:
            storage.close()
            Storage(tmp_path)
        os._exit(0)

    try:
        assert in_child(parent) == 0
        assert contents(tmp_path)[2] == 0
    finally:
        for descriptor in started, has_started, end, may_end:
            os.close(descriptor)


FORKS = """
import os, sys
from rla.core.cluster import Store
from rla.transports import Storage
with Storage(sys.argv[1]) as storage:
    storage.write([Store(1, None, ())])
    if not os.fork():
        sys.exit()
    os.wait()
    storage.write([Store(2, None, ())])
    os._exit(0)
"""


def test_a_forked_child_that_exits_leaves_the_log_alone(tmp_path):
    subprocess.run([sys.executable, "-c", FORKS, tmp_path], check=True, timeout=60)
    assert contents(tmp_path)[2] == 2


def test_what_is_meant_for_a_closed_stream_reaches_no_file(tmp_path):
    def write():
        os.closerange(0, 3)
        with Storage(tmp_path) as storage:
            storage.write([blob(1, "a", 1)])
            for descriptor in range(3):
                with suppress(OSError):
                    os.write(descriptor, b"a stray line")

    assert in_child(write) == 0
    assert not any(b"stray" in data for data in files(tmp_path).values())


@pytest.mark.parametrize("earlier", [False, True])
def test_only_their_owner_can_read_the_files_in_an_existing_folder(tmp_path, earlier):
    folder = crashed_format_1(tmp_path / "old", blob(1000, "a", 1)) if earlier else tmp_path
    for path in folder.iterdir():
        path.chmod(0o644)
    with Storage(folder) as storage:
        storage.write([blob(1001, "a", 1)])
        assert [path.stat().st_mode & 0o777 for path in folder.iterdir()] == [0o600] * 4


def test_the_first_start_and_a_backup_need_not_list_the_parent(public):
    def start():
        drop_privileges()
        (public / "parent" / "data").mkdir(parents=True)
        (public / "parent").chmod(0o311)  # what 0711 is to all but its owner
        Storage(public / "parent" / "data").close()
        with writing(public / "parent" / "backup"):
            pass

    assert in_child(start) == 0


@pytest.mark.parametrize("crashed", [False, True])
@pytest.mark.parametrize("format", [1, 2])
@pytest.mark.parametrize("writable", [False, True])
def test_a_backup_of_a_folder_changes_nothing_in_it(public, format, crashed, writable):
    source = crashed_format_1(public / "source", late := blob(1000, "late", 1))
    if format == 1 and not crashed:
        as_release_313ab1f(source).close()
    if format == 2:
        with Storage(source) as storage:
            storage.write([late := blob(1001, "late", 2)])
            source = shutil.copytree(source, public / "copy") if crashed else source
    for path in [*source.iterdir(), source]:
        path.chmod(0o777 if writable else 0o555)
    before = files(source), source.stat().st_mtime_ns, set(public.iterdir())
    assert (LOG in before[0]) == crashed

    def back_up():
        drop_privileges()
        saved = {record.name: record.pieces for record in stored_in(source, public)}
        assert len(saved) == 13 and saved["late"] == (late.writes[0].pieces[0][1],)

    assert in_child(back_up) == 0
    assert (files(source), source.stat().st_mtime_ns, set(public.iterdir())) == before


def test_a_backup_of_a_folder_notices_a_lost_log(tmp_path):
    folder = crashed_format_1(tmp_path / "old", blob(1000, "late", 1))
    (folder / LOG).write_bytes(b"")
    with pytest.raises(StorageError, match="lost writes"):
        list(stored_in(folder, tmp_path))


@pytest.mark.parametrize("failure", [None, errno.ENOTSUP, errno.EIO])
def test_a_file_is_published_with_a_full_sync_where_there_is_one(tmp_path, monkeypatch, failure):
    calls = []

    def control(descriptor, command):
        calls.append(command)
        if failure:
            raise OSError(failure, os.strerror(failure))

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append("plain"))
    with suppress(StorageError), writing(tmp_path / "backup"):
        pass
    assert calls == {None: [51, 51], errno.ENOTSUP: [51, "plain"] * 2, errno.EIO: [51]}[failure]
    assert (tmp_path / "backup").exists() == (failure != errno.EIO)
