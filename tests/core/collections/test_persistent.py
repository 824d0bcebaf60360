import pickle
from random import Random

import pytest

from rla.core.collections.persistent import BRANCHES, PersistentMap


class Colliding(int):
    def __hash__(self):
        return 7


@pytest.mark.parametrize(("key", "keys"), [(str, 5), (str, 200), (int, 6000), (Colliding, 150)])
def test_every_version_stays_equal_to_the_dict_that_had_the_same_changes(key, keys):
    random, versions = Random(keys), [(PersistentMap(), {})]
    for step in range(300):
        old, model = versions[-1] if random.random() < 0.9 else random.choice(versions)
        some = [key(random.randrange(keys)) for _ in range(random.choice([1, 3, keys // 3]))]
        match random.choice(["set", "delete", "update", "update", "replace"]):
            case "set":
                new, model = old.set(some[0], step), model | {some[0]: step}
            case "delete":
                new, model = old.delete(some[0]), {k: v for k, v in model.items() if k != some[0]}
            case "update":
                new = old.update(PersistentMap(dict.fromkeys(some)))
                model = model | dict.fromkeys(some)
            case "replace":
                gone = set(some)
                new = old.update({some[0]: step}, some)
                model = {k: v for k, v in model.items() if k not in gone} | {some[0]: step}
        assert [(k in new, new.get(k, -1)) for k in some] == [
            (k in model, model.get(k, -1)) for k in some
        ]
        versions.append((new, model))
    for persistent, model in versions[::10]:
        assert (len(persistent), dict(persistent.items())) == (len(model), model)
        assert persistent == PersistentMap(model) != PersistentMap(model | {"other": None})
        assert hash(persistent) == hash(PersistentMap(model))
        assert list(zip(persistent, persistent.values(), strict=True)) == list(persistent.items())


def test_maps_with_other_keys_differ_although_their_values_are_none():
    assert PersistentMap({1: None}) != PersistentMap({2: None})


def test_a_map_whose_keys_come_and_go_has_the_leaves_of_a_new_one():
    """About 90 keys to a leaf, so that now one leaf and now another is split."""
    churned = PersistentMap(dict.fromkeys(map(str, range(2900))))
    for first in range(0, 20_000, 1000):
        churned = churned.update(dict.fromkeys(map(str, range(first + 2900, first + 3900))))
        churned = churned.update({}, map(str, range(first, first + 1000)))
    assert list(churned.leaves()) == list(PersistentMap(dict(churned.items())).leaves())


def test_an_emptied_map_keeps_no_nodes():
    full = PersistentMap(dict.fromkeys(map(str, range(5000))))
    assert list(full.update({}, list(full)).leaves()) == [{}]


@pytest.mark.parametrize(("ours", "theirs"), [(5, 9000), (9000, 5), (3000, 3200), (9000, 8990)])
def test_sharing_changes_no_entry_and_leaves_only_unequal_parts_apart(ours, theirs):
    model = {str(n): n for n in range(ours)}
    other = PersistentMap({str(n): n or -1 for n in range(theirs)})
    shared = PersistentMap(model)
    for branch in range(BRANCHES):
        shared = shared.sharing(other, branch)
    assert (len(shared), dict(shared.items())) == (ours, model)
    twins = [(leaf, other.leaf_of(next(iter(leaf)))) for leaf in shared.leaves() if leaf]
    assert all(leaf is twin for leaf, twin in twins if leaf == twin)


@pytest.mark.parametrize("size", [3, 300])
def test_a_map_cannot_be_changed_in_place(size):
    entries = dict.fromkeys(range(size))
    unchanged = PersistentMap(entries)
    changes = "it[0] = 1", "del it[0]", "it |= {0: 1}", "it.clear()", "it.pop(0)", "it.popitem()"
    for change in *changes, "it.setdefault(-1)":
        with pytest.raises((TypeError, AttributeError)):
            exec(change, {"it": unchanged})
    unchanged.update({0: 1}, [1]), unchanged.set(0, 1), unchanged.delete(0)
    assert dict(unchanged.items()) == entries
    assert pickle.loads(pickle.dumps(unchanged)) == unchanged
