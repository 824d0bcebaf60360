"""Slow links cause no repeats, and nothing that was abandoned holds on for ever."""

from collections import Counter as Tally

import pytest

from rla.adt import LADT, AbortFlag, Counter, GrowSet, Register, Replicated
from rla.core import Custom, Unavailable
from rla.core.cluster.client.batcher import CACHE_UNIT
from rla.core.cluster.protocol.messages import BatchRequest, BatchResponse, Page
from rla.core.cluster.protocol.sizes import Sizes
from rla.transports import encode
from rla.transports.memory import Cluster, Faults
from rla.transports.memory.cluster import OpenCluster

R1, R2, R3 = "r1:7400", "r2:7400", "r3:7400"


def ordered_links(cluster, seconds_for):
    """Links that deliver in order, as TCP does. Gives a tally of the messages sent."""
    sent, free_at = Tally(), Tally()

    def delays(sender, receiver, message):
        sent[type(message)] += 1
        link = sender, receiver
        free_at[link] = max(free_at[link], cluster.now) + seconds_for(message)
        return [free_at[link] - cluster.now]

    cluster._network.delays = delays
    return sent


def test_a_slow_reply_is_not_asked_for_again():
    cluster = Cluster()
    flag = AbortFlag(cluster.client(), "flag")
    cluster.run(flag.abort())
    cluster.run(cluster.sleep(1))
    sent = ordered_links(
        cluster, lambda message: 5 if isinstance(message, BatchResponse) else 0.001
    )
    assert cluster.run(flag.check())
    assert sent[BatchRequest] == 3


def test_repair_finishes_however_slow_a_page_is():
    cluster = Cluster()
    cluster.partition(R3)
    cluster.run(AbortFlag(cluster.client(), "flag").abort())
    ordered_links(cluster, lambda m: 20 if isinstance(m, Page) and m.records else 0.001)
    cluster.heal()
    cluster.run(cluster.sleep(30))
    assert "flag" in cluster._replicas[R3].state._objects.entries


def test_a_refusal_is_forgotten_once_the_replica_has_the_lattice():
    bits = LADT("Bits", Custom("or", int, 0, int.__or__))
    cluster = Cluster(lattices=[bits.lattice])
    cluster._replicas[R1].lattices = ()
    cluster.restart(R1)
    cluster.crash(R3)
    handle = Replicated(cluster.client(timeout=1), "x", bits)
    with pytest.raises(Unavailable, match=f"not registered at {R1}"):
        cluster.run(handle.apply(bits.update(2)))
    cluster._replicas[R1].lattices = (bits.lattice,)
    cluster.restart(R1)
    cluster.run(cluster.sleep(3))
    cluster.run(handle.apply(bits.update(6)))
    assert cluster.run(handle.read()) == 6


def test_waiting_in_vain_on_a_dead_creator_leaves_the_name_to_its_type():
    cluster = Cluster()
    creator, rival = cluster.client(), cluster.client(timeout=1)
    write = cluster.spawn(Register(creator, "x", str).write("lost"))
    while sum("x" in r.state._objects.entries for r in cluster._replicas.values()) < 2:
        cluster.run(cluster.sleep(0.0001))
    write.cancel()
    cluster.crash(creator)
    with pytest.raises(Unavailable, match=r"began to create it as Register\[str\]"):
        cluster.run(Counter(rival, "x").add(1))
    cluster.crash(rival)
    cluster.run(Register(cluster.client(), "x", str).write("kept"))
    assert cluster.run(Register(cluster.client(), "x", str).read()) == "kept"


def test_replicas_forget_cancelled_watches_and_keep_the_others():
    cluster = Cluster()
    client = cluster.client()
    dropped, kept = (cluster.spawn(AbortFlag(client, name).wait()) for name in ("dropped", "kept"))
    cluster.run(cluster.sleep(0.5))
    dropped.cancel()
    cluster.run(cluster.sleep(15))
    watchers = cluster._replicas[R1].state._watchers
    assert {*watchers.young, *watchers.old} == {"kept"}
    cluster.run(AbortFlag(cluster.client(), "kept").abort())
    cluster.run(kept, limit=0.1)


def test_a_clients_cache_is_bounded_in_bytes():
    cluster = OpenCluster(sizes=Sizes(cached_objects=8))
    client = cluster.client()
    for number in range(8):
        cluster.run(GrowSet(client, f"{number}", bytes).add(b"x" * 4 * CACHE_UNIT))
    cache = client.state._batcher.cache
    assert {*cache.young, *cache.old} == {"4", "5", "6", "7"}


def test_reads_and_heartbeats_do_not_grow_with_the_history_of_members():
    cluster = Cluster()
    client, members = cluster.client(), list(cluster.addresses)
    register = Register(client, "r", int)
    cluster.run(register.write(1))

    def traffic():
        cluster.run(cluster.sleep(1))
        sizes = []

        def measuring(sender, receiver, message):
            sizes.extend([len(encode(message))] if client.name in (sender, receiver) else [])
            return [0.001]

        cluster._network.delays = measuring
        cluster.run(register.read())
        cluster.run(cluster.sleep(1))
        cluster._network.delays = cluster._network.random_delays
        return sum(sizes)

    before = traffic()
    for _ in range(30):
        members.append(cluster.start_replica())
        cluster.run(client.reconfigure(add=members[-1:], remove=members[:1]))
        cluster.crash(members.pop(0))
    assert traffic() <= 1.1 * before


def test_a_response_that_waits_for_a_slow_disk_is_not_asked_for_again():
    cluster = Cluster()
    flag = AbortFlag(cluster.client(), "flag")
    cluster.run(flag.check())
    cluster.run(cluster.sleep(1))
    cluster.faults = Faults(sync=(3, 3))
    sent = ordered_links(cluster, lambda message: 0.001)
    cluster.run(flag.abort())
    assert sent[BatchRequest] == 6  # a claim and an update, for each replica
