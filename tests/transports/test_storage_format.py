"""What the present format costs and allows, and how format 1 becomes it."""

import os
import resource
import shutil
import signal
import sys
from contextlib import closing
from pathlib import Path

import pytest

from rla.core import StorageError
from rla.core.cluster import Store
from rla.core.machine.effects import Write
from rla.transports import Storage
from rla.transports.storage import format1, watermark
from rla.transports.storage.layout import DATABASE, IDENTITY, LOG, WATERMARK
from rla.transports.storage.stopped import read_stopped
from rla.transports.storage.tables import DATA_VERSION
from tests.transports.folders import (
    FORMAT_1,
    as_release_313ab1f,
    blob,
    contents,
    crashed_format_1,
    in_child,
    objects,
    pragma,
    write_format_1,
)

LATE = blob(1000, "late", 30_000)


def bytes_read():
    return int(Path("/proc/thread-self/io").read_text().split()[1])


@pytest.mark.skipif(sys.platform != "linux", reason="needs a count of the bytes read")
def test_small_writes_read_no_large_value(tmp_path):
    with Storage(tmp_path) as storage:
        storage.write([blob(1, f"{n}-large", 4_000_000) for n in range(2)])
        storage.write([blob(2, f"{n % 2}-{n}", 64) for n in range(20)])
        before = bytes_read()
        for n in range(20):
            storage.write([blob(3 + n, f"{n % 2}-{n}", 64)])
        assert bytes_read() - before < 100_000


def test_a_small_overwrite_takes_one_page(tmp_path):
    with Storage(tmp_path) as storage:
        storage.write([blob(1, f"name-{n}", 64) for n in range(1000)])
        before = (tmp_path / LOG).stat().st_size
        for n in range(2, 22):
            storage.write([blob(n, f"name-{n * 37}", 64)])
        assert ((tmp_path / LOG).stat().st_size - before) // 4096 == 20


def test_new_names_take_no_more_pages_than_in_format_1(tmp_path):
    stores = [blob(1000 + n, f"name-{n * 7919 % 200}", 64) for n in range(200)]
    old, new = (shutil.copytree(FORMAT_1, tmp_path / name) for name in ("old", "new"))
    with closing(as_release_313ab1f(old)) as db, Storage(new) as storage:
        for store in stores:
            write_format_1(db, store)
            storage.write([store])
        assert (new / LOG).stat().st_size <= (old / LOG).stat().st_size


@pytest.mark.parametrize("migrated", [False, True])
def test_the_space_of_a_deleted_object_is_given_back(tmp_path, migrated):
    folder = shutil.copytree(FORMAT_1, tmp_path / "data") if migrated else tmp_path
    with Storage(folder) as storage:
        storage.write([blob(1000, "gone", 2_000_000), blob(1001, "kept", 10_000)])
    with Storage(folder) as storage:
        deletion = Store(1003, None, (Write("gone", "kind", 0, (), True),))
        storage.write([blob(1002, "gone", 1), deletion])
    assert (folder / DATABASE).stat().st_size < 100_000
    *_, version, stored = contents(folder)
    assert version == 1003 and "gone" not in stored and "kept" in stored


def test_the_file_shrinks_with_no_further_write_and_while_it_is_open(tmp_path):
    with Storage(tmp_path) as storage:
        for version in 1, 2:
            storage.write([blob(version, f"gone-{version}", 3_000_000)])
        assert (tmp_path / DATABASE).stat().st_size > 3_000_000
        gone = tuple(Write(f"gone-{version}", "kind", 0, (), True) for version in (1, 2))
        storage.write([Store(3, None, gone)])
        assert (tmp_path / DATABASE).stat().st_size < 100_000


@pytest.mark.parametrize(
    ("later", "version"),
    [
        (blob(5, "b", 1), 5),
        (blob(5, "a", 1, piece_version=2), 5),
        (blob(6, "a", 1, piece_version=2), 6),
        (blob(6, "b", 1, piece_version=2), 6),
        (blob(4, "a", 1), 5),
        (Store(6, None, ()), 6),
    ],
)
@pytest.mark.parametrize("reopened", [False, True])
def test_neither_the_version_nor_the_mark_goes_back(tmp_path, later, version, reopened):
    for batch in [[blob(5, "a", 9)], [later]] if reopened else [[blob(5, "a", 9), later]]:
        with Storage(tmp_path) as storage:
            storage.write(batch)
    assert contents(tmp_path)[2:] == (version, objects([blob(5, "a", 9), later]))
    assert (tmp_path / WATERMARK).read_bytes() == watermark.packed(version)


@pytest.fixture
def old(tmp_path):
    return crashed_format_1(tmp_path / "old", LATE)


@pytest.fixture
def expected(old, tmp_path):
    view, *rest = read_stopped(old, tmp_path)
    assert objects(rest)["late"] == LATE.writes[0] and len(rest) > 12
    return (FORMAT_1 / IDENTITY).read_text().strip(), view.view, LATE.version, objects(rest)


def test_format_1_migrates_with_all_that_it_had(old, expected):
    assert contents(old) == expected
    assert pragma(old, "user_version") == DATA_VERSION
    assert (old / WATERMARK).read_bytes() == watermark.packed(LATE.version)
    assert contents(old) == expected


def test_every_object_passes_through_the_upgrade_once(old, expected, tmp_path, monkeypatch):
    def upgrade(stored):
        return stored._replace(type=stored.type + "!", pieces=((1, b""),))

    monkeypatch.setattr(format1, "upgrade_object", upgrade)
    upgraded = {name: upgrade(write) for name, write in expected[-1].items()}
    assert objects(read_stopped(old, tmp_path)) == upgraded
    assert contents(old) == contents(old) == (*expected[:-1], upgraded)


@pytest.mark.parametrize("damage", ["lost writes", "checksum"])
def test_a_migration_hides_no_damage(old, damage):
    if damage == "lost writes":
        (old / LOG).unlink()
    else:
        with closing(as_release_313ab1f(old)) as db:
            db.execute("UPDATE pieces SET checksum = 0 WHERE name = 'set'")
    for _ in range(2):
        with pytest.raises(StorageError, match=f"is damaged .*{damage}"):
            contents(old)
    assert pragma(old, "user_version") == 1


@pytest.mark.parametrize("killed", [False, True], ids=["disk full", "killed"])
def test_a_migration_that_is_cut_short_loses_nothing(old, expected, tmp_path, killed):
    def migrate():  # the first write past the limit fails, or ends the process
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL if killed else signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
        try:
            Storage(folder).close()
        except StorageError as error:
            os._exit(6 if "the disk may be full" in str(error) else 1)

    codes = set()
    for limit in range(1000, 120_000, 9000):
        folder = shutil.copytree(old, tmp_path / str(limit))
        codes.add(in_child(migrate))
        assert contents(folder) == expected
    assert codes == {0, -signal.SIGXFSZ if killed else 6}
