"""The table of waiting calls, and the calls that `all_of` makes together."""

import pytest

from rla.adt import GrowSet
from rla.core import InvalidValue, Unavailable
from rla.core.cluster import Call, ClientState, Elapsed, ReplicaState
from rla.core.cluster.protocol.calls import Delete
from rla.core.cluster.protocol.routines import Sleep, all_of
from rla.core.cluster.protocol.sizes import Sizes
from rla.transports.memory.cluster import OpenCluster
from tests.adt.traffic import leftovers


@pytest.fixture
def cluster():
    return OpenCluster(3, sizes=Sizes())


def test_all_of_returns_when_its_last_call_has(cluster):
    client = cluster.client()
    cluster.run(GrowSet(client, "a", int).add(1))
    began = cluster.now
    cluster.run(client.submit(all_of([Sleep(5), Delete("a"), Sleep(1)])))
    assert cluster.now - began == pytest.approx(5, abs=0.1)
    assert (cluster.run(client.names()), leftovers(client)) == ([], [])


def test_all_of_no_calls_returns_at_once(cluster):
    client = cluster.client()
    assert cluster.run(client.submit(all_of([]))) == []
    assert not leftovers(client)


def test_all_of_raises_the_first_error_once_the_rest_have_ended(cluster):
    client = cluster.client(timeout=2)
    cluster.partition(client)
    began = cluster.now
    with pytest.raises(InvalidValue, match="is no call"):
        cluster.run(client.submit(all_of([Delete("a"), Call()])))
    assert cluster.now - began >= 2
    with pytest.raises(Unavailable, match=r"on 'a' timed out.*may still take effect"):
        cluster.run(client.submit(all_of([Delete("a"), Delete("b")])))


def test_cancelling_all_of_cancels_its_calls_and_no_others(cluster):
    client = cluster.client()
    doomed = cluster.spawn(client.submit(all_of([Sleep(100), Sleep(200)])))
    other = cluster.spawn(client.submit(all_of([Sleep(3)])))
    cluster.advance(1)
    doomed.cancel()
    cluster.run(other)
    assert not leftovers(client)


@pytest.mark.parametrize("name", ["", "beat", "HEARTBEAT"])
def test_a_timer_that_no_machine_sets_is_refused(name):
    for state, _ in ClientState.start(["a:1"], entropy=0), ReplicaState.start("a", entropy=0):
        with pytest.raises(InvalidValue, match="no timer is named"):
            state.step(Elapsed(name, 0.0))
