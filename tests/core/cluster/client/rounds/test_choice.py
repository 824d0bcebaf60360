"""Rounds that ask only a quorum, and bring in the other replicas when they must."""

from collections import Counter

import pytest

from rla.adt import Register
from rla.core.cluster.protocol.messages import BatchRequest
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.cluster.replica.machine import objects_of
from rla.transports.memory.cluster import OpenCluster


class Rig:
    """One client, whose requests are counted. Each message takes 1 ms, and `extra` more."""

    def __init__(self, replicas=3):
        self.cluster, self.asked, self.extra = OpenCluster(replicas, sizes=Sizes()), Counter(), {}
        self.cluster.network.delays = self._delays
        self.register = Register(self.cluster.client(), "r", int)
        self.write_for(4.1)

    def _delays(self, sender, receiver, message):
        self.asked[receiver] += isinstance(message, BatchRequest)
        return [0.001 + self.extra.get(receiver, 0)]

    def write_for(self, seconds):
        """Gives the longest that a write took."""
        self.asked.clear()
        end, longest = self.cluster.now + seconds, 0
        while (began := self.cluster.now) < end:
            self.cluster.run(self.register.write(1))
            longest = max(longest, self.cluster.now - began)
            self.cluster.run(self.cluster.sleep(0.02))
        return longest

    def busy(self):
        return {address for address, count in self.asked.items() if count > 10}


@pytest.mark.parametrize(("replicas", "quorum"), [(3, 2), (5, 3)])
def test_a_busy_client_asks_one_quorum_and_the_others_once_a_heartbeat(replicas, quorum):
    rig = Rig(replicas)
    rig.write_for(2)
    assert len(rig.busy()) == quorum
    assert {rig.asked[each] for each in set(rig.cluster.addresses) - rig.busy()} <= {2, 3}


def test_a_killed_replica_costs_one_message_delay():
    rig = Rig()
    usual, victim = rig.write_for(0.5), min(rig.busy())
    rig.cluster.crash(victim)
    assert rig.write_for(2) < usual + 0.004
    assert victim not in rig.busy()


def test_a_frozen_replica_costs_40_ms_once():
    rig = Rig()
    usual, victim = rig.write_for(0.5), min(rig.busy())
    rig.extra[victim] = 1000
    assert usual + 0.015 < rig.write_for(0.1) < usual + 0.043
    assert rig.write_for(3) < usual + 0.004
    assert victim not in rig.busy()


def test_a_replica_that_is_a_little_slower_is_passed_over_and_gets_its_place_back():
    rig = Rig()
    first = rig.busy()
    rig.extra[victim := min(first)] = 0.005
    rig.write_for(4)
    rig.write_for(1)
    assert victim not in rig.busy()
    rig.extra = {(set(rig.cluster.addresses) - first).pop(): 0.005}
    rig.write_for(2)
    rig.write_for(1)
    assert rig.busy() == first


def test_a_write_is_on_every_replica_within_five_seconds():
    rig = Rig()
    rig.cluster.run(rig.register.write(2))

    def states():
        return {objects_of(r.state).entries["r"].state for r in rig.cluster.replicas.values()}

    assert len(states()) == 2
    rig.cluster.run(rig.cluster.sleep(5))
    assert len(states()) == 1
