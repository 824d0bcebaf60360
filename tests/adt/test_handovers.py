"""What has to outlast a change of members or a restart: scans, watches, timers and ended leases."""

from contextlib import suppress

import pytest

from rla.adt import Election, GrowSet, Lock, Map, Register
from rla.core import LeaseLost, Unavailable
from rla.core.cluster.protocol.calls import ListPage
from rla.core.cluster.protocol.sizes import Sizes
from rla.transports import Client
from rla.transports.memory import Faults
from rla.transports.memory.cluster import OpenCluster
from tests.adt.traffic import erased, follow, in_virtual_time, replace_all

TTL = 60


@pytest.fixture
def cluster():
    faults = Faults(delay=(0.005, 0.005))
    return OpenCluster(faults=faults, sizes=Sizes(epoch_beats=2, page_names=4))


async def restart_in_turn(cluster, client):
    for member in await client.members():
        cluster.restart(member.address)
        await cluster.sleep(0.3)


async def abandon_a_replacement(cluster, client):
    """The replicas finish the change, after a reader has written the map back to the new ones."""
    operator, old = cluster.client(), cluster.addresses
    await cluster.gather(*[Register(client, f"a/{n}", int).write(n) for n in range(12)])
    with suppress(Unavailable):
        new = [cluster.start_replica() for _ in range(2)]
        await operator.reconfigure(add=new, remove=old, progress=lambda _: cluster.crash(operator))
    await Map(client, "sessions", str, str).read()
    while len(await client.members()) != 2:
        await cluster.sleep(0.1)
    for address in old:
        cluster.crash(address)


HANDOVERS = pytest.mark.parametrize(
    "hand_over", [restart_in_turn, replace_all, abandon_a_replacement]
)


@in_virtual_time
async def test_a_listing_that_begins_during_a_change_and_ends_after_it_is_whole(cluster):
    client, lister, names = cluster.client(), cluster.client(), [f"n{n:02}" for n in range(40)]
    await cluster.gather(*[Register(client, name, int).write(1) for name in names])
    new, moved = [cluster.start_replica() for _ in range(3)], []
    old = cluster.addresses[:3]
    change = cluster.spawn(client.reconfigure(add=new, remove=old, progress=moved.append))
    while not moved:
        await cluster.sleep(0.001)

    class Slow(Client):
        async def submit(self, call):
            if isinstance(call, ListPage) and call.after:
                await change
            return await lister.submit(call)

    assert await Slow().names() == names


@pytest.mark.parametrize("stale_after", [None, 300])
@in_virtual_time
async def test_a_watch_learns_of_a_deletion_that_no_member_has_a_trace_of(cluster, stale_after):
    client, watcher = cluster.client(), cluster.client()
    await GrowSet(client, "grants", str).add("ann")
    seen = follow(cluster, GrowSet(watcher, "grants", str).watch(stale_after=stale_after))
    await cluster.sleep(2)
    cluster.partition(watcher)
    await client.delete("grants")
    await erased(cluster)
    await client.reconfigure(add=[cluster.start_replica()], remove=cluster.addresses[:3])
    cluster.heal()
    await cluster.sleep(4)
    assert seen == [{"ann"}, set()]


@HANDOVERS
@in_virtual_time
async def test_an_entry_expires_on_time(cluster, hand_over):
    sessions = Map(client := cluster.client(), "sessions", str, str)
    await sessions.set("token", "ann", ttl=TTL)
    await cluster.sleep(TTL - 20)
    await hand_over(cluster, client)
    await cluster.sleep(TTL - 1 - cluster.now)
    assert await sessions.get("token") == "ann"
    await cluster.sleep(4)
    assert await sessions.get("token") is None


@HANDOVERS
@in_virtual_time
async def test_a_leader_whose_lease_ran_out_stays_gone(cluster, hand_over):
    doomed, client = cluster.client(), cluster.client()
    held = await Election(doomed, "primary", str).campaign("db-1").__aenter__()
    cluster.crash(doomed)
    await cluster.sleep(15)
    assert await Election(client, "primary", str).leader() is None
    await hand_over(cluster, client)
    assert await Election(client, "primary", str).leader() is None
    async with Election(client, "primary", str).campaign("db-2") as successor:
        assert successor.token == held.token + 1


@in_virtual_time
async def test_a_task_that_hands_a_lock_back_takes_it_again_as_another_holder(cluster):
    client, holders = cluster.client(), set()

    class Noting(Client):
        async def submit(self, call):
            holders.update([call.key] if isinstance(getattr(call, "key", None), str) else [])
            return await client.submit(call)

    shared = Lock(Noting(), "job", ttl=1)
    await shared.acquire()
    cluster.partition(client)
    await cluster.sleep(2)
    cluster.heal()
    second = cluster.spawn(shared.acquire())
    await cluster.sleep(3)
    with pytest.raises(LeaseLost):
        await shared.release()
    await (await second).check()
    assert len(holders) == 3  # so that a late release of the second cannot free the third's lock
