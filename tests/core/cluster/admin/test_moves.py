import pytest

from rla.adt import Counter
from rla.core import MembershipError
from rla.core.cluster.admin.moves import move
from rla.core.cluster.protocol.sizes import Sizes
from rla.transports.memory import Faults
from rla.transports.memory.cluster import OpenCluster

R1, R2, R3 = ALL = "r1:7400", "r2:7400", "r3:7400"


def counting(seed=0, faults=None):
    cluster = OpenCluster(seed=seed, faults=faults, sizes=Sizes())
    client = cluster.client(timeout=None)
    cluster.run(Counter(client, "c").add(1))
    return cluster, client


def addresses(members):
    return [member.address for member in members]


def test_a_connected_client_follows_one_member_after_another():
    cluster, client = counting()
    for old in ALL:
        new = cluster.move(old)
        assert new in addresses(cluster.run(move(cluster.client([new]), [new])))
        cluster.run(Counter(client, "c").add(1))
    assert cluster.run(Counter(client, "c").read()) == 4


@pytest.mark.parametrize("together", [True, False])
def test_all_members_can_move_at_once_and_keep_their_addresses_over_a_restart(together):
    cluster, _ = counting()
    new = [cluster.move(old) for old in ALL]
    for some in [new] if together else [[each] for each in new]:
        cluster.run(move(cluster.client(some), some))
    if not together:  # no one of them can reach another yet
        cluster.run(move(cluster.client(new), new))
    for address in new:
        cluster.restart(address)
    client = cluster.client(new[:1])
    assert addresses(cluster.run(client.members())) == new
    assert cluster.run(Counter(client, "c").read()) == 1


@pytest.mark.parametrize("seed", range(12))
def test_a_move_in_the_middle_of_a_reconfiguration(seed):
    cluster, client = counting(seed, Faults(delay=(0.001, 0.02), loss=0.05))
    blank = cluster.start_replica()
    change = cluster.spawn(client.reconfigure(add=[blank], remove=[R1]))
    while not client.state._peers.view.pending:
        cluster.run(cluster.sleep(0.005))
    new = [cluster.move(old) for old in (R2, R3)]
    cluster.run(move(cluster.client(new), new))
    cluster.run(change)
    cluster.crash(R1)
    assert addresses(cluster.run(client.members())) == [blank, *new]
    assert cluster.run(Counter(client, "c").read()) == 1


def test_what_is_no_member_with_its_data_is_refused():
    cluster, client = counting()
    blank = cluster.start_replica()
    with pytest.raises(MembershipError, match="blank replica"):
        cluster.run(move(client, [blank]))
    cluster.run(client.reconfigure(remove=[R3]))
    with pytest.raises(MembershipError, match="not a member"):
        cluster.run(move(client, [cluster.move(R3)]))
    with pytest.raises(MembershipError, match="no replica answers"):
        cluster.run(move(client, ["r9:7400"]))
