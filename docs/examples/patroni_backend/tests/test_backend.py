"""The backend as Patroni calls it, on the memory cluster."""

import pytest
from patroni.exceptions import DCSError
from patroni.postgresql.mpp import get_mpp
from rla_patroni.rla import Rla

from rla.adt import CASMap, blocking
from rla.transports.memory import Cluster, Faults


@pytest.fixture
def cluster():
    return Cluster(replicas=3, seed=1)


@pytest.fixture
def node(cluster):
    def make(name, scope="main", group=None):
        mpp = get_mpp({} if group is None else {"citus": {"group": group, "database": "db"}})
        config = {"name": name, "scope": scope, "ttl": 20, "retry_timeout": 5}
        return Rla(config, mpp, cluster.blocking_client())

    return make


def leader(dcs):
    found = dcs.get_cluster().leader
    return found and found.name


def test_one_node_leads_for_as_long_as_it_renews(cluster, node):
    a, b = node("a"), node("b")
    assert a.acquire_leader_lock()
    version = a.get_cluster().leader.version
    for _ in range(3):
        cluster.advance(15)
        assert not b.acquire_leader_lock() and not b.take_leader()
        assert a.update_leader(a.get_cluster(), None)
    assert b.get_cluster().leader.version == version
    cluster.advance(23)
    assert b.acquire_leader_lock()


def test_a_deposed_leader_can_neither_renew_nor_delete_the_key(cluster, node):
    a, b = node("a"), node("b")
    a.take_leader()
    old = a.get_cluster()
    cluster.advance(23)
    b.take_leader()
    for seen in (old, a.get_cluster()):
        assert not a.update_leader(seen, None)
        assert not a.delete_leader(seen.leader)
    assert leader(b) == "b"


def test_a_leader_takes_back_an_expired_key_and_can_still_resign(cluster, node):
    a = node("a")
    a.take_leader()
    old = a.get_cluster()
    cluster.advance(23)
    assert a.update_leader(old, None) and leader(a) == "a"
    assert a.delete_leader(old.leader) and leader(a) is None


def test_members_expire_and_the_other_keys_stay(cluster, node):
    a = node("a")
    assert a.touch_member({"role": "primary"}) and a.take_leader()
    assert a.initialize(sysid="42") and a.set_config_value('{"ttl":20}')
    assert a.manual_failover("a", "b") and a.set_history_value('[[1,2,"why"]]')
    assert a.update_leader(a.get_cluster(), 7, {"slot": 5}, {"a": "url"})
    assert a.get_cluster().leader.data == {"role": "primary"}
    cluster.advance(23)
    seen = node("b").get_cluster()
    assert (seen.members, seen.leader, seen.initialize) == ([], None, "42")
    assert (seen.config.data, seen.failover.candidate) == ({"ttl": 20}, "b")
    assert (seen.history.lines, seen.failsafe) == ([[1, 2, "why"]], {"a": "url"})
    assert (seen.status.last_lsn, seen.status.slots) == (7, {"slot": 5})


def test_one_node_wins_the_race_to_initialize(node):
    a, b = node("a"), node("b")
    assert a.initialize() and not b.initialize()
    assert b.get_cluster().initialize == ""
    assert a.cancel_initialization() and b.initialize()
    assert b.initialize(create_new=False, sysid="42")


def test_a_write_on_an_old_version_is_refused(node):
    a = node("a")
    first = a.write_sync_state("a", ["b"], 0)
    second = a.write_sync_state("a", ["c"], 0, first.version)
    assert a.write_sync_state("a", ["d"], 0, first.version) is None
    assert not a.delete_sync_state(first.version)
    assert a.get_cluster().sync == second
    assert a.delete_sync_state(second.version) and a.get_cluster().sync.is_empty
    for write, key in ((a.set_config_value, "config"), (a.set_failover_value, "failover")):
        write("{}")
        version = getattr(a.get_cluster(), key).version
        assert write("{}", version) and not write("{}", version)


def test_a_missing_leader_comes_with_its_last_sync_state(node, monkeypatch):
    a, b, entries = node("a"), node("b"), CASMap.entries
    a.write_sync_state("a", ["b"], 0)
    torn = [blocking.CASMap(a._client, "patroni", str, str).entries()]
    a.write_sync_state("a", ["c"], 0)

    async def first_torn(keys, prefix):
        return torn.pop() if torn else await entries(keys, prefix)

    monkeypatch.setattr(CASMap, "entries", first_torn)
    assert b.get_cluster().sync.voters == ["c"]


@pytest.mark.parametrize("text", ["{", "[]"])
def test_a_malformed_failsafe_key_counts_as_none(node, text):
    a = node("a")
    assert a._write_failsafe(text) and a.get_cluster().failsafe is None


def test_a_citus_coordinator_sees_the_workers_and_they_see_it(node):
    coordinator, worker = node("c", group=0), node("w", group=1)
    assert coordinator.take_leader() and worker.take_leader() and node("plain").take_leader()
    assert (leader(coordinator), leader(worker)) == ("c", "w")
    assert {n: it.leader.name for n, it in coordinator.get_cluster().workers.items()} == {1: "w"}
    assert worker.get_mpp_coordinator().leader.name == "c"


def test_deleting_a_cluster_spares_one_with_a_longer_name(node):
    a, b = node("a"), node("b", scope="main2")
    assert a.take_leader() and a.initialize() and b.take_leader()
    assert a.delete_cluster()
    assert (leader(a), a.get_cluster().initialize, leader(b)) == (None, None, "b")


def test_an_outage_gives_the_errors_that_patroni_expects(cluster, node):
    a = node("a")
    a.take_leader()
    seen = a.get_cluster()
    a.set_retry_timeout(3)
    cluster.partition(*cluster.addresses)
    for call in (a.get_cluster, a.acquire_leader_lock, lambda: a.update_leader(seen, None)):
        start = cluster.now
        with pytest.raises(DCSError, match=cluster.addresses[0]):
            call()
        assert 2 < cluster.now - start <= 3
    assert a.touch_member({}) is a.take_leader() is a.delete_leader(seen.leader) is False
    assert a.write_sync_state("a", [], 0) is None


def test_retry_timeout_bounds_several_slow_calls_together(cluster, node):
    a = node("a")
    assert leader(a) is None
    cluster.faults = Faults(delay=(1.5, 1.5))
    start = cluster.now
    with pytest.raises(DCSError, match="timed out after 5 s"):
        a.get_cluster()
    assert cluster.now - start == pytest.approx(5)


def test_a_new_ttl_wakes_the_loop_and_holds_from_the_next_renewal(cluster, node):
    a = node("a")
    a.take_leader()
    a.set_ttl(20)
    assert not a.event.is_set()
    a.set_ttl(40)
    assert a.event.is_set() and a.update_leader(a.get_cluster(), None)
    cluster.advance(35)
    assert leader(a) == "a"
