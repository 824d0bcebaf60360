"""Many clients at one lock or one register: order, cost, and waiters that die or give up."""

import pytest

from rla.adt import CASMap, CASRegister, Election, Lock
from rla.core import Unavailable
from rla.core.cluster import Received
from rla.core.cluster.protocol.messages import Ping, Pong, Turns
from rla.core.cluster.protocol.queues import Standing
from rla.transports.memory import Faults
from tests.adt.traffic import in_virtual_time, leftovers, replace_all, tap


async def line_up(cluster, count, served, ttl=10, hold=0.01):
    """Waiters that begin to wait 50 ms apart. Gives their clients and their tasks."""

    async def take_a_turn(number, client):
        async with Lock(client, "l", ttl):
            served.append(number)
            await cluster.sleep(hold)

    clients, tasks = [], []
    for number in range(count):
        clients.append(cluster.client())
        tasks.append(cluster.spawn(take_a_turn(number, clients[-1])))
        await cluster.sleep(0.05)
    return clients, tasks


def queues_are_empty(cluster):
    return not any(each.state._queues for each in cluster.replicas.values() if each.up)


def usher_of(client):
    view = client.state._peers.view
    return view.target.directory[client.state._tickets.usher(view)]


async def restart_each(cluster, client):
    for address in cluster.addresses:
        cluster.restart(address)
        await cluster.sleep(3)


async def lose_messages(cluster, client):
    cluster.faults = Faults(loss=0.1, duplication=0.1)


async def cut_the_usher_off(cluster, client):
    cluster.partition(usher_of(client))


async def stop_the_usher(cluster, client):
    cluster.crash(usher_of(client))


async def nothing(cluster, client):
    pass


@pytest.mark.parametrize(
    "trouble",
    [nothing, stop_the_usher, cut_the_usher_off, restart_each, replace_all, lose_messages],
)
@in_virtual_time
async def test_waiters_are_served_in_the_order_in_which_they_came(cluster, trouble):
    served, client = [], cluster.client()
    async with Lock(client, "l"):
        clients, tasks = await line_up(cluster, 12, served)
        await cluster.sleep(1.1)
        await trouble(cluster, client)
    await cluster.gather(*tasks)
    assert served == list(range(12))
    await cluster.sleep(4)
    assert queues_are_empty(cluster)
    assert not any(map(leftovers, clients))


@in_virtual_time
async def test_a_turn_costs_the_same_in_a_long_queue_and_wakes_one_waiter(cluster):
    costs = []
    for count in 4, 60:
        async with Lock(cluster.client(), "l"):
            _, tasks = await line_up(cluster, count, [])
            traffic = tap(cluster)
        await cluster.gather(*tasks)
        costs.append(sum(not isinstance(it, Ping | Pong) for *_, it in traffic) / count)
        assert sum(isinstance(it, Turns) for *_, it in traffic) <= 1.1 * count + 1
    assert costs[1] < 1.2 * costs[0]


@in_virtual_time
async def test_a_hundred_clients_that_start_at_once_all_get_a_turn(cluster):
    inside = []

    async def lead(number):
        async with Election(cluster.client(), "e", int).campaign(number) as held:
            inside.append(held.token)

    await cluster.gather(*map(lead, range(100)))
    assert (len(inside), cluster.now < 3) == (100, True)
    assert inside == sorted(set(inside))


@pytest.mark.parametrize("ttl", [0.6, 2, 30])
@pytest.mark.parametrize("end", ["crash", "partition"])
@in_virtual_time
async def test_dead_waiters_cost_at_most_one_ttl_in_all(cluster, end, ttl):
    served = []
    async with Lock(cluster.client(), "l", ttl):
        clients, tasks = await line_up(cluster, 15, served, ttl)
        for client, task in zip(clients[:-1], tasks, strict=False):
            getattr(cluster, end)(client)
            task.cancel()
        died = cluster.now
    await tasks[-1]
    assert served == [14]
    assert cluster.now - died < min(ttl, 3) + 0.3


@in_virtual_time
async def test_waiters_that_give_up_hold_nobody_up(cluster):
    served = []
    async with Lock(cluster.client(), "l"):
        impatient = [cluster.spawn(Lock(cluster.client(), "l").acquire(n / 5)) for n in range(5)]
        _, tasks = await line_up(cluster, 6, served)
        assert await cluster.gather(*impatient) == [None] * 5
        for task in tasks[:-1]:
            task.cancel()
        released = cluster.now
    await tasks[-1]
    assert (served, cluster.now - released < 0.15) == ([5], True)


@in_virtual_time
async def test_a_waiter_that_loses_its_cluster_is_told(cluster):
    async with Lock(cluster.client(), "l"):
        clients, tasks = await line_up(cluster, 3, [])
        cluster.partition(clients[-1])
        with pytest.raises(Unavailable, match="silent"):
            await tasks[-1]


@in_virtual_time
async def test_the_queue_goes_on_when_the_name_is_deleted(cluster):
    served, client = [], cluster.client()
    lock = Lock(client, "l", ttl=2)
    await lock.acquire()
    _, tasks = await line_up(cluster, 5, served)
    await client.delete("l")
    await cluster.gather(*tasks)
    assert served == list(range(5))


def incrementer(client, is_key):
    if is_key:
        return CASMap(client, "kv", str, int).update("n", lambda n: (n or 0) + 1)
    return CASRegister(client, "n", int).update(lambda n: (n or 0) + 1)


@pytest.mark.parametrize("is_key", [False, True])
@in_virtual_time
async def test_each_of_a_crowd_updates_once_and_the_time_is_linear(cluster, is_key):
    times, total = [], 0
    for count in 25, 100:
        began, calls = cluster.now, [incrementer(cluster.client(), is_key) for _ in range(count)]
        assert sorted(await cluster.gather(*calls)) == list(range(total + 1, total + count + 1))
        times.append((cluster.now - began) / count)
        total += count
    assert times[1] < 1.3 * times[0]


@in_virtual_time
async def test_a_client_that_comes_back_after_many_others_knows_its_outcome(cluster):
    clients = [cluster.client() for _ in range(70)]
    assert [await incrementer(each, False) for each in clients * 2] == list(range(1, 141))


@in_virtual_time
async def test_readers_and_watchers_do_not_hold_writers_up(cluster):
    async def write(client):
        for _ in range(10):
            await incrementer(client, False)

    async def read(register):
        while True:
            await register.read()
            await cluster.sleep(0.02)

    async def watch(register):
        async for _ in register.watch():
            pass

    times, writers = [], [cluster.client() for _ in range(3)]
    for onlookers in [], [read, watch] * 10:
        for onlooker in onlookers:
            cluster.spawn(onlooker(CASRegister(cluster.client(), "n", int)))
        began = cluster.now
        await cluster.gather(*map(write, writers))
        times.append(cluster.now - began)
    assert times[1] < 1.5 * times[0]


@in_virtual_time
async def test_a_turn_counts_only_if_it_comes_from_the_clients_usher(cluster):
    """As when a replica was the usher before the members changed, and the others' tickets lapse."""
    served = []
    (_, _, last), _ = await line_up(cluster, 3, served, hold=1)
    view, (mine,) = last.state._peers.view, last.state._tickets.mine.values()
    other = next(id for id in view.replicas if id != last.state._tickets.usher(view))
    turn = Turns(other, (Standing(mine.ticket.id, mine.ticket.place, True),))
    last.handle(Received(view.target.directory[other], turn))
    await cluster.sleep(0.1)
    assert not last.state._tickets.mine[mine.ticket.id].turn.has_come
    await cluster.sleep(4)
    assert served == [0, 1, 2]
