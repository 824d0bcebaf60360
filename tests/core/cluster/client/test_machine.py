"""What a client says when it cannot go on, and how it chooses its cluster."""

import math

import pytest

from rla.adt import MaxRegister
from rla.core import InvalidValue, MembershipError, Unavailable
from rla.core.cluster import ClientState, Elapsed, Received, Return, Submitted
from rla.core.cluster.protocol.calls import GetView
from rla.core.cluster.protocol.configuration import ClusterConfiguration
from rla.core.cluster.protocol.messages import Status
from rla.core.machine.timers import RETRY
from rla.core.view import View
from rla.transports.memory import Cluster


def failure(cluster, call):
    with pytest.raises(Unavailable) as caught:
        cluster.run(call)
    return str(caught.value)


def test_a_timeout_names_the_object_the_silent_replicas_and_what_may_have_happened():
    cluster = Cluster()
    epoch = MaxRegister(cluster.client(timeout=2), "epoch", int)
    cluster.run(epoch.write(1))
    cluster.crash("r2:7400")
    cluster.partition("r3:7400")
    began, message = cluster.now, failure(cluster, epoch.read())
    assert 2 <= cluster.now - began < 2.5
    assert "'epoch' timed out after 2 s" in message
    assert "r2:7400 (connection refused), r3:7400 (no answer)" in message
    assert "r1:7400" not in message and "take effect" not in message
    assert "may still take effect" in failure(cluster, epoch.write(2))
    cluster.heal()
    cluster.run(epoch.write(3))
    assert cluster.run(epoch.read()) == 3


def test_a_timeout_tells_of_a_wiped_replica():
    cluster = Cluster()
    client = cluster.client(timeout=2)
    cluster.run(client.members())
    cluster.crash("r1:7400")
    cluster.restart("r2:7400", wipe=True)
    assert "r2:7400 (a blank replica" in failure(cluster, client.names())


def test_a_timeout_says_why_no_seed_led_to_a_cluster():
    cluster = Cluster()
    message = failure(cluster, cluster.client([cluster.start_replica(), "r9:7400"]).members())
    assert "no cluster was found" in message
    assert "`rla init`" in message and "r9:7400 (connection refused)" in message


@pytest.mark.parametrize("timeout", [0, -1, math.nan, "5"])
def test_an_impossible_timeout_is_refused(timeout):
    with pytest.raises(InvalidValue, match="timeout"):
        ClientState.start(("a:1",), entropy=1, timeout=timeout)


OURS, THEIRS = (
    View(ClusterConfiguration.founding({"a": "a:1"})),
    View(ClusterConfiguration.founding({"b": "b:1"})),
)
FROM_OURS = Received("a:1", Status(0, "a", OURS, None, (), None, 0))
FROM_THEIRS = Received("b:1", Status(0, "b", THEIRS, None, (), None, 0))
ASK = Submitted(((1, GetView(confirmed=False)),), 0.0)
TICK = Elapsed(RETRY.timer, 0.1)


def returns(*events):
    state, effects = ClientState.start(("a:1", "b:1"), entropy=1)
    for event in events:
        state, more = state.step(event)
        effects += more
    return [effect for effect in effects if isinstance(effect, Return)]


@pytest.mark.parametrize("statuses", [(FROM_OURS, FROM_THEIRS), (FROM_THEIRS, FROM_OURS)])
def test_seeds_of_two_clusters_are_refused_without_waiting_for_the_timeout(statuses):
    (result,) = returns(ASK, *statuses, TICK)
    assert isinstance(result.error, MembershipError)
    assert "a:1 and b:1 belong to different clusters" in str(result.error)


def test_a_silent_seed_is_waited_for_only_briefly():
    assert returns(ASK, FROM_OURS) == []
    assert returns(ASK, FROM_OURS, TICK) == [Return(1, OURS)]


def test_a_client_stays_with_the_cluster_that_it_chose():
    assert returns(FROM_OURS, TICK, FROM_THEIRS, ASK) == [Return(1, OURS)]
