"""Slips of the hand in membership changes. tests/cli has the accidents, with real processes."""

import pytest

from rla.core import InvalidValue, MembershipError
from rla.transports.memory import Cluster

R1, R2, R3 = "r1:7400", "r2:7400", "r3:7400"


def addresses(cluster):
    return [member.address for member in cluster.run(cluster.client().members())]


def test_a_member_cannot_take_anothers_place():
    cluster = Cluster()
    with pytest.raises(MembershipError, match=f"{R2} is a member already"):
        cluster.run(cluster.client().reconfigure(add=[R2], remove=[R1]))
    assert addresses(cluster) == [R1, R2, R3]


def test_repeating_a_replacement_changes_nothing():
    cluster = Cluster()
    new = cluster.start_replica()
    for _ in range(2):
        cluster.run(cluster.client().reconfigure(add=[new], remove=[R1]))
        assert addresses(cluster) == [R2, R3, new]


def test_an_interrupted_replacement_on_one_address_can_be_run_again():
    cluster = Cluster()
    cluster.restart(R3, wipe=True)
    first = cluster.client()
    change = cluster.spawn(first.reconfigure(add=[R3], remove=[R3]))
    while not (first.state._peers.view and first.state._peers.view.pending):
        cluster.run(cluster.sleep(0.0001))
    change.cancel()
    cluster.crash(first)
    cluster.run(cluster.sleep(0.1))
    members = cluster.run(cluster.client().reconfigure(add=[R3], remove=[R3]))
    assert [member.id for member in members] == [r.id for r in cluster._replicas.values()]


def test_a_member_that_moved_is_not_taken_for_added():
    cluster = Cluster()
    moved = cluster._replicas[R3]
    cluster.crash(R3)
    cluster._start("elsewhere:7400", moved.id, moved.disk, ())
    with pytest.raises(MembershipError, match=f"was at {R3}: .*rla member move"):
        cluster.run(cluster.client().reconfigure(add=["elsewhere:7400"]))


def test_a_new_replica_named_twice_is_refused():
    cluster = Cluster(0)
    a = cluster.start_replica()
    client = cluster.client()
    for change in client.init([a, a.upper()]), client.reconfigure(add=[a, a]):
        with pytest.raises(InvalidValue, match="named twice"):
            cluster.run(change)
    assert cluster._replicas[a].state._membership.role == "blank"
