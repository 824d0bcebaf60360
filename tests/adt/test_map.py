import pytest

from rla.adt import Map, Register
from rla.core import InvalidValue, LimitExceeded, TypeMismatch, Unavailable
from rla.core.cluster.protocol.messages import BatchResponse, Ping, Pong
from rla.core.codec.limits import VALUE_BYTES
from rla.core.lattices.encoded import size_in_bytes
from tests.adt.traffic import erased, follow, in_virtual_time, leftovers, tap


def opened(cluster):
    return Map(cluster.client(), "m", str, int)


@in_virtual_time
async def test_each_call_sees_those_of_other_clients_before_it(cluster):
    a, b = opened(cluster), opened(cluster)
    assert (await a.get("k"), await a.read()) == (None, {})
    for value in (3, 2, 1):
        await a.set("k", value)
        assert await b.get("k") == value
        await b.delete("k")
        assert (await a.get("k"), await a.read()) == (None, {})
        a, b = b, a


@in_virtual_time
async def test_concurrent_writes_of_different_keys_all_stay(cluster):
    await cluster.gather(*(opened(cluster).set(str(n), n) for n in range(5)))
    assert await opened(cluster).read() == {str(n): n for n in range(5)}


@in_virtual_time
async def test_an_update_of_several_keys_is_atomic(cluster):
    async def write_and_read(map, value):
        for turn in range(5):
            await map.update(dict.fromkeys("xyz", value + turn))
            found = await map.read()
            assert found["x"] == found["y"] == found["z"]

    await cluster.gather(*(write_and_read(opened(cluster), 10 * n) for n in range(3)))


@in_virtual_time
async def test_a_change_costs_a_watcher_only_its_own_size(cluster):
    writer, watcher = opened(cluster), cluster.client()
    await writer.update({str(n): n for n in range(500)})
    seen = follow(cluster, Map(watcher, "m", str, int).changes())
    await cluster.sleep(2)
    traffic = tap(cluster)
    await writer.set("1", -1)
    await cluster.sleep(0.1)
    await writer.delete("2")
    await cluster.sleep(0.1)
    assert len(seen[0].set) == 500
    assert [(each.set, each.deleted) for each in seen[1:]] == [({"1": -1}, set()), ({}, {"2"})]
    heard = [m for _, to, m in traffic if to == watcher.name and isinstance(m, BatchResponse)]
    assert 0 < sum(size_in_bytes(p) for m in heard for a in m.answers for p in a.pieces) < 1000


@pytest.mark.parametrize("is_cut_off", [False, True])
@pytest.mark.parametrize("what", ["key", "name", "name, which is then used again"])
@in_virtual_time
async def test_changes_misses_no_deletion_however_long_it_was_away(cluster, what, is_cut_off):
    writer, watcher = cluster.client(), cluster.client()
    map, changes = Map(writer, "m", str, int), Map(watcher, "m", str, int).changes()
    await map.update({"a": 1, "b": 2})
    assert (await anext(changes)).set == {"a": 1, "b": 2}
    if is_cut_off:
        waiting = cluster.spawn(anext(changes))
        cluster.partition(watcher)
    await (map.delete("a") if what == "key" else writer.delete("m"))
    await erased(cluster)
    if what.endswith("again"):
        await map.set("c", 3)
    cluster.heal()
    change = await (waiting if is_cut_off else anext(changes))
    assert change.deleted == ({"a"} if what == "key" else {"a", "b"})
    assert change.set == ({"c": 3} if what.endswith("again") else {})


@in_virtual_time
async def test_a_deleted_key_returns_through_neither_a_replica_nor_a_cache(cluster):
    sleeper, map = cluster.client(), opened(cluster)
    stale = Map(sleeper, "m", str, int)
    await stale.update({"a": 1, "b": 2})
    await cluster.sleep(0.1)
    cluster.partition(sleeper)
    cluster.crash("r3:7400")
    await map.delete("a")
    await cluster.sleep(20)
    cluster.restart("r3:7400")
    await erased(cluster)
    cluster.heal()
    await stale.set("c", 3)
    cluster.crash("r1:7400")
    assert await stale.read() == await map.read() == {"b": 2, "c": 3}
    await stale.set("a", 4)
    assert await map.get("a") == 4


@in_virtual_time
async def test_errors_say_what_is_wrong(cluster):
    client = cluster.client(timeout=1)
    map = Map(client, "m", str, int)
    for ttl in (0, -1, float("nan"), float("inf"), "1"):
        with pytest.raises(InvalidValue, match="a ttl is a positive number of seconds"):
            await map.set("k", 1, ttl=ttl)
    with pytest.raises(InvalidValue, match="at the key 'bad'"):
        await map.update({"good": 1, "bad": "one"})
    with pytest.raises(InvalidValue, match="takes a mapping"):
        await map.update([("k", 1)])
    with pytest.raises(LimitExceeded, match="the value at 'k'"):
        await Map(client, "big", str, str).set("k", "x" * (VALUE_BYTES - 100))
    assert await client.names() == []
    await map.set("k", 1)
    with pytest.raises(TypeMismatch, match="'m'"):
        await Map(client, "m", int, int).get(1)
    cluster.partition(client)
    with pytest.raises(Unavailable, match="'m'"):
        await map.set("k", 2)
    cluster.heal()
    await cluster.sleep(2)
    assert not leftovers(client)


@in_virtual_time
async def test_a_set_costs_as_many_messages_as_a_registers_write(cluster):
    client = cluster.client()
    entries, register = Map(client, "m", str, int), Register(client, "r", int)

    async def messages(write):
        await write(0)
        await cluster.sleep(6)
        traffic = tap(cluster)
        for number in range(20):
            await write(number)
        own = [it for *ends, it in traffic if client.name in ends]
        return sum(not isinstance(it, Ping | Pong) for it in own) // 20

    assert await messages(lambda number: entries.set("k", number)) == 8
    assert await messages(register.write) == 8
