"""The claims of the paper's concluding remarks, and by how much rla departs from them."""

import pytest

from tests.bounds import cluster, one_lattice
from tests.bounds.cost import Summary
from tests.bounds.schedules import Adversary, Jitter, schedules

LEVELS = pytest.mark.parametrize("level", [one_lattice, cluster], ids=["one lattice", "cluster"])


def worst(measure, size, **options):
    return Summary.of(measure(schedule, size, **options) for schedule in schedules(3))


@LEVELS
@pytest.mark.parametrize("c", [1, 2, 4, 8])
def test_c_proposals_take_c_rounds_at_worst(level, c):
    seen = worst(level.proposals, c)
    assert (seen.completed, seen.interrupted, seen.widest) == (c, 0, 3)


@LEVELS
def test_the_bound_is_reached_with_32_proposals(level):
    victim, *others = level.proposals(Adversary(first=0.1, gap=2, hold=100), 32)
    assert victim.completed == 32
    assert max(cost.completed for cost in others) <= 32


@LEVELS
def test_a_missed_earlier_proposal_costs_one_round_more(level):
    assert worst(level.proposals, 1, stale=True).completed == 2
    assert worst(level.proposals, 4, stale=True).completed <= 5


@pytest.mark.parametrize("c", [1, 2, 4])
def test_c_reconfigurations_complete_c_rounds_and_interrupt_fewer(c):
    seen = worst(one_lattice.reconfigurations, c)
    assert (seen.completed, seen.interrupted, seen.widest) == (c, c - 1, 3 + c)


@pytest.mark.parametrize("n", [1, 3])
def test_each_reconfiguration_interrupts_a_cluster_proposal_twice_at_worst(n):
    seen = worst(cluster.proposal_among_reconfigurations, n)
    assert (seen.interrupted, seen.widest) == (2 * n, 3 + n)
    assert seen.completed <= 2  # the second, if a new replica has yet to be given the object


def test_a_lone_reconfigure_takes_six_rounds():
    """The view; a claim and a write for the first reservation; a page, twice; the commit."""
    (cost,) = cluster.reconfigurations(Jitter(0), 1)
    assert (cost.completed, cost.interrupted) == (6, 0)


def test_each_other_reconfiguration_interrupts_reconfigure_twice_at_worst():
    assert worst(cluster.reconfigurations, 3).interrupted == 4
