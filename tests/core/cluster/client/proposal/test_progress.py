"""`Progress` and its deltas, against a model in which everybody sends whole states."""

from random import Random

import pytest

from rla.core import Flag, Flat, MapOf, Max, Product, SetOf
from rla.core.cluster.client.proposal.progress import Progress
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.cluster.replica.store.entry import StoredEntry
from rla.core.lattices.storable import encode_state, encoded_lattice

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
def test_it_knows_what_whole_states_would_have_told_it(lattice, seed):
    random, encoded = Random(seed), encoded_lattice(lattice)
    replicas = dict.fromkeys("ab", StoredEntry(ObjectType.of("Any", lattice)))
    progress, candidate, last_heard = Progress(), None, dict.fromkeys(replicas)
    requests, responses, matched = [], [], 0

    def merge(id, delta):
        if (gain := encoded.difference(delta, replicas[id].state)) is not None:
            replicas[id], _ = replicas[id].grown("name", gain, replicas[id].version + 1, 32)

    def late_or_repeated(queue):
        at = random.randrange(len(queue))
        return queue[at] if random.random() < 0.2 else queue.pop(at)

    for step in range(400):
        id, change = random.choice("ab"), encode_state(lattice, LATTICES[lattice](random, step))
        match random.choice(["own", "other", *["ask"] * 4, *["answer"] * 6, *["absorb"] * 8]):
            case "own":
                progress, candidate = progress.add(encoded, change), encoded.join(candidate, change)
            case "other":
                merge(id, change)
            case "ask":
                requests.append((progress.of(id), candidate))
            case "answer" if requests:
                (id, since, unacknowledged), whole = late_or_repeated(requests)
                merge(id, unacknowledged)
                assert encoded.difference(whole, replicas[id].state) is None
                responses.append((id, since, replicas[id]))
            case "absorb" if responses:
                id, since, entry = late_or_repeated(responses)
                progress = progress.absorb(encoded, id, since, entry.version, entry.since(since))
                candidate = encoded.join(candidate, entry.state)
                last_heard[id] = encoded.join(last_heard[id], entry.state)
        assert progress.candidate == candidate
        assert progress.matches(id) == (last_heard[id] == candidate)
        matched += progress.matches(id)
    assert 20 < matched < 380


SETS = SetOf(int)


def test_changes_that_do_not_connect_with_what_it_has_are_ignored():
    pieces = (encoded_lattice(SETS).dump(encode_state(SETS, {1})),)
    assert Progress().absorb(encoded_lattice(SETS), "a", 3, 5, pieces) == Progress()
