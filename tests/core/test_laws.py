from operator import add, ior, or_
from types import SimpleNamespace

import pytest
from attrs import define, frozen
from hypothesis import given, settings

from rla.core import Custom, InvalidValue, LawViolation, check_configurations, check_lattice
from tests.core.configurations import FAMILIES
from tests.core.strategies import compositions, with_states


@settings(max_examples=25)
@given(with_states(compositions, 3))
def test_the_combinators_pass(case):
    model, states = case
    check_lattice(model.lattice, iter(states))


def _rock_paper_scissors(a, b):
    return a or b if not (a and b) else a if (a - b) % 3 == 1 else b


@pytest.mark.parametrize(
    "make",
    [
        lambda bottom, join: SimpleNamespace(bottom=bottom, join=join),
        lambda bottom, join: Custom("mine", int, bottom, join),
    ],
    ids=["plain", "custom"],
)
@pytest.mark.parametrize(
    ("bottom", "join", "law"),
    [
        (0, add, "not idempotent on 1"),
        (0, lambda a, b: b or a, "not commutative on 1 and 2"),
        (0, _rock_paper_scissors, "not associative"),
        (2, max, "bottom is not the least state: joining it changes 1"),
    ],
)
def test_a_broken_lattice_is_rejected(make, bottom, join, law):
    with pytest.raises(LawViolation, match=law):
        check_lattice(make(bottom, join), [1, 2, 3])


def test_a_join_that_changes_its_arguments_is_rejected():
    check_lattice(SimpleNamespace(bottom=set(), join=or_), [{1}, {2}])
    with pytest.raises(LawViolation, match="changes its arguments"):
        check_lattice(SimpleNamespace(bottom=set(), join=ior), [{1}, {2}])


def test_no_samples_prove_nothing():
    with pytest.raises(InvalidValue):
        check_lattice(SimpleNamespace(bottom=0, join=add), [])
    with pytest.raises(InvalidValue):
        check_configurations([])


@pytest.mark.parametrize("family", FAMILIES)
def test_sound_configurations_pass(family):
    initial, changes = FAMILIES[family]
    check_configurations([initial, *changes])


def _system(rule, join=or_, decorator=frozen):
    @decorator
    class System:
        members: frozenset[str]

        def is_quorum(self, replicas):
            return rule(len(self.members & replicas), len(self.members), len(replicas))

        def join(self, other):
            return System(join(self.members, other.members))

    return [System(frozenset("abc")), System(frozenset("bcd"))]


def _majority(present, members, _):
    return 2 * present > members


@pytest.mark.parametrize(
    ("samples", "law"),
    [
        (_system(lambda present, members, _: present >= 2), "disjoint"),  # only in the join
        (_system(lambda present, members, _: 2 * present >= members), "disjoint"),
        (_system(lambda present, members, _: present > members), "no quorum"),
        (_system(lambda present, members, _: present == members // 2 + 1), "superset"),
        (_system(lambda _, members, anybody: 2 * anybody > members), "no members"),
        (_system(_majority, join=lambda a, b: a), "not commutative"),
        (_system(_majority, decorator=define), "hashable"),
    ],
)
def test_a_broken_quorum_system_is_rejected(samples, law):
    with pytest.raises(LawViolation, match=law):
        check_configurations(samples)
