from itertools import pairwise

import pytest
import trio
import trio.testing

from rla.adt import AbortFlag, Counter, GrowSet, MaxRegister, Register, Snapshot
from rla.core import Unavailable
from rla.core.cluster.protocol.messages import BatchRequest
from rla.transports.memory import Cluster, Faults
from tests.adt.traffic import replace_all, tap


async def collect(handle, seen):
    async for value in handle.watch():
        seen.append(value)


@pytest.mark.parametrize("seed", range(3))
def test_a_watch_yields_growing_states_through_faults_and_reconfiguration(seed):
    cluster = Cluster(seed=seed, faults=Faults(loss=0.1, duplication=0.1, delay=(0.001, 0.02)))
    writer, watcher, seen = cluster.client(), cluster.client(), []

    async def main():
        cluster.spawn(collect(GrowSet(watcher, "s", int), seen))
        for value in range(9):
            await cluster.sleep(0.5)
            await GrowSet(writer, "s", int).add(value)
            if value == 2:
                cluster.restart("r1:7400")
            if value == 5:
                await replace_all(cluster, writer)
        await cluster.sleep(3)

    cluster.run(main())
    assert (seen[0], seen[-1]) == (set(), set(range(9)))
    assert all(earlier < later for earlier, later in pairwise(seen))
    assert len(seen) > 5


def test_an_idle_watch_makes_no_reads_and_still_hears_of_a_change_at_once():
    cluster = Cluster()
    writer, watcher, seen = cluster.client(), cluster.client(), []

    async def idle_then_write(value):
        await cluster.sleep(3.3)
        traffic = tap(cluster)
        await MaxRegister(writer, "other", int).write(value)
        await cluster.sleep(20)  # twice the client's timeout
        sent = [message for sender, _, message in traffic if sender == watcher.name]
        assert not any(isinstance(message, BatchRequest) for message in sent)
        assert len(sent) <= 20 * 3 * 2  # a greeting and a renewal, per second and replica
        await MaxRegister(writer, "m", int).write(value)
        await cluster.sleep(0.03)
        assert seen[-1] == value

    cluster.spawn(collect(MaxRegister(watcher, "m", int), seen))
    cluster.run(idle_then_write(1))
    cluster.run(replace_all(cluster, writer))
    cluster.run(idle_then_write(2))
    assert seen == [None, 1, 2]


def test_a_lost_hint_only_delays_a_watch():
    cluster = Cluster()
    watcher = cluster.client()
    waiting = cluster.spawn(AbortFlag(watcher, "stop").wait())

    async def main():
        await cluster.sleep(0.5)
        tap(cluster, lambda sender, to, message: to == watcher.name)
        await AbortFlag(cluster.client(), "stop").abort()
        await cluster.sleep(0.1)
        assert not waiting.done
        tap(cluster)
        await waiting

    cluster.run(main(), limit=2)


def test_each_wait_ends_when_its_threshold_is_passed_and_no_sooner():
    cluster = Cluster()
    a, b = cluster.client(), cluster.client()
    cases = [
        (MaxRegister(a, "m", int).wait_for(0), MaxRegister(b, "m", int).write, -1, 2, 2),
        (GrowSet(a, "s", int).wait_for({2}), GrowSet(b, "s", int).add, 1, 2, {1, 2}),
        (Counter(a, "c").wait_until(lambda n: n < 0), Counter(b, "c").add, 1, -3, -2),
        (Register(a, "r", str).wait_until(bool), Register(b, "r", str).write, "", "go", "go"),
        (
            Snapshot(a, "p", int, size=2).wait_until(all),
            lambda index: Snapshot(b, "p", int, size=2).update(index, 7),
            *(0, 1, (7, 7)),
        ),
    ]

    async def case(wait, update, too_little, enough, expected):
        waiting = cluster.spawn(wait)
        await update(too_little)
        await cluster.sleep(2)
        assert not waiting.done
        await update(enough)
        assert await waiting == expected

    cluster.run(cluster.gather(*(case(*each) for each in cases)))
    assert cluster.run(MaxRegister(a, "m", int).wait_for(2)) == 2


async def test_a_watch_can_be_used_again_after_it_was_cancelled():
    epoch = MaxRegister(Cluster().client(), "epoch", int)
    values = epoch.watch()
    assert await anext(values) is None
    async with trio.open_nursery() as nursery:
        nursery.start_soon(anext, values)
        await trio.testing.wait_all_tasks_blocked()
        nursery.cancel_scope.cancel()
    await epoch.write(1)
    assert await anext(values) == 1


def test_a_watch_outlasts_an_outage_and_can_be_used_again_after_unavailable():
    cluster = Cluster()
    watcher = cluster.client(timeout=1)
    values = MaxRegister(watcher, "m", int).watch()

    async def main():
        cluster.partition(watcher)
        with pytest.raises(Unavailable):
            await anext(values)
        cluster.heal()
        assert await anext(values) is None
        cluster.partition(watcher)
        waiting = cluster.spawn(anext(values))
        await MaxRegister(cluster.client(), "m", int).write(1)
        await cluster.sleep(5)
        cluster.heal()
        assert await waiting == 1

    cluster.run(main())
