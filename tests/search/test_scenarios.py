"""A quick slice of the search, and evidence that it reaches what it should."""

import pytest

from tests.search import scenarios
from tests.search.one_lattice import Propose
from tests.search.programs import read, transfer


def outcomes(scenario):
    """Each way for the calls to end, in order of label. Fails on a violation, or if cut short."""
    report = scenario.search()
    assert report.complete
    return {
        tuple(
            result if isinstance(result, str) else " ".join(sorted(result))
            for label, result in sorted(history.results.items())
            if label.startswith("client")
        )
        for history in report.endings
    }


EXPECTED = {
    "one lattice: proposers": {("x", "x y"), ("x y", "y"), ("x y", "x y")},
    "cluster: max-register write, two reads": {
        ("ok", "1", "1"),
        ("ok", "1", "1 2"),
        ("ok", "1 2", "1 2"),
    },
    "cluster: racing removals": {("ok", "refused"), ("refused", "ok"), ("refused", "refused")},
    "cluster: one new name, two types": {("ok", "refused"), ("refused", "ok")},
}


@pytest.mark.parametrize("scenario", scenarios.QUICK, ids=lambda each: each.title)
def test_every_order_is_valid_consistent_and_finishes(scenario):
    found = outcomes(scenario)
    assert found
    if scenario.title in EXPECTED:
        assert found == EXPECTED[scenario.title]


@pytest.mark.parametrize(
    "scenario",
    [
        scenarios.proposers("ab", [Propose("x")], [Propose("y")]),
        scenarios.proposer_and_change("a", Propose(add="b", remove="a")),
        scenarios.write_and_two_reads("ab"),
        scenarios.adder_and_change("a", transfer("b", "a"), read("s")),
        scenarios.creators("ab"),
    ],
    ids=lambda each: each.title,
)
def test_the_reductions_lose_no_outcome(scenario):
    reduced, plain = scenario.search(), scenario.search(reduced=False)
    assert reduced.complete and plain.complete
    assert reduced.endings == plain.endings
    assert reduced.states < plain.states


def test_a_search_that_reaches_its_limit_says_so():
    report = scenarios.QUICK[0].search(limit=100)
    assert (report.states, report.complete) == (100, False)
