"""A large object costs a client one copy, and after that only what changes."""

import pytest

from rla.adt import Counter, GrowSet, Map
from rla.core import LimitExceeded
from rla.core.cluster.client.proposal import fetching
from rla.core.cluster.protocol.messages import BatchRequest, BatchResponse
from rla.core.cluster.protocol.sizes import Sizes
from rla.transports import encode
from rla.transports.memory.cluster import OpenCluster
from tests.adt.traffic import erased, in_virtual_time, replace_all, rounds, tap

ENTRIES = {n: f"{n:040}" for n in range(2000)}


def handle(client):
    return Map(client, "m", int, str)


def copies(cluster, traffic, *clients, name="m"):
    """What the clients sent and received in their rounds, in copies of the object."""
    names, replica = {each.name for each in clients}, cluster._replicas["r3:7400"]
    copy = len(encode(BatchResponse(0, "", (replica.state._objects.entries[name].since(0),))))
    theirs = [message for *ends, message in traffic if names.intersection(ends)]
    return (
        sum(len(encode(it)) for it in theirs if isinstance(it, BatchRequest | BatchResponse)) / copy
    )


async def filled(cluster):
    writer = handle(cluster.client())
    await writer.update(ENTRIES)
    await cluster.sleep(6)
    return writer


def is_detour(message):
    return isinstance(message, BatchRequest) and any(ask.census for ask in message.asks)


@pytest.mark.parametrize("replicas", [3, 5])
@pytest.mark.parametrize("call", [lambda m: m.get(1), lambda m: m.set(1, "new")])
def test_a_first_call_fetches_a_map_once_and_later_calls_take_no_more_rounds(call, replicas):
    cluster = OpenCluster(replicas, sizes=Sizes())
    cluster.run(filled(cluster))
    client, traffic = cluster.client(), tap(cluster)
    cluster.run(call(handle(client)))
    cluster.run(cluster.sleep(2))
    assert 1 < copies(cluster, traffic, client) < 1.2
    for _ in range(3):  # each of these goes to every replica
        cluster.run(handle(client).set(2, "newer"))
        cluster.run(cluster.sleep(1.5))
    traffic.clear()
    cluster.run(handle(client).set(3, "newest"))
    assert copies(cluster, traffic, client) < 0.02
    assert rounds(traffic, client) == 2


def test_a_large_set_and_a_large_counter_are_fetched_once_too():
    cluster = OpenCluster(sizes=Sizes(large_bytes=1000, bucket_bytes=1000))
    cluster.run(GrowSet(cluster.client(), "s", str).update(ENTRIES.values()))
    for _ in range(150):
        cluster.run(Counter(adder := cluster.client(), "c").add(1))
        cluster.crash(adder)
    cluster.run(cluster.sleep(6))
    client, traffic = cluster.client(), tap(cluster)
    assert cluster.run(GrowSet(client, "s", str).read()) == set(ENTRIES.values())
    assert copies(cluster, traffic, client, name="s") < 1.1
    traffic.clear()
    assert cluster.run(Counter(client, "c").read()) == 150
    assert copies(cluster, traffic, client, name="c") < 1.4  # its few KB are little beside a round


@in_virtual_time
async def test_a_small_map_is_read_in_one_round(cluster):
    await handle(cluster.client()).update(few := dict(list(ENTRIES.items())[:500]))
    await cluster.sleep(6)
    await (client := cluster.client()).members()
    traffic = tap(cluster)
    assert await handle(client).read() == few
    assert [is_detour(it) for sender, _, it in traffic if sender == client.name].count(True) == 0
    assert len({it.round for *_, it in traffic if isinstance(it, BatchRequest) and it.asks}) == 1


@in_virtual_time
async def test_it_is_still_about_one_copy_beside_writers_and_a_replica_that_is_behind(cluster):
    writer = await filled(cluster)
    cluster.crash("r1:7400")
    await writer.update(late := dict.fromkeys(range(10), "late"))

    async def write(key):
        busy = handle(cluster.client())
        for number in range(10**6):
            await busy.set(key, str(number))

    for key in -1, -2:
        cluster.spawn(write(key))
    await cluster.sleep(0.2)
    cluster.restart("r1:7400")
    client, traffic = cluster.client(), tap(cluster)
    found = await handle(client).read()
    assert {key: found[key] for key in ENTRIES} == ENTRIES | late
    assert copies(cluster, traffic, client) < 1.3


@in_virtual_time
async def test_a_hundred_new_clients_fetch_a_copy_each(cluster):
    await filled(cluster)
    clients, traffic = [cluster.client() for _ in range(100)], tap(cluster)
    assert set(await cluster.gather(*[handle(it).get(1) for it in clients])) == {ENTRIES[1]}
    assert copies(cluster, traffic, *clients) < 110


async def nothing(cluster):
    pass


async def restart_all(cluster):
    for address in cluster.addresses:
        cluster.restart(address)
    await cluster.sleep(3)


@pytest.mark.parametrize("then", [nothing, restart_all])
@pytest.mark.parametrize("deleted", [1, 200])
@in_virtual_time
async def test_keys_that_were_erased_meanwhile_go_without_another_copy(cluster, deleted, then):
    writer, client = await filled(cluster), cluster.client()
    await handle(client).read()
    await cluster.gather(*map(writer.delete, range(deleted)))
    await writer.update(new := {-1: "new", 1999: "changed"})
    await erased(cluster)
    await then(cluster)
    traffic = tap(cluster)
    assert await handle(client).read() == dict(list(ENTRIES.items())[deleted:]) | new
    assert copies(cluster, traffic, client) < 0.15
    await handle(client).set(5000, "and nothing comes back")
    assert 0 not in await handle(cluster.client()).read()


@in_virtual_time
async def test_a_key_that_the_census_misses_goes_all_the_same(cluster, monkeypatch):
    monkeypatch.setattr(fetching, "survivors", lambda state, census: state)
    writer, reader = await filled(cluster), handle(cluster.client())
    await reader.read()
    await writer.delete(0)
    await erased(cluster)
    assert await reader.read() == dict(list(ENTRIES.items())[1:])


async def crash(cluster, source):
    cluster.crash(source)


async def cut_off(cluster, source):
    cluster.partition(source)


async def replace_members(cluster, source):
    await replace_all(cluster, cluster.client())


async def delete(cluster, source):
    await cluster.client().delete("m")


@pytest.mark.parametrize(
    ("trouble", "seconds"), [(crash, 1), (cut_off, 3), (replace_members, 3), (delete, 3)]
)
@in_virtual_time
async def test_a_fetch_ends_whatever_happens_during_its_detour(cluster, trouble, seconds):
    await filled(cluster)
    traffic = tap(cluster, lambda sender, receiver, message: is_detour(message))
    reading, began = cluster.spawn(handle(cluster.client()).read()), cluster.now
    await cluster.sleep(0.05)
    [source] = [receiver for _, receiver, message in traffic if is_detour(message)]
    await trouble(cluster, source)
    assert await reading == ({} if trouble is delete else ENTRIES)
    assert cluster.now - began < seconds


def test_a_new_client_is_told_for_certain_that_a_large_set_is_full():
    cluster = OpenCluster(sizes=Sizes(object_bytes=100_000))
    cluster.run(GrowSet(cluster.client(), "s", str).update(ENTRIES.values()))
    cluster.run(cluster.sleep(6))
    with pytest.raises(LimitExceeded) as refusal:
        cluster.run(GrowSet(cluster.client(), "s", str).add("x" * 20_000))
    assert type(refusal.value) is LimitExceeded
