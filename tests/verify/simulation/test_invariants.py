"""Each invariant notices a step that breaks it."""

import pytest
from attrs import evolve

from rla.adt import GrowSet, Map
from rla.core.cluster import Send, Store
from rla.core.cluster.client import invariants as of_client
from rla.core.cluster.client.proposal.progress import Progress
from rla.core.cluster.protocol.epochs import Origin
from rla.core.cluster.protocol.messages import Page
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.cluster.replica import invariants as of_replica
from rla.core.cluster.replica.reclamation.expiry import Expiry
from rla.core.cluster.replica.reclamation.garbage import Garbage
from rla.core.collections.persistent import PersistentMap
from rla.core.machine.effects import Write
from rla.transports.memory.cluster import OpenCluster

WROTE_MAP = [Store(1, None, (Write("map", "", 0, (), False),))]


@pytest.fixture(scope="module")
def states():
    """A replica with a map, and a client in the middle of a round."""
    cluster = OpenCluster(1, sizes=Sizes(piece_bytes=1))
    client = cluster.client()
    entries, tags = Map(client, "map", int, int), GrowSet(client, "set", int)
    for call in entries.set(1, 1, ttl=60), entries.set(2, 2), entries.delete(2), tags.add(1):
        cluster.run(call)
    cluster.advance(0.5)
    task = cluster.spawn(tags.add(2))
    while not client.state._rounds.open:
        cluster.network.scheduler.step()
    yield cluster.replicas[cluster.addresses[0]].state, client.state
    task.cancel()


def changed(state, path, change):
    """`state`, with `change` applied to the attribute at a dotted path."""
    name, _, rest = path.partition(".")
    old = state[name] if isinstance(state, PersistentMap) else getattr(state, name)
    new = changed(old, rest, change) if rest else change(old)
    if isinstance(state, PersistentMap):
        return state.set(name, new)
    return evolve(state, **{name.lstrip("_"): new})


@pytest.mark.parametrize(
    ("path", "change", "complaint"),
    [
        ("_peers.view", lambda _: None, "view went back"),
        ("_peers.epoch", lambda _: -1, "epoch went back"),
        ("_rounds.number", lambda number: number - 1, "used again"),
        ("_rounds.before_view", lambda _: 1 << 60, "not begun under the present view"),
        ("_waiting.is_ticking", lambda _: False, "no timer will repeat"),
        ("_waiting.is_ticking", lambda _: False, "no timer will end it"),
        ("_waiting.calls", lambda _: PersistentMap(), "nobody waits for"),
        ("_batcher.ready", lambda _: ("set",), "are scheduled"),
        ("_batcher.running.set.origin", lambda _: Origin(0, 9), "has not begun"),
        ("_batcher.running.set.progress", lambda it: Progress(None, it.replicas), "lacks"),
    ],
)
def test_a_client_that_goes_wrong(states, path, change, complaint):
    _, client = states
    touched = changed(client, "_batcher.running.set.in_doubt", lambda _: frozenset([0]))
    touched = changed(touched, "_rounds", evolve)
    of_client.check_invariants(client, touched)
    with pytest.raises(AssertionError, match=complaint):
        of_client.check_invariants(client, changed(touched, path, change))


@pytest.mark.parametrize(
    ("path", "change", "complaint"),
    [
        ("_membership.view", lambda _: None, "view went back"),
        ("_objects.version", lambda version: version - 1, "went back"),
        ("_outbox.durable", lambda version: version + 9, "has not reached"),
        ("_objects.entries", lambda entries: entries.delete("map"), "not a void tombstone"),
        ("_objects.entries", lambda entries: entries.delete("map"), "only one of the index"),
        ("_objects.entries.map.state", lambda _: None, "lost part of its state"),
        ("_objects.entries.map.log.pieces", lambda pieces: pieces[:1], "join of its pieces"),
        ("_objects.entries.map.size", lambda size: size + 1, "another size"),
        ("_ledger.expiry", lambda _: Expiry(), "no timer"),
        ("_ledger.garbage", lambda _: Garbage(), "not due to be erased"),
    ],
)
def test_a_replica_that_goes_wrong(states, path, change, complaint):
    replica, _ = states
    touched = changed(replica, "_objects.entries.map", evolve)
    of_replica.check_invariants(replica, touched, WROTE_MAP)
    with pytest.raises(AssertionError, match=complaint):
        of_replica.check_invariants(replica, changed(touched, path, change), WROTE_MAP)


def test_a_replica_that_acts_before_its_disk(states):
    replica, _ = states
    early = Send(1, Page(1, "r1", (), None, replica._outbox.durable + 1))
    with pytest.raises(AssertionError, match="not on disk"):
        of_replica.check_invariants(replica, replica, [early])
    unstored = changed(replica, "_objects.entries.map.version", lambda version: version + 1)
    with pytest.raises(AssertionError, match="nothing was stored"):
        of_replica.check_invariants(replica, unstored, [])
