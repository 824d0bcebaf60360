"""A slow query finishes while fast clients update without pause."""

from itertools import count

import pytest

from rla.adt import Counter, GrowSet, Map, MaxRegister, Register, Snapshot
from rla.core import Knowledge
from rla.core.cluster.client.proposal import learning
from tests.bounds.cluster import Metered
from tests.bounds.one_lattice import Run
from tests.bounds.schedules import Jitter

WRITERS = 2
PATIENCE = 8  # rounds


class SlowReader(Jitter):
    """Client 0 reaches each replica some updates later than the last, so that no two agree."""

    def start(self, client):
        return 0

    def delay(self, now, client, replica, *, news=False):
        return super().delay(now, client, replica) + (0 if client else 10 + 12 * (replica or 0))


def one_lattice_query(seed):
    """How many rounds the query took, or None if it starved."""
    run = Run(SlowReader(seed), 1 + WRITERS)
    run.begin(0, [(frozenset(), None)])
    numbers = count()
    for writer in range(WRITERS):
        run.begin(1 + writer, ((frozenset([number]), None) for number in numbers))
    cost = run.costs["c0"]
    run.run(until=lambda: run.learnt["c0"] or cost.rounds > PATIENCE)
    assert next(numbers) > 4 * cost.rounds
    return cost.rounds if run.learnt["c0"] else None


def cluster_query(handle, update, seed):
    metered = Metered(1 + WRITERS)
    cluster, (reader, *writers) = metered.cluster, map(handle, metered.clients)
    cluster.run(update(writers[0], 1))
    metered.follow(SlowReader(seed))
    numbers, cost = count(2), metered.costs[0]
    query = cluster.spawn(reader.snapshot() if isinstance(reader, Snapshot) else reader.read())

    async def keep_updating(writer):
        while not query.done and cost.rounds <= PATIENCE:
            await update(writer, next(numbers))

    cluster.run(cluster.gather(*map(keep_updating, writers)))
    assert next(numbers) > 4 * cost.rounds
    finished = query.done
    query.cancel()
    return cost.rounds if finished else None


HELPED = {
    "set": (lambda client: GrowSet(client, "x", int), GrowSet.add),
    "counter": (lambda client: Counter(client, "x"), Counter.add),
    "max-register": (lambda client: MaxRegister(client, "x", int), MaxRegister.write),
    "map": (lambda client: Map(client, "x", int, int), lambda map, n: map.set(n % 50, n)),
    "snapshot": (
        lambda client: Snapshot(client, "x", int, size=2),
        lambda snapshot, n: snapshot.update(n % 2, n),
    ),
}


def test_one_lattice():
    assert {one_lattice_query(seed) for seed in range(5)} <= {1, 2, 3}


def test_one_lattice_starves_without_helping(monkeypatch):
    monkeypatch.setattr(Knowledge, "has_committed", lambda self, state: False)
    assert one_lattice_query(0) is None


@pytest.mark.parametrize("kind", HELPED)
def test_cluster(kind):
    assert {cluster_query(*HELPED[kind], seed) for seed in range(5)} <= {2, 3}


@pytest.mark.parametrize("kind", HELPED)
def test_cluster_starves_without_helping(kind, monkeypatch):
    monkeypatch.setattr(learning, "_adopted", lambda *arguments: None)
    assert cluster_query(*HELPED[kind], seed=0) is None


def test_a_contended_register_read_takes_two_rounds_with_no_help(monkeypatch):
    monkeypatch.setattr(learning, "_adopted", lambda *arguments: None)
    register = (lambda client: Register(client, "x", int)), Register.write
    assert {cluster_query(*register, seed) for seed in range(5)} == {2}
