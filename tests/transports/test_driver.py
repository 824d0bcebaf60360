"""The public driver and the public node, by hand. toy.py runs the conformance suite on a driver."""

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from rla.adt import MaxRegister
from rla.core import InvalidValue, Majorities, Max, RlaError, StorageError, Unavailable
from rla.core.cluster import Received, ReplicaState, Synced
from rla.core.node import NodeState
from rla.transports import Driver

ADDRESSES = {"a": "a:1"}


def start(name="a", **options):
    options = {"addresses": ADDRESSES, "entropy": 1} | options
    return NodeState.start(name, Max(int), Majorities.of("a"), **options)


class Bench:
    """A driver whose effects pile up until the test carries them out."""

    def __init__(self, started):
        self.time, self.timers, self.sent, self.stores = 0.0, [], [], []
        self.driver = Driver(
            started[0],
            now=lambda: self.time,
            later=lambda *timer: self.timers.append(timer),
            send=self.sent.append,
            store=self.stores.append,
        )
        self.driver.perform(started[1])
        self.node = self.driver.state.proposer(self.driver, timeout=1)

    def run_timers(self, seconds):
        self.time += seconds
        timers, self.timers = self.timers, []
        for _, action in timers:
            action()

    def loop_back(self):
        while self.sent:
            self.driver.step(Received("a:1", self.sent.pop(0).message))

    async def propose(self, nursery, *values):
        """Gives the list that the results will go into."""
        results = []

        async def call(value):
            try:
                results.append((await self.node.propose(value)).object)
            except RlaError as error:
                results.append(error)

        for value in values:
            nursery.start_soon(call, value)
        await wait_all_tasks_blocked()
        self.run_timers(0)
        return results


async def test_ready_calls_share_one_proposal_and_a_node_without_an_id_stores_nothing(nursery):
    bench = Bench(start())
    results = await bench.propose(nursery, 1, 3, 2)
    bench.loop_back()
    await wait_all_tasks_blocked()
    assert (results, bench.stores) == ([3, 3, 3], [])


async def test_a_node_answers_only_once_synced_and_recovers_from_its_stores(nursery):
    bench = Bench(start(id="disk"))
    results = await bench.propose(nursery, 7)
    bench.loop_back()
    await wait_all_tasks_blocked()
    assert not results
    bench.driver.step(Synced(bench.stores[-1].version))
    bench.loop_back()
    await wait_all_tasks_blocked()
    assert results == [7]

    again = Bench(start(id="disk", stored=iter(bench.stores), entropy=2))
    results = await again.propose(nursery, 1)
    again.driver.step(Synced(again.stores[-1].version))
    again.loop_back()
    await wait_all_tasks_blocked()
    assert results == [7]
    with pytest.raises(InvalidValue, match="give the id="):
        start(stored=bench.stores)
    with pytest.raises(StorageError, match="not of 'b'"):
        start("b", id="disk", stored=bench.stores)


async def test_a_timer_that_goes_off_early_is_set_again_and_a_call_times_out(nursery):
    bench = Bench(start())
    results = await bench.propose(nursery, 1)
    before = bench.driver.state
    bench.run_timers(0.06)
    assert bench.driver.state is before
    assert [delay for delay, _ in bench.timers] == [pytest.approx(0.04)]
    bench.run_timers(1)
    await wait_all_tasks_blocked()
    assert "timed out after 1 s" in str(results[0])


async def test_a_closed_driver_fails_its_calls_and_does_nothing_more(nursery):
    bench = Bench(start())
    results = await bench.propose(nursery, 1)
    bench.driver.close()
    before = bench.driver.state
    bench.loop_back()
    bench.run_timers(0.01)
    await wait_all_tasks_blocked()
    assert bench.driver.state is before and not bench.timers
    assert "the node was closed during the call" in str(results[0])
    with pytest.raises(Unavailable, match="the node is closed"):
        await bench.node.propose(2)


async def test_a_node_refuses_the_calls_of_a_clusters_handles(nursery):
    state, _ = start()
    token = trio.lowlevel.current_trio_token()
    driver = Driver(state, now=float, later=lambda _, f: token.run_sync_soon(f), send=[].append)
    with pytest.raises(InvalidValue, match="only proposes"):
        await MaxRegister(driver, "n", int).read()
    driver.close()


async def test_a_replica_needs_a_disk_and_takes_no_calls():
    state, effects = ReplicaState.start("a", entropy=1)
    driver = Driver(state, now=float, later=lambda *_: None, send=[].append)
    with pytest.raises(InvalidValue, match="store="):
        driver.perform(effects)
    with pytest.raises(InvalidValue, match="takes no calls"):
        await MaxRegister(driver, "n", int).read()


def test_a_call_outside_an_event_loop_says_what_it_needs():
    with pytest.raises(RlaError, match="trio or asyncio"):
        Bench(start()).node.propose(1).send(None)


@pytest.mark.parametrize(
    ("addresses", "words"),
    [({}, "no address is known for a"), ({"a": "a"}, "not an address"), (["a:1"], "maps names")],
)
def test_a_node_needs_the_addresses_of_its_replicas(addresses, words):
    with pytest.raises(InvalidValue, match=words):
        start(addresses=addresses)
