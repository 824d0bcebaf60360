"""A replica that has gone back, or exists twice, counts for nothing once anyone can tell."""

import pytest

from rla.adt import Register
from rla.core import MembershipError, Unavailable
from rla.core.cluster.admin import moves
from rla.core.cluster.protocol.marks import Mark, Witness
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.cluster.replica.lineage import Lineage
from rla.core.cluster.replica.machine import disqualification_of
from rla.transports.memory.cluster import OpenCluster

R1, R2, R3 = ALL = "r1:7400", "r2:7400", "r3:7400"


def register(cluster, seeds=None):
    return Register(cluster.client(seeds, timeout=2), "r", int)


def disqualified(cluster):
    return [at for at, replica in cluster.replicas.items() if disqualification_of(replica.state)]


def after_a_snapshot(wait):
    """2 is at r1 and r2 alone. Gives the function that rolls r1 back to before that."""
    cluster = OpenCluster(sizes=Sizes())
    writer = register(cluster)
    cluster.run(writer.write(1))
    cluster.run(cluster.sleep(1.5))
    snapshot = list(cluster.replicas[R1].disk)
    cluster.crash(R3)
    cluster.run(writer.write(2))
    cluster.run(cluster.sleep(wait))

    def roll_back():
        cluster.crash(R1)
        cluster.replicas[R1].disk[:] = snapshot
        cluster.restart(R1)
        cluster.restart(R3)

    return cluster, writer, roll_back


def test_a_peer_can_tell_also_after_a_restart_of_its_own():
    cluster, writer, roll_back = after_a_snapshot(wait=2.1)
    cluster.crash(writer._remote.client)
    cluster.restart(R2)
    roll_back()
    reader = register(cluster)
    assert cluster.run(reader.read()) == 2
    assert disqualified(cluster) == [R1]
    cluster.crash(R2)
    cluster.restart(R1)  # it stays so, although the witness is gone
    with pytest.raises(Unavailable, match=r"r1:7400 \(disqualified: .* rolled back, from version"):
        cluster.run(register(cluster).read())


def test_a_client_can_tell_although_the_replica_has_since_passed_that_version():
    cluster, writer, roll_back = after_a_snapshot(wait=0)
    cluster.crash(R2)
    cluster.partition(writer._remote.client)
    roll_back()
    for number in range(10):
        cluster.run(Register(cluster.client(), f"other{number}", int).write(0))
    assert disqualified(cluster) == []  # nobody who can be reached could tell
    cluster.heal()
    with pytest.raises(Unavailable):
        cluster.run(writer.read())
    assert disqualified(cluster) == [R1]


def test_it_is_replaced_like_a_wiped_one_and_counts_toward_no_change():
    cluster, _, roll_back = after_a_snapshot(wait=1.1)
    roll_back()
    operator = cluster.client()
    with pytest.raises(MembershipError, match=r"r1:7400 .* is disqualified"):
        cluster.run(operator.reconfigure(remove=[R2]))
    with pytest.raises(MembershipError, match="r1:7400 is disqualified"):
        cluster.run(operator.reconfigure(add=[R1], remove=[R1]))
    cluster.restart(R1, wipe=True)
    cluster.run(operator.reconfigure(add=[R1], remove=[R1]))
    cluster.crash(R2)
    assert cluster.run(register(cluster).read()) == 2


def test_a_copy_at_another_address_is_named_and_disqualified_and_the_original_serves_on():
    cluster = OpenCluster(sizes=Sizes())
    cluster.run(register(cluster).write(1))
    cluster.run(cluster.sleep(5))
    original = cluster.replicas[R1]
    cluster._start("copy:7400", original.id, list(original.disk), ())
    with pytest.raises(MembershipError, match="exists twice, at copy:7400 and r1:7400"):
        cluster.run(moves.move(cluster.client(), ["copy:7400"]))
    cluster.run(register(cluster, ALL).write(2))
    cluster.run(cluster.sleep(2))
    assert disqualified(cluster) == ["copy:7400"]


def test_two_copies_that_have_both_answered_disqualify_each_other():
    origin = Lineage().restarted(0, 1 << 64)
    copies = [origin.restarted(5, entropy << 64) for entropy in (2, 3)]
    witness = Witness()
    for copy in copies:
        witness = witness.seeing("r", Mark(copy.run, 6))
    assert all("copied" in copy.shown(witness.of("r"), 9).disqualified for copy in copies)


def test_marks_from_earlier_runs_are_no_alarm_however_many_restarts_ago():
    lineage, marks = Lineage(), []
    for version in range(300):
        lineage = lineage.restarted(version, version << 64)
        marks.append(Mark(lineage.run, version + 1))
    assert lineage.shown(marks, 300) is lineage
    assert lineage.shown([Mark(marks[-5].run, marks[-5].version + 1)], 300).disqualified
