"""The exact checks, the pruned search and the bare definition must agree."""

from collections import Counter
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rla.verify.history import check
from rla.verify.history.objection import verdict
from rla.verify.history.search import linearize
from tests.verify.history.reference import (
    LINEARIZABLE,
    WireState,
    by_definition,
    correct_history,
    disturbed,
    timed,
)


@pytest.mark.parametrize("kind", LINEARIZABLE)
@given(
    rng=st.randoms(use_true_random=True),
    size=st.integers(3, 16),
    callers=st.integers(1, 4),
    values=st.sampled_from([2, 4, 1000]),
)
def test_each_check_agrees_with_the_general_search(kind, rng, size, callers, values):
    history = correct_history(rng, kind, size, callers=callers, values=values)
    assert check(history) == ()
    for _ in range(4):
        variant = disturbed(rng, history)
        assert verdict(check(variant)) == linearize(WireState(kind), timed(variant)).verdict


@pytest.mark.parametrize("kind", LINEARIZABLE)
def test_check_and_search_agree_with_trying_every_order(kind):
    rng, model, seen = Random(kind), WireState(kind), Counter()
    for _ in range(800):
        history = disturbed(rng, correct_history(rng, kind, 7, callers=2))
        expected = "ok" if by_definition(model, timed(history), model.initial()) else "violated"
        assert linearize(model, timed(history)).verdict == expected, history
        assert verdict(check(history)) == expected, history
        seen[expected] += 1
    assert min(seen["ok"], seen["violated"]) >= 20


@pytest.mark.parametrize("kind", LINEARIZABLE)
def test_a_long_history_with_unknown_calls_is_decided_in_a_few_moves_a_call(kind):
    history = correct_history(
        Random(0), kind, 3000, callers=8, unknown=0.01, values=10**9, names=4, span=100
    )
    assert check(history, budget=20_000) == ()
