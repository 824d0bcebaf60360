"""A refusal means that nothing happened."""

import pytest

from rla.adt import LADT, GrowSet, Replicated
from rla.core import LimitExceeded, MapOf, Max, TypeMismatch, Unavailable
from rla.core.cluster.protocol.sizes import Sizes
from rla.transports.memory import Cluster, Faults
from rla.transports.memory.cluster import OpenCluster

R1, R2, R3 = "r1:7400", "r2:7400", "r3:7400"
FULL = {bytes([n]) * 1000 for n in range(1, 5)}
MORE = b"x" * 1000


def nearly_full(*, lagging):
    faults = Faults(delay=(0.001, 0.001), sync=(0, 0))
    cluster = OpenCluster(faults=faults, sizes=Sizes(object_bytes=4500))
    cluster.run(handle(cluster).add(min(FULL)))
    cluster.run(cluster.sleep(5))
    if lagging:
        cluster.crash(R3)
    cluster.run(handle(cluster).update(FULL))
    cluster.run(cluster.sleep(0.1 if lagging else 5))  # for anti-entropy
    return cluster


def handle(cluster):
    return GrowSet(cluster.client(timeout=None), "s", bytes)


def test_an_update_that_every_replica_refuses_never_shows_and_fails_no_read_beside_it():
    cluster = nearly_full(lagging=False)
    shared = handle(cluster)
    read = cluster.spawn(shared.read())
    with pytest.raises(LimitExceeded, match="'s' would take more"):
        cluster.run(shared.add(MORE))
    assert cluster.run(read) == FULL
    cluster.run(cluster.sleep(10))
    assert cluster.run(shared.read()) == FULL


def test_one_that_a_lagging_replica_took_has_an_unknown_outcome_and_reads_go_on():
    cluster = nearly_full(lagging=True)
    cluster.restart(R3)
    with pytest.raises(Unavailable, match=r"outcome is unknown.*'s' would take more") as caught:
        cluster.run(handle(cluster).add(MORE))
    assert not isinstance(caught.value, LimitExceeded)
    cluster.partition(R2)
    assert cluster.run(handle(cluster).read()) == FULL | {MORE}


def test_so_has_one_that_a_silent_replica_may_have_taken():
    cluster = nearly_full(lagging=True)
    with pytest.raises(Unavailable, match="outcome is unknown"):
        cluster.run(handle(cluster).add(MORE), limit=3)


def test_a_users_type_called_claims_is_an_object_like_any_other():
    cluster, adt = Cluster(), LADT("claims", MapOf(tuple[str, str], Max(int)))
    client = cluster.client()
    claims = Replicated(client, "n", adt)
    cluster.run(claims.apply(adt.update({("ann", "car"): 2})))
    assert cluster.run(claims.read()) == {("ann", "car"): 2}
    assert cluster.run(client.names()) == ["n"]
    with pytest.raises(TypeMismatch):
        cluster.run(GrowSet(cluster.client(), "n", int).add(1))


def test_a_replica_that_was_never_asked_need_not_refuse():
    cluster = OpenCluster(faults=Faults(delay=(0.001, 0.001)), sizes=Sizes(object_bytes=4500))
    shared = handle(cluster)
    for element in sorted(FULL):  # these go to one quorum, and leave room at the other replica
        cluster.run(shared.add(element))
    with pytest.raises(LimitExceeded, match="'s' would take more"):
        cluster.run(shared.add(MORE))
    cluster.run(cluster.sleep(10))
    assert cluster.run(handle(cluster).read()) == FULL
