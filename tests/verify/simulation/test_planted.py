import pytest

from rla.verify.simulation.schedule import run_seed
from tests.verify.simulation.planted import PLANTS, SEEDS, first_catch, likely_seeds


@pytest.mark.parametrize("name", PLANTS)
def test_a_planted_fault_is_caught_by_a_seed_that_the_real_code_passes(name):
    caught = first_catch(PLANTS[name], likely_seeds(PLANTS[name]))
    assert caught, f"not caught in {SEEDS} seeds"
    assert run_seed(caught.seed).failure is None


def test_the_query_that_starves_without_help_finishes_by_adopting_a_learnt_state():
    fault = PLANTS["queries get no help"]
    starved = first_catch(fault, likely_seeds(fault))
    assert starved.tally["calls returned"] > 20  # the updates went on all the while
    assert starved.tally["queries finished in a storm of updates"] == 0
    helped = run_seed(starved.seed)
    assert helped.tally["queries finished in a storm of updates"] == 1
    assert helped.tally["learnt states adopted"] > 0
