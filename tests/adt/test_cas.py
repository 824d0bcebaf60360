from contextlib import suppress

import pytest

from rla.adt import CASRegister, Counter
from rla.core import InvalidValue, LimitExceeded, TypeMismatch, Unavailable
from rla.core.cluster.protocol.messages import BatchRequest, BatchResponse
from rla.core.codec.limits import VALUE_BYTES
from rla.transports.memory import Cluster, Faults
from tests.adt.traffic import erased, follow, in_virtual_time, leftovers, rounds, tap


def opened(client):
    return CASRegister(client, "r", int)


def increment(value):
    return (value or 0) + 1


@in_virtual_time
async def test_a_comparison_that_fails_has_no_effect(cluster):
    a, b = (CASRegister(cluster.client(), "r", dict[str, int]) for _ in range(2))
    assert not await a.compare_and_set({}, {"x": 1})
    assert await b.read() is None
    assert await a.compare_and_set(None, {"x": 1, "y": 2})
    assert not await b.compare_and_set(None, {})
    assert await b.compare_and_set({"y": 2, "x": 1}, {})
    assert not await a.compare_and_set({"x": 1, "y": 2}, {"z": 3})
    assert await a.read() == {}


@in_virtual_time
async def test_a_read_takes_one_round_a_change_two_and_the_next_change_one(cluster):
    await opened(cluster.client()).write(0)
    await cluster.sleep(6)  # until every replica has the object
    traffic = tap(cluster)
    for value in range(0, 12, 3):
        await cluster.sleep(0.1)
        register = opened(client := cluster.client())
        if value % 2:
            assert await register.read() == value
            assert rounds(traffic, client) == 1
        assert await register.compare_and_set(value, value + 1)
        assert rounds(traffic, client) == 2
        await register.write(value + 2)
        assert rounds(traffic, client) == 1
        await cluster.sleep(0.1)
        assert await register.read() == value + 2
        assert rounds(traffic, client) == 1
        await register.update(increment)
        assert rounds(traffic, client) == 1


@in_virtual_time
async def test_none_of_eight_clients_starves(cluster):
    async def work(register):
        results = []
        while cluster.now < 1.5:
            results.append(await register.update(increment))
        return results

    shares = await cluster.gather(*(work(opened(cluster.client())) for _ in range(8)))
    results = sorted(result for share in shares for result in share)
    assert results == list(range(1, len(results) + 1))
    assert min(map(len, shares)) >= len(results) / 8 / 3


@in_virtual_time
async def test_tasks_that_share_a_client_do_not_duel(cluster):
    await opened(client := cluster.client()).write(0)
    traffic = tap(cluster)
    results = await cluster.gather(*(opened(client).update(increment) for _ in range(50)))
    assert sorted(results) == list(range(1, 51))
    assert rounds(traffic, client) == 1


@in_virtual_time
async def test_each_change_takes_effect_once_on_a_bad_network(cluster):
    async def work(register):
        return [await register.update(increment) for _ in range(8)]

    cluster.faults = Faults(loss=0.15, duplication=0.15, delay=(0.001, 0.01))
    shares = await cluster.gather(*(work(opened(cluster.client(timeout=None))) for _ in range(4)))
    assert sorted(result for share in shares for result in share) == list(range(1, 33))


@pytest.mark.parametrize("rivals", [63, 64])
@in_virtual_time
async def test_a_change_is_not_repeated_however_many_clients_overtake_it(cluster, rivals):
    await opened(slow := cluster.client()).write(0)
    tap(cluster, lambda _, to, message: to == slow.name and isinstance(message, BatchResponse))
    change = cluster.spawn(opened(slow).update(increment))
    await cluster.sleep(0.01)
    for _ in range(rivals):
        await opened(rival := cluster.client()).update(increment)
        cluster.crash(rival)
    tap(cluster)
    if rivals < 64:
        assert await change == 1
    else:
        with pytest.raises(Unavailable, match="outcome of the change to 'r' is unknown"):
            await change
    assert await opened(slow).update(increment) == rivals + 2


@pytest.mark.parametrize("when", ["at once", "erased", "erased while cut off", "twice"])
@pytest.mark.parametrize("by_itself", [False, True])
@in_virtual_time
async def test_a_change_after_a_deletion_finds_no_value(cluster, by_itself, when):
    client, other = cluster.client(), cluster.client()
    await opened(client).write(1)
    await (client if by_itself else other).delete("r")
    if when == "twice":
        await opened(other).write(1)
        await other.delete("r")
    if when.endswith("cut off"):
        cluster.partition(client)
    if when.startswith("erased"):
        await erased(cluster)
    cluster.heal()
    assert not await opened(client).compare_and_set(1, 2)
    assert await opened(client).compare_and_set(None, 3)
    assert await opened(other).read() == 3


@in_virtual_time
async def test_a_read_does_not_share_the_unknown_outcome_of_a_change(cluster):
    register = opened(client := cluster.client())
    await register.write(1)
    await cluster.client().delete("r")
    await cluster.sleep(0.1)
    for address in cluster.addresses:  # so that they forget what the register last held
        cluster.restart(address)
    change, read = cluster.spawn(register.write(2)), cluster.spawn(register.read())
    with pytest.raises(Unavailable, match="unknown"):
        await change
    assert await read is None
    assert not leftovers(client)


@in_virtual_time
async def test_a_watcher_sees_a_change_that_shared_a_round_with_its_read(cluster):
    cluster.crash("r3:7400")  # which would give a hint, as the round need not wait for it
    register = opened(cluster.client())
    await register.write(1)
    seen = follow(cluster, register.watch())
    await cluster.spawn(register.write(2))
    await cluster.sleep(0.1)
    assert seen == [1, 2]


@in_virtual_time
async def test_a_function_that_raises_fails_only_its_own_call(cluster):
    register = opened(cluster.client())
    calls = [cluster.spawn(register.update(f)) for f in (increment, lambda n: n // 0, increment)]
    with pytest.raises(ZeroDivisionError):
        await calls[1]
    assert (await calls[0], await calls[2]) == (1, 2)


@in_virtual_time
async def test_errors_say_what_is_wrong(cluster):
    register = opened(client := cluster.client(timeout=1))
    for call in (register.write("1"), register.compare_and_set("1", 1), register.update(str)):
        with pytest.raises(InvalidValue, match="int"):
            await call
    with pytest.raises(InvalidValue, match="takes a function"):
        await register.update(1)
    with pytest.raises(LimitExceeded, match="the value takes over"):
        await CASRegister(client, "big", str).write("x" * (VALUE_BYTES - 100))
    await Counter(client, "n").add()
    with pytest.raises(TypeMismatch, match=r"'n'.*Counter.*CASRegister"):
        await CASRegister(client, "n", int).write(1)
    cluster.partition(client)
    with pytest.raises(Unavailable, match=r"'r'.*may still take effect"):
        await register.write(1)
    with pytest.raises(Unavailable, match="'r'") as read:
        await register.read()
    assert "may" not in str(read.value)


@in_virtual_time
async def test_nothing_is_left_of_calls_however_they_end(cluster):
    register = opened(client := cluster.client(timeout=1))
    rival = opened(cluster.client())
    for turn in range(30):
        calls = [cluster.spawn(each.update(increment)) for each in (register, rival)]
        await cluster.sleep(turn / 2000)
        calls[0].cancel()
        await calls[1]
    cluster.partition(client)
    with suppress(Unavailable):
        await register.write(0)
    cluster.heal()
    await cluster.sleep(3)
    traffic = tap(cluster)
    await cluster.sleep(2)
    assert not leftovers(client)
    assert not any(isinstance(message, BatchRequest) for _, _, message in traffic)


@pytest.mark.parametrize("rival", ["writes", "reads"])
def test_a_distant_client_is_not_starved_by_a_near_one(rival):
    cluster = Cluster()
    far, near = cluster.client(), opened(cluster.client())
    usual = cluster._network.random_delays
    cluster._network.delays = lambda *route: [0.04 * (far.name in route) + usual(*route)[0]]

    async def for_ever():
        while True:
            await (near.update(increment) if rival == "writes" else near.read())
            await cluster.sleep(0.01)

    cluster.spawn(for_ever())
    for _ in range(3):
        cluster.run(opened(far).update(increment), limit=1.5)
        cluster.run(cluster.sleep(0.3))
