import pytest

from rla.adt import CASRegister, Counter, GrowSet, Map, MaxRegister, Register
from rla.core import InvalidValue, LimitExceeded
from rla.core.cluster.protocol.sizes import Sizes
from rla.transports.memory.cluster import OpenCluster
from tests.adt.traffic import erased, follow, in_virtual_time, replace_all

KINDS = {  # how to open it, how to write a number, and what it then shows for 0, 5 and 3
    "cas": (lambda c: CASRegister(c, "/cas", int), CASRegister.write, [None, 5, 3]),
    "counter": (lambda c: Counter(c, "/counter"), Counter.add, [0, 5, 3]),
    "map": (lambda c: Map(c, "/map", int, int), lambda m, n: m.set(n, n), [{}, {5: 5}, {3: 3}]),
    "max": (lambda c: MaxRegister(c, "/max", int), MaxRegister.write, [None, 5, 3]),
    "register": (lambda c: Register(c, "/register", int), Register.write, [None, 5, 3]),
    "set": (lambda c: GrowSet(c, "/set", int), GrowSet.add, [set(), {5}, {3}]),
}


async def write_all(client, number):
    for opened, write, _ in KINDS.values():
        await write(opened(client), number)


async def read_all(client):
    return [await opened(client).read() for opened, _, _ in KINDS.values()]


EMPTY, FIVE, THREE = ([shown[at] for _, _, shown in KINDS.values()] for at in range(3))


@pytest.mark.parametrize("is_erased", [False, True])
@pytest.mark.parametrize("by_the_writer", [False, True])
@in_virtual_time
async def test_a_deleted_name_starts_afresh_and_watchers_see_it(cluster, by_the_writer, is_erased):
    writer, other, watcher = cluster.client(), cluster.client(), cluster.client()
    await write_all(writer, 5)
    seen = [follow(cluster, opened(watcher).watch()) for opened, _, _ in KINDS.values()]
    await cluster.sleep(0.1)
    await (writer if by_the_writer else other).delete(prefix="/")
    assert (await read_all(other), await other.names()) == (EMPTY, [])
    await (erased(cluster) if is_erased else cluster.sleep(0.1))
    await write_all(writer, 3)
    assert await read_all(other) == await read_all(writer) == THREE
    await cluster.sleep(0.1)
    assert seen == [list(each) for each in zip(FIVE, EMPTY, THREE, strict=True)]


@in_virtual_time
async def test_watchers_that_were_away_past_the_erasure_see_the_deletion(cluster):
    writer, watcher = cluster.client(), cluster.client()
    await write_all(writer, 5)
    seen = [follow(cluster, opened(watcher).watch()) for opened, _, _ in KINDS.values()]
    await cluster.sleep(0.1)
    cluster.partition(watcher)
    await writer.delete(prefix="/")
    await erased(cluster)
    cluster.heal()
    await cluster.sleep(3)
    await write_all(writer, 3)
    await cluster.sleep(0.1)
    assert seen == [list(each) for each in zip(FIVE, EMPTY, THREE, strict=True)]


@pytest.mark.parametrize("reconfigures", [False, True])
@in_virtual_time
async def test_nothing_returns_through_a_replica_a_cache_or_a_transfer(cluster, reconfigures):
    sleeper, client = cluster.client(), cluster.client()
    await write_all(sleeper, 5)
    await cluster.sleep(0.1)
    cluster.partition(sleeper)
    cluster.crash("r3:7400")
    await client.delete(prefix="/")
    await cluster.sleep(20)
    cluster.restart("r3:7400")
    if reconfigures:
        await client.reconfigure(add=[cluster.start_replica()], remove=["r1:7400"])
        cluster.crash("r1:7400")
    await erased(cluster)
    stored = [each.state._objects.entries for each in cluster.replicas.values() if each.up]
    assert not any(name.startswith("/") for names in stored for name in names)
    cluster.heal()
    await write_all(sleeper, 3)
    assert await read_all(client) == await read_all(sleeper) == THREE


@in_virtual_time
async def test_a_deleted_name_is_free_for_any_type(cluster):
    a, b = cluster.client(), cluster.client()
    await Counter(a, "n").add(1)
    await b.delete("n")
    await GrowSet(a, "n", str).add("x")
    await replace_all(cluster, b)
    await a.delete("n")
    await CASRegister(b, "n", int).write(1)
    assert await CASRegister(a, "n", int).read() == 1


@in_virtual_time
async def test_only_the_names_asked_for_are_deleted(cluster):
    client = cluster.client()
    for name in ("a", "a/1", "a/2", "b"):
        await Counter(client, name).add()
    await client.delete(prefix="a/")
    await client.delete("never made")
    for arguments in ({}, {"name": "a", "prefix": "b"}):
        with pytest.raises(InvalidValue, match="either a name or a prefix"):
            await client.delete(**arguments)
    with pytest.raises(InvalidValue, match="empty prefix"):
        await client.delete(prefix="")
    assert await client.names() == ["a", "b"]


@pytest.mark.parametrize("refuser", ["client", "replicas"])
def test_a_refused_first_update_beside_a_query_leaves_no_claim(refuser):
    cluster = OpenCluster(sizes=Sizes(object_bytes=1000))
    if refuser == "replicas":
        cluster.network.sizes = Sizes()  # for the client, which then lets the update through
    client = cluster.client()
    handle = GrowSet(client, "n", str)

    async def main():
        await client.members()
        adding, reading = cluster.spawn(handle.add("x" * 2000)), cluster.spawn(handle.read())
        with pytest.raises(LimitExceeded):
            await adding
        assert await reading == set()
        await cluster.sleep(3)

    cluster.run(main())
    assert cluster.run(client.names()) == []
    cluster.run(Counter(cluster.client(), "n").add(), limit=0.5)
