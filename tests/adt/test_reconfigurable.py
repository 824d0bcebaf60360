"""The paper's Figure 3, on a group's nodes."""

import pytest

from rla.adt import (
    LADT,
    ConfigurationADT,
    ConflictADT,
    FlagADT,
    MaxADT,
    ProductADT,
    Reconfigurable,
)
from rla.core import InvalidValue, Majorities, Max
from rla.transports.memory import Faults, Group

ABC = Majorities.of(*"abc")
REPLICAS = ConfigurationADT(ABC)


def objects(adt, seed=0):
    group = Group(adt.lattice, ABC, seed=seed, faults=Faults(loss=0.1))
    return group, *(Reconfigurable(group.node(name), adt) for name in "pq")


@pytest.mark.parametrize("seed", range(10))
def test_of_two_different_checks_one_sees_the_conflict(seed):
    adt = ConflictADT(int)
    group, p, q = objects(adt, seed)
    assert any(group.run(group.gather(p.apply(adt.check(1)), q.apply(adt.check(2)))))


def test_an_adt_starts_from_its_initial_state():
    adt = LADT("AtLeastFive", Max(int), initial=5)
    group, p, q = objects(adt)
    group.run(p.apply(adt.update(3)))
    assert group.run(q.apply(adt.read())) == 5


@pytest.mark.parametrize("seed", range(10))
def test_concurrent_changes_of_a_nested_part_replace_the_real_replicas(seed):
    numbers, inner = MaxADT(int), ProductADT(REPLICAS, FlagADT())
    adt = ProductADT(numbers, inner)
    group, p, q = objects(adt, seed)

    def swap(old, new):
        return adt.second(inner.first(REPLICAS.change(lambda c: c.add(*new).remove(*old))))

    group.run(p.apply(adt.first(numbers.write(7))))
    group.run(group.gather(p.apply(swap("ab", "de")), q.apply(swap("c", "f"))))
    for name in "abc":
        group.crash(name)
    both = adt.both(numbers.read(), inner.first(REPLICAS.members()))
    assert group.run(p.apply(both)) == (7, set("def"))


def test_a_query_shows_a_change_that_was_proposed_directly():
    group, p, _ = objects(REPLICAS)
    group.run(group.node("operator").propose(ABC, ABC.add("d")))
    assert group.run(p.apply(REPLICAS.members())) == set("abcd")


def test_mistakes_are_refused():
    group, p, _ = objects(REPLICAS)
    with pytest.raises(InvalidValue, match="more than one"):
        Reconfigurable(group.node("p"), ProductADT(REPLICAS, REPLICAS))
    with pytest.raises(InvalidValue, match="expected a node"):
        Reconfigurable(group, REPLICAS)
    with pytest.raises(InvalidValue, match="expected an Operation"):
        group.run(p.apply(REPLICAS.members))
