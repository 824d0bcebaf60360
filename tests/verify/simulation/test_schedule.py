from collections import Counter
from unittest.mock import patch

import pytest

from rla.core.cluster.admin import catalogue
from rla.core.cluster.client.proposal import transitions
from rla.core.cluster.replica.machine import ReplicaDraft
from rla.verify.simulation.coverage import EVENTS
from rla.verify.simulation.ingredients import KINDS
from rla.verify.simulation.plan import START, ClientPlan, FaultRates, Plan
from rla.verify.simulation.scenarios import draw_plan
from rla.verify.simulation.schedule import run_plan, run_seed
from rla.verify.simulation.swarm.play import run_swarm
from rla.verify.simulation.trace import Trace

SWARM_SEEDS = (1359, 1518, 3185)  # quick ones, with the events that no scenario has
TWO_NAMES = Plan(
    scenario="test",
    objects=(("a", "GrowSet"), ("b", "Register")),
    callers=(ClientPlan(acts=((START, 6),), writes=1),),
)


def test_a_slice_of_seeds_passes_and_takes_every_path():
    tally = Counter()
    # Few of these take the path that they are aimed at.
    late_writes = [seed for seed in range(400, 2000) if draw_plan(seed).scenario == "late write"]
    for seed in [*range(400), *late_writes]:
        result = run_seed(seed)
        assert result.failure is None, f"rla simulate --seed {seed} --runs 1"
        tally.update(result.tally)
    for seed in SWARM_SEEDS:
        result = run_swarm(seed)
        assert result.failure is None, f"rla simulate --swarm --seed {seed} --runs 1"
        tally.update(result.tally)
    listed = {event for events in EVENTS.values() for event in events}
    assert {event for event in listed if not tally[event]} == set()
    assert set(tally) - listed == {"messages"}


def test_every_kind_of_object_is_drawn():
    kinds = {kind for seed in range(300) for _, kind in draw_plan(seed).objects}
    assert len(kinds) == len(KINDS) == 11


def test_tracing_does_not_change_a_run():
    for seed in range(20):
        assert run_seed(seed, Trace()) == run_seed(seed)


def test_calls_outlast_a_network_that_loses_everything_until_faults_stop():
    plan = Plan(
        scenario="test",
        objects=TWO_NAMES.objects,
        callers=TWO_NAMES.callers,
        rates=FaultRates(loss=1),
    )
    trace = Trace()
    assert run_plan(0, plan, trace).failure is None
    assert min(call.end for call in trace.calls) > plan.calm_after * plan.rates.tick


def test_a_call_that_never_returns_is_named():
    with patch.object(ReplicaDraft, "serve", lambda *_: None):
        failure = run_plan(0, TWO_NAMES).failure
    assert failure.check == "liveness"
    assert "still waiting for c1: " in failure.reason


def test_an_exception_in_a_state_machine_is_a_failure_that_says_where():
    with patch.object(transitions, "conclude", lambda *_: 1 / 0):
        failure = run_plan(0, TWO_NAMES).failure
    assert failure.check == "exception"
    assert failure.reason.startswith("ZeroDivisionError")
    assert "at batcher.py:" in failure.reason


@pytest.mark.parametrize(("listed", "reason"), [("a", "not listed"), ("abc", "never written")])
def test_a_wrong_listing_is_a_failure(listed, reason):
    async def names(caller, prefix):
        return list(listed)

    with patch.object(catalogue, "names", names):
        failure = run_plan(0, TWO_NAMES).failure
    assert failure.check == "names"
    assert reason in failure.reason
