import pytest

from rla.adt import Map
from tests.adt.traffic import erased, follow, in_virtual_time, replace_all


def opened(client):
    return Map(client, "m", str, int)


async def read_at(cluster, time):
    """By a client that is connected only for that."""
    await cluster.sleep(time - cluster.now)
    found = await opened(client := cluster.client()).read()
    cluster.crash(client)
    return found


async def nothing(cluster):
    pass


async def restart_one(cluster):
    cluster.restart("r1:7400")


async def restart_one_and_lose_another(cluster):
    cluster.restart("r1:7400")
    cluster.crash("r2:7400")


async def restart_each_in_turn(cluster):
    for address in cluster.addresses:
        cluster.restart(address)
        await cluster.sleep(2.5)


async def reconfigure(cluster):
    await replace_all(cluster, client := cluster.client())
    cluster.crash(client)


@pytest.mark.parametrize(
    "event", [nothing, restart_one, restart_one_and_lose_another, restart_each_in_turn, reconfigure]
)
@in_virtual_time
async def test_an_entry_goes_after_its_ttl_and_within_three_seconds(cluster, event):
    client = cluster.client()
    await opened(client).set("lasting", 0)
    began = cluster.now
    await opened(client).set("k", 1, ttl=15)
    cluster.crash(client)
    await cluster.sleep(5)
    await event(cluster)
    assert await read_at(cluster, began + 14.95) == {"lasting": 0, "k": 1}
    assert await read_at(cluster, began + 17.95) == {"lasting": 0}


@in_virtual_time
async def test_setting_an_entry_again_replaces_its_ttl(cluster):
    map = opened(cluster.client())
    for key in ("renewed", "kept", "shortened"):
        await map.set(key, 1, ttl=60 if key == "shortened" else 2)
    await cluster.sleep(1.5)
    await map.set("renewed", 1, ttl=5)
    await map.set("kept", 1)
    await map.set("shortened", 1, ttl=0.001)
    assert set(await read_at(cluster, 6.4)) == {"renewed", "kept"}
    assert set(await read_at(cluster, 9.5)) == {"kept"}


@in_virtual_time
async def test_a_replica_that_missed_a_renewal_does_not_expire_it(cluster):
    map = opened(cluster.client())
    await map.set("k", 1, ttl=2)
    await cluster.sleep(1)
    cluster.partition("r3:7400")
    await map.set("k", 2)
    await cluster.sleep(3)
    cluster.heal()
    cluster.crash("r1:7400")
    assert await read_at(cluster, 8) == {"k": 2}


@in_virtual_time
async def test_a_ttl_does_not_outlive_its_map(cluster):
    map = opened(client := cluster.client())
    await map.set("k", 1, ttl=1)
    await client.delete("m")
    await map.set("k", 2)
    assert await read_at(cluster, 5) == {"k": 2}


@in_virtual_time
async def test_a_watcher_sees_an_expiry_and_nothing_of_its_erasure(cluster):
    await opened(cluster.client()).set("k", 1, ttl=1)
    seen = follow(cluster, opened(cluster.client()).changes())
    await erased(cluster)
    await cluster.sleep(3)
    assert [(each.set, each.deleted) for each in seen] == [({"k": 1}, set()), ({}, {"k"})]
