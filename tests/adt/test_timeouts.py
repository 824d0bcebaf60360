"""`with_timeout`, a campaign's timeout, and releasing through what `acquire` gave."""

from datetime import timedelta

import pytest

from rla.adt import CASMap, Election, Lock, Map, Register, blocking
from rla.core import InvalidValue, LeaseLost, TimedOut, Unavailable
from tests.adt.traffic import in_virtual_time

CALLS = {
    "register": lambda client: Register(client, "r", int).write(1),
    "key": lambda client: CASMap(client, "kv", str, int).set("a", 1),
    "lock": lambda client: Lock(client, "l").acquire(),
    "listing": lambda client: client.names(),
    "deletion": lambda client: client.delete("r"),
}


@pytest.mark.parametrize("seconds", [0.5, 25])
@pytest.mark.parametrize("call", CALLS)
@in_virtual_time
async def test_a_call_has_the_timeout_of_the_client_that_it_was_made_on(cluster, call, seconds):
    client = cluster.client(timeout=10)
    await client.members()
    cluster.partition(client)
    for timed, expected in (client.with_timeout(1).with_timeout(seconds), seconds), (client, 10):
        began = cluster.now
        with pytest.raises(Unavailable, match=f"timed out after {expected} s"):
            await CALLS[call](timed)
        assert cluster.now - began == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize("seconds", [0, -1, "1"])
def test_a_bad_timeout_is_refused(cluster, seconds):
    for client in cluster.client(), cluster.blocking_client():
        with pytest.raises(InvalidValue, match="a timeout is"):
            client.with_timeout(seconds)


def test_a_blocking_client_stays_blocking(cluster):
    client = cluster.blocking_client()
    quick = client.with_timeout(0.5)
    blocking.CASMap(quick, "kv", str, int).set("a", 1)
    assert quick.plain.names() == ["kv"]
    cluster.partition(client)
    with pytest.raises(Unavailable, match=r"after 0\.5 s"):
        blocking.CASMap(quick, "kv", str, int).get("a")


@in_virtual_time
async def test_a_campaign_gives_up_and_leaves_nothing_behind(cluster):
    first, second = (Election(cluster.client(), "e", str) for _ in range(2))
    async with first.campaign("first", timeout=0):
        began = cluster.now
        with pytest.raises(TimedOut, match="others led 'e' for all of 8 s"):
            async with second.campaign("second", timeout=8):
                pass
        assert cluster.now - began == pytest.approx(8, abs=0.3)
    async with first.campaign("again", timeout=0):
        assert await second.leader() == "again"


@in_virtual_time
async def test_what_acquire_gave_releases_the_lock_once(cluster):
    lock, other = Lock(cluster.client(), "l"), Lock(cluster.client(), "l")
    held = await lock.acquire()
    await held.release()
    with pytest.raises(LeaseLost):
        await held.check()
    again = await lock.acquire(timeout=0)
    with pytest.raises(InvalidValue, match="already been released"):
        await held.release()
    await again.check()
    await lock.release()
    async with lock as held:
        await held.release()
        taken = await other.acquire(timeout=0)
    await taken.check()


@in_virtual_time
async def test_every_ttl_takes_a_timedelta(cluster):
    client, ttl = cluster.client(), timedelta(seconds=2)
    entries = Map(client, "m", str, int)
    await entries.set("a", 1, ttl)
    await Lock(client, "l", ttl).acquire()
    await Election(client, "e", int, ttl).campaign(1).__aenter__()
    cluster.crash(client)
    await cluster.sleep(5)
    other = cluster.client()
    assert await Map(other, "m", str, int).get("a") is None
    assert await Lock(other, "l").acquire(timeout=0)
    assert await Election(other, "e", int).leader() is None
