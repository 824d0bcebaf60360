"""What an older backup does to names and keys that were deleted since, in virtual time."""

import pytest

from rla.adt import GrowSet, Map, Register
from rla.core.cluster.admin import catalogue
from rla.core.cluster.protocol.calls import Poll
from rla.transports.memory import Cluster
from rla.transports.storage.backup import reading, writing


@pytest.fixture
def cluster():
    return Cluster()


def back_up(cluster, path):
    with writing(path) as append:
        client = cluster.client()
        cluster.run(catalogue.scan(client, "", lambda record: append([record]), contents=True))
    return path


def restore(cluster, path):
    client = cluster.client()
    with reading(path) as backup:
        for record in backup:
            cluster.run(catalogue.load(client, record))


def reclaim(cluster):
    cluster.run(cluster.sleep(90))
    statuses = cluster.run(cluster.client().submit(Poll(cluster.addresses)))
    assert [status.tombstones for status in statuses.values()] == [0, 0, 0]


@pytest.mark.parametrize("erased", [False, True])
def test_deleted_names_come_back(cluster, tmp_path, erased):
    client = cluster.client()
    register, elements = Register(client, "register", int), GrowSet(client, "set", int)
    entries = Map(client, "map", str, int)
    cluster.run(cluster.gather(register.write(1), elements.add(1), entries.set("key", 1)))
    backup = back_up(cluster, tmp_path / "backup")
    cluster.run(cluster.gather(*map(client.delete, ["register", "set", "map"])))
    cluster.run(elements.add(2))
    if erased:
        reclaim(cluster)
    restore(cluster, backup)
    found = cluster.run(cluster.gather(register.read(), elements.read(), entries.read()))
    assert found == [1, {1, 2}, {"key": 1}]


def test_a_live_map_keeps_its_keys_and_its_tombstones(cluster, tmp_path):
    entries = Map(cluster.client(), "map", str, int)
    cluster.run(entries.update({"erased": 1, "deleted": 1, "changed": 1, "again": 1}))
    cluster.run(entries.delete("again"))
    backup = back_up(cluster, tmp_path / "backup")
    cluster.run(entries.delete("erased"))
    reclaim(cluster)
    cluster.run(entries.update({"changed": 2, "again": 2}))
    cluster.run(entries.delete("deleted"))
    restore(cluster, backup)
    assert cluster.run(entries.read()) == {"erased": 1, "changed": 2, "again": 2}


@pytest.mark.parametrize("order", [1, -1])
def test_of_two_backups_the_later_write_or_deletion_of_a_key_stays(cluster, tmp_path, order):
    entries, new = Map(cluster.client(), "map", str, int), Cluster(seed=1)
    cluster.run(entries.update({"deleted": 1, "changed": 1}))
    backups = [back_up(cluster, tmp_path / "earlier")]
    cluster.run(cluster.gather(entries.delete("deleted"), entries.set("changed", 2)))
    backups.append(back_up(cluster, tmp_path / "later"))
    for backup in backups[::order]:
        restore(new, backup)
    assert new.run(Map(new.client(), "map", str, int).read()) == {"changed": 2}
    reclaim(new)


def test_a_restored_ttl_starts_afresh(cluster, tmp_path):
    cluster.run(Map(cluster.client(), "map", str, int).set("key", 1, ttl=20))
    cluster.run(cluster.sleep(18))
    restore(new := Cluster(seed=1), back_up(cluster, tmp_path / "backup"))
    for seconds, expected in (19, 1), (4, None):
        new.run(new.sleep(seconds))
        assert new.run(Map(new.client(), "map", str, int).get("key")) == expected


@pytest.mark.parametrize(("restarted", "expected"), [(2, None), (3, 1)])
def test_a_ttl_starts_afresh_only_if_every_replica_restarts(cluster, restarted, expected):
    entries = Map(cluster.client(), "map", str, int)
    cluster.run(entries.set("key", 1, ttl=30))
    cluster.run(cluster.sleep(15))
    for address in cluster.addresses[:restarted]:
        cluster.restart(address)
    cluster.run(cluster.sleep(10))
    cluster.crash(cluster.addresses[-1])
    cluster.run(cluster.sleep(8))
    assert cluster.run(entries.get("key")) == expected
