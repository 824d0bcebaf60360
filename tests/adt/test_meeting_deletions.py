"""A change that meets the deletion of its name takes effect once, or says that it may have."""

import pickle

import pytest

from rla.adt import CASRegister, Counter, GrowSet, Lock, MaxRegister, Register
from rla.core import TypeMismatch, Unavailable
from rla.core.cluster.protocol.messages import BatchRequest, Page
from rla.core.cluster.protocol.sizes import Sizes
from rla.transports.memory import Faults
from rla.transports.memory.cluster import OpenCluster
from tests.adt.traffic import in_virtual_time, replace_all, tap

UPDATES = {
    "set": lambda client, n: GrowSet(client, "x", int).add(n),
    "max": lambda client, n: MaxRegister(client, "x", int).write(n),
    "counter": lambda client, n: Counter(client, "x").add(n),
}


@pytest.fixture
def cluster():
    return OpenCluster(faults=Faults(delay=(0.01, 0.01), sync=(0.001, 0.001)), sizes=Sizes())


async def land_unheard(cluster, client, call):
    """Start a call of one round, and cut its client off before the responses arrive."""
    task = cluster.spawn(call)
    await cluster.sleep(0.015)
    cluster.partition(client)
    await cluster.sleep(0.1)
    assert not task.done
    return task


@pytest.mark.parametrize("kind", UPDATES)
@pytest.mark.parametrize("meanwhile", ["nothing", "erasure", "replacement", "restart"])
@in_virtual_time
async def test_an_update_that_took_effect_is_not_simply_refused(cluster, kind, meanwhile):
    writer, other = cluster.client(timeout=None), cluster.client()
    await UPDATES[kind](writer, 1)
    update = await land_unheard(cluster, writer, UPDATES[kind](writer, 2))
    await other.delete("x")
    if meanwhile == "erasure":
        await cluster.sleep(90)
    elif meanwhile == "replacement":
        await other.reconfigure(add=[cluster.start_replica()], remove=cluster.addresses[:3])
    elif meanwhile == "restart":
        for address in cluster.addresses:
            cluster.restart(address)
    await Register(other, "x", str).write("another type")
    cluster.heal()
    with pytest.raises(Unavailable) as raised:
        await update
    if (kind, meanwhile) != ("counter", "erasure"):  # which is not sent again, and so not refused
        assert isinstance(pickle.loads(pickle.dumps(raised.value)), TypeMismatch)


@pytest.mark.parametrize("kind", UPDATES)
@pytest.mark.parametrize("is_new", [False, True])
@in_virtual_time
async def test_an_update_that_came_after_the_deletion_is_simply_refused(cluster, kind, is_new):
    writer, other = cluster.client(), cluster.client()
    await UPDATES[kind](writer, 1)
    await other.delete("x")
    await Register(other, "x", str).write("another type")
    await cluster.sleep(6)
    await writer.members()
    with pytest.raises(TypeMismatch) as raised:
        await UPDATES[kind](cluster.client() if is_new else writer, 2)
    assert not isinstance(raised.value, Unavailable)


@in_virtual_time
async def test_new_members_do_not_rule_out_a_change_that_the_old_ones_took(cluster):
    writer, other = cluster.client(timeout=None), cluster.client()
    mine, theirs = CASRegister(writer, "n", int), CASRegister(other, "n", int)
    await mine.write(10)
    update = await land_unheard(cluster, writer, mine.update(lambda n: (n or 0) + 1))
    assert await theirs.read() == 11
    await other.delete("n")
    await other.reconfigure(add=[cluster.start_replica()], remove=cluster.addresses[:3])
    cluster.heal()
    with pytest.raises(Unavailable, match="outcome"):
        await update
    assert await theirs.read() is None


@pytest.mark.parametrize("laggard", range(3))
@pytest.mark.parametrize("deletions", [1, 2])
@in_virtual_time
async def test_a_change_goes_through_although_a_replica_missed_the_deletion(
    cluster, laggard, deletions
):
    mine, other = CASRegister(cluster.client(), "n", int), cluster.client()
    await mine.write(10)

    def is_news(sender, receiver, message):
        is_deleting = sender == other.name and isinstance(message, BatchRequest)
        return receiver == cluster.addresses[laggard] and (is_deleting or type(message) is Page)

    tap(cluster, is_news)
    for _ in range(deletions):
        await CASRegister(other, "n", int).read()
        await other.delete("n")
        await Counter(other, "n").add(1)
        await other.delete("n")
    assert await mine.update(lambda n: (n or 0) + 1) == 1


@pytest.mark.parametrize("meanwhile", ["restart", "replacement"])
@in_virtual_time
async def test_a_change_goes_through_although_no_replica_recalls_the_deletion(cluster, meanwhile):
    mine, other = CASRegister(cluster.client(), "n", int), cluster.client()
    await mine.write(10)
    await other.delete("n")
    if meanwhile == "replacement":
        await replace_all(cluster, other)
    for address in cluster.addresses if meanwhile == "restart" else ():
        cluster.restart(address)
    await cluster.sleep(3)
    assert await mine.update(lambda n: (n or 0) + 1) == 1


@in_virtual_time
async def test_taking_a_lock_is_repeated_if_a_deletion_hides_its_outcome(cluster):
    client, other = cluster.client(), cluster.client()
    lock = Lock(client, "job")
    async with lock as first:
        pass
    taking = await land_unheard(cluster, client, lock.acquire())
    await other.delete("job")
    cluster.heal()
    assert (await taking).token > first.token


@in_virtual_time
async def test_a_hundred_clients_change_their_registers_just_after_a_deletion(cluster):
    registers = [CASRegister(cluster.client(), f"n/{n}", int) for n in range(100)]
    await cluster.gather(*[register.write(10) for register in registers])
    await cluster.client().delete(prefix="n/")
    increments = [register.update(lambda n: (n or 0) + 1) for register in registers]
    assert await cluster.gather(*increments) == [1] * 100
