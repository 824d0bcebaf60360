import pytest

from rla.adt import Election
from rla.core import InvalidValue, Unavailable
from tests.adt.traffic import follow, in_virtual_time, rounds, tap


def opened(client):
    return Election(client, "e", str, ttl=2)


async def lead(client, value):
    async with opened(client).campaign(value) as held:
        await held.wait_lost()


@in_virtual_time
async def test_the_leaders_value_is_published_until_it_resigns(cluster):
    observer = opened(cluster.client())
    seen = follow(cluster, observer.watch())
    assert await observer.leader() is None
    async with opened(cluster.client()).campaign("a"):
        await cluster.sleep(5)
        assert await observer.leader() == "a"
    assert await observer.leader() is None
    await cluster.sleep(0.1)
    assert seen == [None, "a", None]


@in_virtual_time
async def test_a_watcher_sees_a_leader_die_and_then_waits_quietly(cluster):
    leader, watcher = cluster.client(), cluster.client()
    task = cluster.spawn(lead(leader, "a"))
    await cluster.sleep(0.1)
    seen = follow(cluster, opened(watcher).watch())
    await cluster.sleep(1)
    cluster.crash(leader)
    task.cancel()
    await cluster.sleep(1.5)
    assert seen == ["a"]
    await cluster.sleep(0.8)
    assert seen == ["a", None]
    assert await opened(cluster.client()).leader() is None
    await cluster.sleep(5)  # the watcher ended the lease, and that write reaches the third replica
    traffic = tap(cluster)
    await cluster.sleep(5)
    assert rounds(traffic, watcher) == 0
    cluster.spawn(lead(cluster.client(), "b"))
    await cluster.sleep(0.1)
    assert seen == ["a", None, "b"]


@in_virtual_time
async def test_a_candidate_succeeds_a_leader_that_dies(cluster):
    task = cluster.spawn(lead(leader := cluster.client(), "a"))
    await cluster.sleep(0.1)
    cluster.spawn(lead(cluster.client(), "b"))
    await cluster.sleep(1)
    cluster.crash(leader)
    task.cancel()
    await opened(cluster.client()).wait_until(lambda value: value == "b")
    assert 3 < cluster.now < 3.5


@in_virtual_time
async def test_a_watcher_sees_the_election_deleted_and_held_again(cluster):
    client = cluster.client()
    await opened(cluster.client()).campaign("a").__aenter__()
    seen = follow(cluster, opened(cluster.client()).watch())
    await cluster.sleep(0.1)
    await client.delete("e")
    await cluster.sleep(1)
    async with opened(client).campaign("b"):
        await cluster.sleep(0.1)
        assert seen == ["a", None, "b"]


@in_virtual_time
async def test_a_stale_watch_raises_and_can_be_used_again(cluster):
    cluster.spawn(lead(cluster.client(), "a"))
    await cluster.sleep(0.1)
    leaders = opened(client := cluster.client()).watch(stale_after=1)
    assert await anext(leaders) == "a"
    cluster.partition(client)
    with pytest.raises(Unavailable, match="'e'"):
        await anext(leaders)
    assert cluster.now < 1.4
    cluster.heal()
    assert await anext(leaders) == "a"


def test_a_bad_value_is_refused_before_the_campaign(cluster):
    with pytest.raises(InvalidValue, match="str"):
        opened(cluster.client()).campaign(1)
