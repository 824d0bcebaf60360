"""A watcher's next read waits at the replicas, and is a read all the same."""

import pytest

from rla.adt import CASMap, CASRegister, Map, Register
from rla.core.cluster.client.batcher import CACHE_UNIT
from rla.core.cluster.protocol.messages import BatchResponse, Ping, Pong, Watch
from tests.adt.traffic import follow, in_virtual_time, leftovers, replace_all, tap


def entries(client):
    return Map(client, "x", str, int)


def keys(client):
    return CASMap(client, "x", str, int)


KINDS = {  # how to watch, how to write, and where the number is in what the watch gives
    "Map.watch": (
        lambda client: entries(client).watch(),
        lambda client, n: entries(client).set("k", n),
        lambda found: found["k"],
    ),
    "Map.changes": (
        lambda client: entries(client).changes(),
        lambda client, n: entries(client).set("k", n),
        lambda found: found.set["k"],
    ),
    "Register.watch": (
        lambda client: Register(client, "x", int).watch(stale_after=10),
        lambda client, n: Register(client, "x", int).write(n),
        lambda found: found,
    ),
    "CASMap.watch": (
        lambda client: keys(client).watch("k"),
        lambda client, n: keys(client).set("k", n),
        lambda found: found.value,
    ),
    "CASRegister.watch": (
        lambda client: CASRegister(client, "x", int).watch(),
        lambda client, n: CASRegister(client, "x", int).update(lambda _: n),
        lambda found: found,
    ),
}


async def messages_in(cluster, seconds, clients):
    """Of those clients, but for heartbeats."""
    names, traffic = {each.name for each in clients}, tap(cluster)
    await cluster.sleep(seconds)
    theirs = [message for *ends, message in traffic if names.intersection(ends)]
    return sum(not isinstance(message, Ping | Pong) for message in theirs)


def parked_at(cluster):
    watchers = [each.state._watchers for each in cluster._replicas.values() if each.up]
    return [sum(map(len, each.parked.values())) for each in watchers]


@pytest.mark.parametrize("kind", KINDS)
@in_virtual_time
async def test_a_change_costs_each_of_a_hundred_watchers_four_messages(cluster, kind):
    (watch, write, number), writer = KINDS[kind], cluster.client()
    await write(writer, 0)
    clients = [cluster.client() for _ in range(100)]
    seen = [follow(cluster, watch(client)) for client in clients]
    await cluster.sleep(1.3)
    idle = await messages_in(cluster, 2, clients)
    cluster.spawn(write(writer, 1))
    assert await messages_in(cluster, 2, clients) - idle == 400
    assert [list(map(number, each)) for each in seen] == [[0, 1]] * 100


async def stop_a_replica(cluster, client):
    cluster.crash("r1:7400")


async def cut_a_replica_off(cluster, client):
    cluster.partition("r2:7400")


async def restart_all(cluster, client):
    for address in cluster.addresses:
        cluster.restart(address)


async def erase_something(cluster, client):
    await Register(client, "other", int).write(1)
    await client.delete("other")
    await cluster.sleep(40)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "trouble", [stop_a_replica, cut_a_replica_off, restart_all, replace_all, erase_something]
)
@in_virtual_time
async def test_a_watch_is_prompt_after_trouble_and_then_cheap_again(cluster, kind, trouble):
    (watch, write, number), writer, client = KINDS[kind], cluster.client(), cluster.client()
    await write(writer, 0)
    seen = follow(cluster, watch(client))
    await cluster.sleep(0.5)
    await trouble(cluster, writer)
    for n in 1, 2, 3:
        await cluster.sleep(6)
        traffic = tap(cluster)
        await write(writer, n)
        await cluster.sleep(0.15)
        assert number(seen[-1]) == n
    assert sum(isinstance(it, BatchResponse) for _, to, it in traffic if to == client.name) == 2


@pytest.mark.parametrize("removed", ["r1:7400", "r2:7400", "r3:7400"])
@in_virtual_time
async def test_a_read_parked_under_an_earlier_view_does_not_keep_a_hint_back(cluster, removed):
    writer = cluster.client()
    await Register(writer, "x", int).write(0)
    seen = follow(cluster, Register(cluster.client(), "x", int).watch())
    for change in {"add": [cluster.start_replica()]}, {"remove": [removed]}:
        await cluster.sleep(3)
        await writer.reconfigure(**change)
    await cluster.sleep(3)
    await Register(writer, "x", int).write(1)
    await cluster.sleep(0.15)
    assert seen == [0, 1]


@in_virtual_time
async def test_a_late_answer_to_an_abandoned_wait_is_not_given_as_the_next_value(cluster):
    register, client = Register(cluster.client(), "x", int), cluster.client()
    await register.write(0)
    values, network = Register(client, "x", int).watch(), cluster._network
    await anext(values)
    abandoned = cluster.spawn(anext(values))
    await cluster.sleep(0.1)
    network.delays = lambda sender, receiver, message: [0.3 if receiver == client.name else 0.001]
    await register.write(1)
    await register.write(2)
    abandoned.cancel()
    assert await anext(values) == 2


@in_virtual_time
async def test_watchers_of_one_client_share_their_read_and_leave_nothing_behind(cluster):
    writer, client = entries(cluster.client()), cluster.client()
    await writer.set("k", 0)

    async def watch_until(last):
        async for found in entries(client).watch():
            if found["k"] == last:
                return

    done, stuck = [cluster.spawn(watch_until(2)) for _ in range(10)], cluster.spawn(watch_until(9))
    for n in 1, 2:
        await cluster.sleep(0.3)
        traffic = tap(cluster)
        await writer.set("k", n)
    await cluster.gather(*done)
    assert sum(isinstance(it, BatchResponse) for _, to, it in traffic if to == client.name) == 2
    await cluster.sleep(30)
    assert sorted(parked_at(cluster)) == [0, 1, 1]
    stuck.cancel()
    await cluster.sleep(13)
    assert parked_at(cluster) == [0, 0, 0]
    assert not (leftovers(client) or client.state._watches.parked)


@in_virtual_time
async def test_a_parked_read_that_has_grown_stale_wakes_the_clients_other_watchers(cluster):
    writer, client = cluster.client(), cluster.client()
    await keys(writer).set("k", 0)
    await cluster.sleep(6)
    first = follow(cluster, keys(client).watch("k"))
    await cluster.sleep(0.5)
    cluster.crash("r3:7400")  # so that the second watcher reads from other replicas
    await cluster.sleep(2)
    second = follow(cluster, keys(client).watch("k"))
    await cluster.sleep(2)
    cluster.restart("r3:7400")
    await erase_something(cluster, writer)
    cluster.crash("r3:7400")  # so that no hint comes from there
    await keys(writer).set("k", 1)
    await cluster.sleep(0.15)
    assert first[-1].value == second[-1].value == 1


@in_virtual_time
async def test_a_watch_of_a_name_that_was_deleted_and_erased_is_quiet(cluster):
    writer, client = cluster.client(), cluster.client()
    await Register(writer, "x", int).write(1)
    seen = follow(cluster, Register(client, "x", int).watch())
    await cluster.sleep(0.5)
    await writer.delete("x")
    await cluster.sleep(60)
    traffic = tap(cluster)
    await cluster.sleep(5)
    assert not any(isinstance(it, Watch) and it.asks for *_, it in traffic)
    await Register(writer, "x", int).write(2)
    await cluster.sleep(0.05)
    assert seen == [1, None, 2]


@in_virtual_time
async def test_a_map_that_grows_through_parked_reads_counts_for_its_size_in_the_cache(cluster):
    writer, client = entries(cluster.client()), cluster.client()
    await writer.set("k", 0)
    follow(cluster, entries(client).watch())
    await cluster.sleep(0.5)
    await writer.set("k" * 2 * CACHE_UNIT, 1)
    await cluster.sleep(0.5)
    assert client.state._batcher.cache.spent == 3
