"""The blocking handles on a cluster in memory."""

import pytest

from rla.adt import Counter, blocking
from rla.core import InvalidValue, LeaseLost, TypeMismatch, Unavailable
from rla.transports import asyncio
from rla.transports.blocking import BlockingClient, TimedOut
from rla.transports.memory import Cluster


def test_it_has_what_a_blocking_client_over_tcp_has():
    cluster = Cluster()
    with cluster.blocking_client() as client:
        assert isinstance(client, BlockingClient)
        (hits := blocking.Counter(client, "hits")).add(2)
        with pytest.raises(TypeMismatch):
            blocking.Register(client, "hits", str).read()
        client.plain.reconfigure(add=[cluster.start_replica()], remove=cluster.addresses[:1])
        assert (hits.read(), client.plain.names()) == (2, ["hits"])
        client.delete("hits")
        assert hits.read() == 0
    with pytest.raises(Unavailable):
        hits.read()


def test_timeouts_are_in_virtual_time_and_a_watch_goes_on_after_one():
    cluster = Cluster()
    flag = blocking.AbortFlag(cluster.blocking_client(), "stop")
    values = flag.watch(timeout=30.5)
    assert next(values) is False
    began = cluster.now
    with pytest.raises(TimedOut):
        next(values)
    assert cluster.now - began == pytest.approx(30.5)
    blocking.AbortFlag(cluster.blocking_client(), "stop").abort()
    assert next(values) is True


def test_a_wait_that_nothing_will_end_is_an_error():
    with pytest.raises(Unavailable, match="still waiting after 600"):
        blocking.AbortFlag(Cluster(1).blocking_client(), "stop").wait()


def test_a_holder_can_be_cut_off():
    cluster = Cluster()
    first, second = cluster.blocking_client(), cluster.blocking_client()
    with pytest.raises(LeaseLost), blocking.Lock(first, "lock", ttl=2) as held:
        assert blocking.Lock(second, "lock").acquire(timeout=5) is None
        cluster.partition(first)
        assert blocking.Lock(second, "lock").acquire(timeout=5).token > held.token


def test_time_can_pass_for_longer_than_a_run_may_last():
    cluster = Cluster(1)
    sessions = blocking.Map(cluster.blocking_client(), "sessions", str, str)
    sessions.set("token", "ann", ttl=700)
    cluster.advance(699)
    assert sessions.get("token") == "ann"
    cluster.advance(4)
    assert sessions.get("token") is None


def test_habits_from_elsewhere_are_refused_with_the_cause():
    with pytest.raises(InvalidValue, match="not True"):
        blocking.Lock(Cluster().blocking_client(), "lock").acquire(True)
    with pytest.raises(InvalidValue, match="async with connect"):
        Counter(asyncio.connect("127.0.0.1:1"), "never connected")
