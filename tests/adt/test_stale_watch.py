"""A watch never goes stale in silence."""

import pytest

from rla.adt import GrowSet, MaxRegister
from rla.core import InvalidValue, Unavailable
from rla.core.cluster.client import watches
from rla.core.cluster.client.machine import alarm_of
from rla.core.cluster.protocol.messages import BatchRequest, Page
from rla.core.cluster.protocol.sizes import Sizes
from rla.transports.memory import Cluster
from rla.transports.memory.cluster import OpenCluster

R1, R2, R3 = ALL = "r1:7400", "r2:7400", "r3:7400"


def watching(stale_after=None, timeout=10, **sizes):
    cluster = OpenCluster(sizes=Sizes(**sizes))
    client = cluster.client(timeout=timeout)
    cluster.run(MaxRegister(cluster.client(), "m", int).write(1))
    values = MaxRegister(client, "m", int).watch(stale_after=stale_after)
    assert cluster.run(anext(values)) == 1
    return cluster, client, values


@pytest.mark.parametrize("seconds", [0.5, 3, 30])
def test_it_raises_once_no_quorum_has_confirmed_it_for_so_long_and_can_go_on(seconds):
    cluster, _, values = watching(seconds)
    waiting = cluster.spawn(anext(values))
    cluster.crash(R1)
    cluster.run(cluster.sleep(3 * seconds))
    assert not waiting.done
    cluster.crash(R2)
    for least in (max(seconds - 1.1, seconds / 2), seconds):  # and again, while it stays so
        began = cluster.now
        with pytest.raises(Unavailable, match=r"watch on 'm' may be stale.*r2:7400"):
            cluster.run(waiting)
        assert least <= cluster.now - began <= seconds + 0.11
        waiting = cluster.spawn(anext(values))
    cluster.restart(R1)
    assert cluster.run(waiting) == 1


def test_an_idle_watch_is_confirmed_without_reads_also_for_a_slow_consumer():
    cluster, _, values = watching(1)
    cluster.run(cluster.sleep(5))
    waiting, sent, delays = cluster.spawn(anext(values)), [], cluster._network.delays
    cluster.run(cluster.sleep(0.5))
    cluster._network.delays = lambda *route: sent.append(type(route[2])) or delays(*route)
    cluster.run(cluster.sleep(20))
    assert not waiting.done and BatchRequest not in sent


@pytest.mark.parametrize("seconds", [0, -1, "5", float("nan")])
def test_an_impossible_limit_is_refused(seconds):
    with pytest.raises(InvalidValue, match="stale_after"):
        GrowSet(Cluster().client(), "s", int).watch(stale_after=seconds)


def test_without_a_limit_it_waits_and_the_client_knows_that_it_is_out_of_contact():
    cluster, client, values = watching()
    waiting = cluster.spawn(anext(values))
    assert cluster.run(client.in_contact())
    cluster.partition(client)
    cluster.run(cluster.sleep(4.1))
    assert not cluster.run(client.in_contact(), limit=0.01)
    cluster.run(cluster.sleep(60))
    assert not waiting.done and "no quorum" in alarm_of(client.state)
    cluster.heal()
    cluster.run(MaxRegister(cluster.client(), "m", int).write(2))
    assert cluster.run(waiting) == 2
    assert cluster.run(client.in_contact())


def test_a_new_client_finds_out_before_it_says_whether_it_is_in_contact():
    cluster = Cluster()
    assert cluster.run(cluster.client().in_contact(), limit=0.1)
    assert not cluster.run(cluster.client(["r9:7400"], timeout=1).in_contact(), limit=3.1)


@pytest.mark.parametrize("stale_after", [None, 600])
def test_it_raises_if_it_can_never_recover(stale_after):
    cluster, _, values = watching(stale_after, timeout=None)
    for address in R1, R2:
        cluster.restart(address, wipe=True)
    with pytest.raises(Unavailable, match=r"cannot recover.*r1:7400 \(a blank replica"):
        cluster.run(anext(values), limit=6)


def behind_a_hint():
    """The watcher is told of a write at r1, and reads r2 and r3, which lack it. The write then
    completes at r2, which the watcher can no longer reach, and no anti-entropy gets through."""
    cluster, client, values = watching(narrow_rounds=0)
    writer, slow = cluster.client(), {R2, R3}
    cluster.run(writer.members())

    def delays(sender, receiver, message):
        if isinstance(message, Page) or (not slow and {sender, receiver} == {client.name, R2}):
            return []
        if isinstance(message, BatchRequest) and sender == writer.name:
            return [] if receiver == R3 or receiver in slow else [0.001]
        return [0.01 if (sender, receiver) == (client.name, R1) else 0.001]

    waiting = cluster.spawn(anext(values))
    cluster.run(cluster.sleep(0.1))
    cluster._network.delays = delays
    write = cluster.spawn(MaxRegister(writer, "m", int).write(2))
    cluster.run(cluster.sleep(0.1))
    assert not waiting.done
    slow.clear()
    cluster.run(write)
    return cluster.run(waiting, limit=5)


def test_it_never_stays_behind_what_a_read_would_give():
    assert behind_a_hint() == 2


def test_it_would_if_a_hint_counted_as_a_read(monkeypatch):
    def credulous(call, probe):
        seen = dict(call.seen)
        return {id for id, new in probe.answers.items() if new.get(call.name, 0) <= seen.get(id, 0)}

    monkeypatch.setattr(watches, "_unchanged", credulous)
    with pytest.raises(Unavailable, match="still not done"):
        behind_a_hint()
