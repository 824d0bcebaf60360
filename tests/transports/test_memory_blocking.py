"""The blocking handles on a cluster in memory."""

import pytest

from rla.adt import blocking
from rla.core import LeaseLost, TypeMismatch, Unavailable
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
