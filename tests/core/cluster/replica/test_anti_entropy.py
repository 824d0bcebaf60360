"""What it costs a replica to catch up after a restart, and what its stored positions rest on."""

import pytest

from rla.adt import CASMap, Map, Register
from rla.core.cluster import Received
from rla.core.cluster.protocol import messages as m
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.cluster.replica.machine import disqualification_of, ledger_of, objects_of
from rla.transports import encode
from rla.transports.memory.cluster import OpenCluster
from tests.adt.traffic import tap
from tests.transports.test_wire_fuzz import sent

R1, R2, R3 = "r1:7400", "r2:7400", "r3:7400"
VALUE = "v" * 100
SETTLED = 12  # seconds, in which each replica sweeps each peer three times


def write(cluster, names, value=VALUE):
    client = cluster.client()
    cluster.run(cluster.gather(*[Register(client, name, str).write(value) for name in names]))
    cluster.crash(client)


def states(cluster, address):
    entries = objects_of(cluster.replicas[address].state).entries
    return {name: entry.state for name, entry in entries.items()}


def pages_after_restart(cluster, address):
    """Those that any replica is sent."""
    traffic = tap(cluster)
    cluster.restart(address)
    cluster.advance(SETTLED)
    return [message for *_, message in traffic if isinstance(message, m.Page)]


def size(pages):
    return sum(len(encode(page)) for page in pages)


def test_a_restart_costs_what_was_missed():
    cluster = OpenCluster(sizes=Sizes())
    write(cluster, [f"name {number}" for number in range(5000)])
    cluster.advance(SETTLED)
    for missed in 0, 10:
        cluster.crash(R3)
        write(cluster, [f"name {500 * number}" for number in range(missed)], VALUE.upper())
        cluster.advance(SETTLED)
        pages = pages_after_restart(cluster, R3)
        assert states(cluster, R3) == states(cluster, R1)
        # It gets each change from both peers, and they get it back.
        assert sum(len(page.records) for page in pages) == 4 * missed
        assert size(pages) < 2000 + 4 * missed * 200


def test_an_idle_cluster_writes_nothing():
    cluster = OpenCluster(sizes=Sizes())
    write(cluster, ["name"])
    cluster.restart(R3)
    cluster.advance(SETTLED)
    stores = [len(replica.disk) for replica in cluster.replicas.values()]
    cluster.advance(60)
    assert [len(replica.disk) for replica in cluster.replicas.values()] == stores


def with_ttls(kind, sizes):
    """100 entries whose ttl runs out at about 60 s, beside 100 that have none."""
    cluster = OpenCluster(sizes=sizes)
    map = kind(client := cluster.client(), "map", int, str)
    for key in range(200):
        cluster.run(map.set(key, VALUE, ttl=60 if key % 2 else None))
    cluster.crash(client)
    cluster.advance(30)
    return cluster


def deadlines(cluster, address):
    return [at for _, at in ledger_of(cluster.replicas[address].state).expiry.running.values()]


@pytest.mark.parametrize("kind", [Map, CASMap])
def test_timers_come_without_their_values(kind):
    cluster = with_ttls(kind, Sizes())
    pages = pages_after_restart(cluster, R3)
    records = [record for page in pages for record in page.records]
    assert sum(len(record.timers) for record in records) == 2 * 100
    assert not any(record.pieces for record in records)
    assert len(deadlines(cluster, R3)) == 100
    assert max(deadlines(cluster, R3)) < max(deadlines(cluster, R1)) + 0.5


def test_timers_count_toward_the_size_of_a_page():
    pages = pages_after_restart(with_ttls(CASMap, Sizes(page_bytes=200)), R3)
    assert 1 < max(len(page.records) for page in pages) < 20


def test_a_peer_of_an_earlier_release_is_asked_for_the_values_that_its_timers_come_with():
    cluster = with_ttls(Map, Sizes())
    cluster.restart(R3)
    cluster.network.delays = lambda *_: []  # so that the answer below is the first
    replica, peer = cluster.replicas[R3].state, cluster.replicas[R1]
    round = replica._agent._rounds.number
    pong = m.Format2(m.Pong(round, peer.id, (), m.NO_MARK, ()))
    _, effects = replica.step(Received(R1, pong))
    [scan] = [each.message for each in sent(effects) if isinstance(each.message, m.Scan)]
    assert scan.since == 0 < replica._anti_entropy.positions[peer.id].version


def test_a_position_is_not_used_at_a_peer_that_was_rolled_back_and_has_passed_it_again():
    """By then all other marks of the lost history have given way to those of two later runs."""
    cluster = OpenCluster(sizes=Sizes())
    cluster.advance(SETTLED)
    snapshots = {at: list(cluster.replicas[at].disk) for at in (R1, R2)}
    write(cluster, ["lost"])
    cluster.advance(SETTLED)
    cluster.crash(R3)
    for at, snapshot in snapshots.items():
        cluster.crash(at)
        cluster.replicas[at].disk[:] = snapshot
    for number in range(3):
        for at in snapshots:
            cluster.restart(at)
        write(cluster, [f"new {number}"])
        cluster.advance(3)
    until = cluster.now + 1.5
    tap(cluster, lambda sender, to, _: (sender, to) == (R3, R1) and cluster.now < until)
    cluster.restart(R3)
    cluster.advance(SETTLED)
    assert "rolled back" in disqualification_of(cluster.replicas[R1].state)
