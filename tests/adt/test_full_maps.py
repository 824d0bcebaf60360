"""The limit on an object's size counts live data, and can be recovered from."""

import pytest

from rla.adt import Map
from rla.adt.restoring import restore_object
from rla.core import LimitExceeded, Unavailable
from rla.core.cluster.admin import catalogue
from rla.core.cluster.protocol.sizes import Sizes
from rla.transports.memory.cluster import OpenCluster
from tests.adt.traffic import in_virtual_time, replace_all

BLOB, FITS = b"x" * 1000, 9
SIZES = Sizes(object_bytes=10_000)


@pytest.fixture
def cluster():
    return OpenCluster(sizes=SIZES)


async def filled(client, **options):
    blobs = Map(client, "blobs", int, bytes)
    for key in range(FITS):
        await blobs.set(key, BLOB, **options)
    return blobs


@pytest.mark.parametrize("meanwhile", ["nothing", "restart", "replacement"])
@in_virtual_time
async def test_a_full_map_refuses_only_what_would_make_it_grow(cluster, meanwhile):
    blobs = await filled(client := cluster.client())
    if meanwhile == "replacement":
        await replace_all(cluster, client)
    for address in cluster.addresses if meanwhile == "restart" else ():
        cluster.restart(address)
    with pytest.raises(LimitExceeded) as raised:
        await blobs.set(FITS, BLOB)
    assert not isinstance(raised.value, Unavailable)
    for turn in range(30):
        await blobs.set(turn % FITS, bytes([100 + turn]) * len(BLOB))
    await blobs.delete(0)
    await blobs.set(FITS, BLOB)
    assert set(await blobs.read()) == set(range(1, FITS + 1))


@in_virtual_time
async def test_entries_that_expired_take_no_room(cluster):
    await filled(cluster.client(), ttl=1)
    await cluster.sleep(4)
    assert len(await (await filled(cluster.client())).read()) == FITS


@in_virtual_time
async def test_a_refusal_by_the_replicas_is_not_definite_and_spares_a_delete_beside_it(cluster):
    blobs = await filled(cluster.client())
    await blobs.delete(0)
    await cluster.sleep(6)
    # Each finds room when it reads the map, but together they are too much.
    sets = [cluster.spawn(blobs.set(key, BLOB)) for key in (20, 21, 22)]
    await blobs.delete(1)
    for task in sets:
        with pytest.raises(LimitExceeded) as raised:
            await task
        assert isinstance(raised.value, Unavailable)
    assert await blobs.get(1) is None


@in_virtual_time
async def test_tombstones_that_cannot_be_erased_are_bounded_too(cluster):
    cluster.crash(cluster.addresses[0])
    keys = Map(cluster.client(), "keys", bytes, int)
    with pytest.raises(Unavailable, match="would take more"):
        for number in range(40):
            await keys.set(key := bytes([100 + number]) * 1000, 0)
            await keys.delete(key)
    assert number > 10


def test_a_map_that_is_full_to_the_last_byte_can_be_restored(cluster):
    async def fill_and_save(saved):
        blobs = await filled(client := cluster.client())
        with pytest.raises(LimitExceeded):
            for key in range(100, 200):
                await blobs.set(key, b"")
        await catalogue.back_up(client, saved.append)
        return await blobs.read()

    contents = cluster.run(fill_and_save(saved := []))
    new = OpenCluster(sizes=SIZES)
    new.run(restore_object(client := new.client(), *saved))
    assert new.run(Map(client, "blobs", int, bytes).read()) == contents
