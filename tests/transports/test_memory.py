import asyncio
import math
import os
import subprocess
import sys
from collections import Counter as Tally

import pytest
import trio

from rla.adt import AbortFlag, Counter, GrowSet, MaxRegister
from rla.core import InvalidValue, RlaError, Unavailable
from rla.core.cluster import Received
from rla.core.cluster.protocol.messages import BatchRequest
from rla.transports.memory import Cluster, Faults
from rla.transports.memory.nodes import MemoryReplica

TRACE = """
import hashlib, sys
from rla.adt import Counter, GrowSet, Register, Snapshot
from rla.transports.memory import Cluster, Faults

def trace(seed):
    cluster, log = Cluster(seed=seed, faults=Faults(loss=0.1, duplication=0.1)), []
    old, new = cluster.addresses, [cluster.start_replica() for _ in range(2)]

    async def work(client, me):
        for n in range(6):
            await GrowSet(client, f"set{n % 2}", str).update({f"{me}{n}", f"{n}{me}"})
            await Register(client, "register", str).write(f"{me}{n}")
            await Snapshot(client, "snapshot", str, size=2).update(n % 2, me)
            await Counter(client, "counter").add(1)
            log.append((cluster.now, await Register(client, "register", str).read()))
            log.append(list(await GrowSet(client, "set0", str).read()))

    async def disturb(client):
        await client.reconfigure(add=new, remove=old[:2])
        cluster.restart(new[0])
        log.append((cluster.now, await client.members()))

    workers = [work(cluster.client(timeout=None), me) for me in "abc"]
    cluster.run(cluster.gather(*workers, disturb(cluster.client(timeout=None))))
    return hashlib.sha256(repr(log).encode()).hexdigest()

print(*map(trace, [1, 1, 2, 3]))
"""


def test_a_seed_gives_the_same_run_in_every_process():
    def traces(hash_seed):
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        command = [sys.executable, "-c", TRACE]
        return subprocess.check_output(command, env=environment, text=True, timeout=120).split()

    first = traces("1")
    assert first[0] == first[1]
    assert len(set(first)) == 3
    assert traces("2") == traces("3") == first


@pytest.fixture
def arrivals(monkeypatch):
    """Runs concurrent writes under some faults, and gives the rounds that reach one replica."""
    rounds, handle = [], MemoryReplica.handle

    def observed(replica, event):
        if isinstance(event, Received) and isinstance(event.message, BatchRequest):
            rounds.append((replica.address, event.message.round))
        handle(replica, event)

    def run(**faults):
        rounds.clear()
        cluster = Cluster(faults=Faults(**{"delay": (0.001, 0.001)} | faults))
        client = cluster.client(timeout=None)

        async def write(name):
            await cluster.sleep(name / 10_000)
            for value in range(15):
                await MaxRegister(client, f"{name}", int).write(value)

        cluster.run(client.members())
        cluster.run(cluster.gather(*map(write, range(4))))
        run.anywhere = {number for _, number in rounds}
        return [number for address, number in rounds if address == cluster.addresses[0]]

    monkeypatch.setattr(MemoryReplica, "handle", observed)
    return run


def test_without_faults_every_message_arrives_once_and_in_order(arrivals):
    rounds = arrivals()
    assert rounds == list(range(rounds[0], rounds[-1] + 1))


def test_messages_are_lost(arrivals):
    rounds = arrivals(loss=0.5)
    assert 0.4 < len(set(rounds)) / len(arrivals.anywhere) < 0.9


def test_messages_are_repeated(arrivals):
    assert set(Tally(arrivals(duplication=0.5)).values()) == {1, 2}


def test_messages_overtake_each_other(arrivals):
    rounds = arrivals(delay=(0.0001, 0.01))
    assert rounds != sorted(rounds)


def test_delays_and_syncs_take_the_time_given():
    cluster = Cluster()
    epoch = MaxRegister(cluster.client(), "epoch", int)
    cluster.run(epoch.write(1))
    cluster.run(cluster.sleep(0.05))
    cluster.faults, began = Faults(delay=(0.02, 0.02), sync=(0.03, 0.03)), cluster.now
    cluster.run(epoch.write(2))
    assert cluster.now - began == pytest.approx(0.02 + 0.03 + 0.02)


def test_total_loss_stops_everything_until_it_ends():
    cluster = Cluster(faults=Faults(loss=1))
    counter = Counter(cluster.client(), "counter")
    with pytest.raises(Unavailable):
        cluster.run(counter.read())
    assert cluster.now == pytest.approx(10, abs=0.2)
    cluster.faults = Faults()
    assert cluster.run(counter.read()) == 0


def test_a_crash_may_lose_what_was_not_synced():
    def survivor(seed):
        cluster = Cluster(1, seed=seed)
        writer = cluster.client()
        cluster.run(MaxRegister(writer, "epoch", int).write(1))
        cluster.faults = Faults(sync=(5, 5))
        write = cluster.spawn(MaxRegister(writer, "epoch", int).write(2))
        cluster.run(cluster.sleep(1))
        assert not write.done
        write.cancel()
        cluster.crash(writer)
        cluster.faults = Faults()
        cluster.restart(cluster.addresses[0])
        return cluster.run(MaxRegister(cluster.client(), "epoch", int).read())

    assert set(map(survivor, range(12))) == {1, 2}


@pytest.fixture
def cluster():
    cluster = Cluster()
    cluster.run(Counter(cluster.client(), "counter").add(5))
    return cluster


def read(cluster, client=None):
    return cluster.run(Counter(client or cluster.client(timeout=1), "counter").read())


def test_a_majority_must_be_up_and_restarts_keep_the_data(cluster):
    first, second, third = cluster.addresses
    cluster.crash(first)
    assert read(cluster) == 5
    cluster.crash(second)
    with pytest.raises(Unavailable, match=second):
        read(cluster)
    cluster.crash(third)
    cluster.restart(first)
    cluster.restart(second)
    assert read(cluster) == 5


def test_a_wiped_replica_is_a_stranger(cluster):
    first, second, _ = cluster.addresses
    cluster.restart(first, wipe=True)
    assert read(cluster) == 5
    cluster.crash(second)
    with pytest.raises(Unavailable, match="blank"):
        read(cluster)


def test_only_the_larger_side_of_a_partition_is_served(cluster):
    cut_off = cluster.client(timeout=1)
    cluster.partition(cut_off, cluster.addresses[0])
    cluster.run(Counter(cluster.client(), "counter").add(1))
    with pytest.raises(Unavailable):
        read(cluster, cut_off)
    cluster.heal()
    assert read(cluster, cut_off) == 6


def test_a_crashed_client_fails_its_calls(cluster):
    client = cluster.client()
    waiting = cluster.spawn(AbortFlag(client, "flag").wait())
    cluster.run(cluster.sleep(1))
    cluster.crash(client)
    with pytest.raises(Unavailable, match="may still take effect"):
        cluster.run(waiting)
    with pytest.raises(Unavailable, match="crashed"):
        read(cluster, client)


def test_cancelling_a_task_leaves_its_client_usable(cluster):
    client = cluster.client()
    waiting = cluster.spawn(AbortFlag(client, "flag").wait())
    cluster.run(cluster.sleep(1))
    waiting.cancel()
    assert waiting.done
    with pytest.raises(Unavailable, match="cancelled"):
        cluster.run(waiting)
    assert read(cluster, client) == 5


def test_cancelling_a_gather_cancels_its_work(cluster):
    async def late_add():
        await cluster.sleep(2)
        await Counter(cluster.client(), "counter").add(1)

    with pytest.raises(Unavailable, match="still not done after 1 virtual"):
        cluster.run(cluster.gather(late_add(), late_add()), limit=1)
    cluster.run(cluster.sleep(5))
    assert read(cluster) == 5


def test_a_failure_in_a_gather_is_not_hidden_by_work_that_waits_for_it(cluster):
    async def fail():
        raise ZeroDivisionError

    async def main():
        with pytest.raises(ZeroDivisionError):
            await cluster.gather(cluster.sleep(5), fail())
        return cluster.now

    assert cluster.run(main()) < 5


def test_run_raises_what_a_forgotten_task_raised(cluster):
    async def fail():
        raise ZeroDivisionError

    cluster.spawn(fail())
    with pytest.raises(ZeroDivisionError):
        cluster.run(cluster.sleep(1))


def test_awaiting_a_real_event_loop_in_virtual_time_is_explained(cluster):
    with pytest.raises(RlaError, match="cluster's sleep"):
        cluster.run(asyncio.sleep(0))


async def test_under_trio():
    cluster = Cluster(faults=Faults(loss=0.1))
    numbers = GrowSet(cluster.client(), "numbers", int)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(numbers.wait_for, set(range(20)))
        for number in range(20):
            nursery.start_soon(GrowSet(cluster.client(), "numbers", int).add, number)
    with trio.move_on_after(0.02) as scope:
        await numbers.wait_for({-1})
    assert scope.cancelled_caught
    assert await numbers.read() == set(range(20))


def test_under_asyncio():
    async def main():
        cluster = Cluster(faults=Faults(loss=0.1))
        numbers = GrowSet(cluster.client(), "numbers", int)
        adds = [GrowSet(cluster.client(), "numbers", int).add(number) for number in range(20)]
        await asyncio.gather(numbers.wait_for(set(range(20))), *adds)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(numbers.wait_for({-1}), 0.02)
        return await numbers.read()

    assert asyncio.run(main()) == set(range(20))


@pytest.mark.parametrize(
    "misuse",
    [
        lambda cluster: Faults(loss=1.5),
        lambda cluster: Faults(duplication=math.nan),
        lambda cluster: Faults(delay=(2, 1)),
        lambda cluster: Faults(sync=(-1, 1)),
        lambda cluster: Cluster(-1),
        lambda cluster: cluster.crash("r9:7400"),
        lambda cluster: cluster.restart(cluster.client()),
        lambda cluster: cluster.partition(Cluster().client()),
        lambda cluster: cluster.run(cluster.sleep(-1)),
        lambda cluster: cluster.run(cluster.client().members),
    ],
)
def test_bad_arguments_are_refused(misuse, cluster):
    with pytest.raises(InvalidValue):
        misuse(cluster)


async def test_under_an_event_loop_another_task_has_time_to_end_a_partition(autojump_clock):
    cluster = Cluster()
    client = cluster.client()
    cluster.partition(client)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(Counter(client, "c").add, 1)
        await trio.sleep(0.5)
        cluster.heal()
    assert await Counter(client, "c").read() == 1
