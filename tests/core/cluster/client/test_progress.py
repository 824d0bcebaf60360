"""A mirror and its deltas, against a model in which everybody sends whole states."""

from random import Random

import pytest

from rla.core import Flag, Flat, MapOf, Max, Product, SetOf
from rla.core.cluster.client.progress import Progress
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.cluster.replica import entry as entries
from rla.core.cluster.replica.entry import Entry

LATTICES = {
    SetOf(int): lambda random, step: {random.randrange(step + 1)},
    Max(int): lambda random, step: random.randrange(step + 1),
    MapOf(int, Max(int)): lambda random, step: {random.randrange(4): random.randrange(step + 1)},
    MapOf(int, Product(Flat(bool), Flag())): lambda random, step: {
        random.randrange(step // 8 + 1): (random.choice([None, False, True]), random.random() < 0.3)
    },
}


@pytest.mark.parametrize("lattice", LATTICES, ids=repr)
@pytest.mark.parametrize("seed", range(4))
def test_it_knows_what_whole_states_would_have_told_it(lattice, seed, monkeypatch):
    monkeypatch.setattr(entries, "PIECE_BYTES", 32)
    random, shape = Random(seed), lattice._shape
    replicas = dict.fromkeys("ab", Entry(ObjectType.of("Any", lattice)))
    mirror, candidate, last_heard = Progress(), None, dict.fromkeys(replicas)
    requests, replies, matched = [], [], 0

    def merge(id, delta):
        if (gain := shape.difference(delta, replicas[id].state)) is not None:
            replicas[id], _ = replicas[id].grown("name", gain, replicas[id].version + 1)

    def late_or_repeated(queue):
        at = random.randrange(len(queue))
        return queue[at] if random.random() < 0.2 else queue.pop(at)

    for step in range(400):
        id, change = random.choice("ab"), lattice._pack(LATTICES[lattice](random, step))
        match random.choice(["own", "other", *["ask"] * 4, *["answer"] * 6, *["absorb"] * 8]):
            case "own":
                mirror, candidate = mirror.add(shape, change), shape.join(candidate, change)
            case "other":
                merge(id, change)
            case "ask":
                requests.append((mirror.link(id), candidate))
            case "answer" if requests:
                (id, since, unacknowledged), whole = late_or_repeated(requests)
                merge(id, unacknowledged)
                assert shape.difference(whole, replicas[id].state) is None
                replies.append((id, since, replicas[id]))
            case "absorb" if replies:
                id, since, entry = late_or_repeated(replies)
                mirror = mirror.absorb(shape, id, since, entry.version, entry.since(since))
                candidate = shape.join(candidate, entry.state)
                last_heard[id] = shape.join(last_heard[id], entry.state)
        assert mirror.candidate == candidate
        assert mirror.matches(id) == (last_heard[id] == candidate)
        matched += mirror.matches(id)
    assert 20 < matched < 380


SETS = SetOf(int)


def test_changes_that_do_not_connect_with_what_it_has_are_ignored():
    pieces = (SETS._shape.dump(SETS._pack({1})),)
    assert Progress().absorb(SETS._shape, "a", 3, 5, pieces) == Progress()


def test_a_forgotten_replica_is_owed_everything():
    mirror, pieces = Progress(), (SETS._shape.dump(SETS._pack({1})),)
    for id in "abc":
        mirror = mirror.absorb(SETS._shape, id, 0, 5, pieces)
    mirror = mirror.among(("b", "c"))
    assert mirror.link("a") == ("a", 0, SETS._pack({1}))
    assert mirror.link("b") == ("b", 5, None)
