"""What a replica erases leaves its data folder, while it runs."""

import _sqlite3
import ctypes

import pytest

from rla.adt import Map, Register
from rla.core.cluster import Store
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.machine.effects import Write
from rla.transports import Storage
from rla.transports.memory.cluster import OpenCluster
from rla.transports.storage import tables
from tests.transports.folders import blob, contents, objects

KEYS, VALUE = range(300), "secret" * 1000


def size(folder):
    return sum(path.stat().st_size for path in folder.iterdir())


def registers(client):
    return [Register(client, f"old/{key}", str).write(VALUE) for key in KEYS]


def entries(client, ttl=None):
    return [Map(client, "map", int, str).set(key, VALUE, ttl) for key in KEYS]


CASES = {
    "deleted names": (registers, lambda client: [client.delete(prefix="old/")]),
    "a deleted map": (entries, lambda client: [client.delete("map")]),
    "deleted keys": (entries, lambda client: map(Map(client, "map", int, str).delete, KEYS)),
    "expired keys": (lambda client: entries(client, ttl=5), lambda client: []),
}


@pytest.mark.parametrize("case", CASES)
def test_the_folder_shrinks_by_itself(tmp_path, case):
    cluster, (fill, empty) = OpenCluster(1, sizes=Sizes()), CASES[case]
    client, (replica,) = cluster.client(), cluster.replicas.values()
    with Storage(tmp_path) as storage:
        cluster.run(Register(client, "kept", str).write("kept"))
        cluster.run(cluster.gather(*fill(client)))
        storage.write(filled := list(replica.disk))
        assert size(tmp_path) > len(KEYS) * len(VALUE)
        cluster.run(cluster.gather(*empty(client)))
        cluster.run(cluster.sleep(70))
        for store in replica.disk[len(filled) :]:
            storage.write([store])
        assert size(tmp_path) < 400_000
    stored = {name for name in contents(tmp_path)[-1] if name.isprintable()}
    assert stored == ({"kept", "map"} if "keys" in case else {"kept"})


def test_more_space_than_one_write_gives_back_follows_with_the_next(tmp_path):
    with Storage(tmp_path) as storage:
        storage._tables = tables.Tables(storage._db, storage.id, vacuum_pages=400)
        storage.write([blob(1, "gone", 3_000_000)])
        storage.write([Store(2, None, (Write("gone", "kind", 0, (), True),))])
        assert size(tmp_path) > 1_000_000
        storage.write([blob(3, "other", 1)])
        assert size(tmp_path) < 100_000


def test_sqlite_keeps_no_copy_of_what_was_written(tmp_path):
    """Each number of rows has a statement of its own. Together they were given 12 MB."""
    used = getattr(ctypes.CDLL(getattr(_sqlite3, "__file__", None)), "sqlite3_memory_used", None)
    if not used:
        pytest.skip("this build hides SQLite's functions")
    used.restype = ctypes.c_int64
    with Storage(tmp_path) as storage:
        before = used()
        for rows in range(57, 65):
            storage.write(stores := [blob(rows, f"name-{n}", 25_000) for n in range(rows)])
        assert used() - before < 4_000_000  # its cache of pages takes 2 MB
    assert contents(tmp_path)[-1] == objects(stores)
