"""The paper's lemmas and theorems about runs, each on one lattice and on a cluster.

`ClusterRun` says what committed, pre-committed and learnt mean in a cluster. With that, the graphs
and the lemmas are the paper's own.
"""

from functools import cache, reduce
from itertools import combinations, cycle, permutations
from math import inf

import pytest

from rla.core import State
from rla.core.agreement import Adopted, Decided, Undecided, judge_round
from tests.core.configurations import EXPENDABLE
from tests.core.runs import CLIENTS, ClusterRun, OneLatticeRun, below, includes


@pytest.fixture(scope="module", params=[OneLatticeRun, ClusterRun], ids=["one lattice", "cluster"])
def machine(request):
    return request.param


@pytest.fixture(scope="module")
def runs(machine):
    return list(play(machine, 48))


def play(machine, count):
    return map(machine, cycle(machine.families), range(count))


@cache
def state_graph(run):
    """The edges of G_s."""
    states = {State(frozenset(), run.initial), *run.commits}
    return frozenset(
        (s, t)
        for s, t in permutations(states, 2)
        if below(s, t) and s.configuration in run.commits[t].view.queried
    )


@cache
def configuration_graph(run):
    """The edges of G_c."""
    return frozenset(
        (c, d)
        for c, d in permutations({run.initial, *run.precommits}, 2)
        if includes(d, c)
        and c in run.precommits[d].queried
        and inactive(run, c) < run.commit_time.get(d, inf)
    )


def inactive(run, configuration):
    beyond = set()
    for now, replica, target in run.targets:
        if target != configuration and includes(target, configuration):
            beyond.add(replica)
            if configuration.is_quorum(beyond):
                return now
    return inf


def commit_parent(run, c):
    return c if c == run.initial else run.precommits[c].committed


def test_the_runs_have_races_and_crashes(runs):
    assert sum(any(len(o.view.pending) > 1 for o in run.commits.values()) for run in runs) > 10
    assert sum(len(run.precommits) > 2 for run in runs) > 10
    assert sum({"w", EXPENDABLE} <= run.down for run in runs) > 3
    assert sum(run.adoptions for run in runs) > 3


def test_lemma_state_parents(runs):
    for run in runs:
        for state, origin in run.commits.items():
            if state != State(frozenset(), run.initial):
                assert (origin.parent, state) in state_graph(run), run.name


def test_lemma_state_forks(runs):
    """The paper's premise v(s) ⊑ s is a misprint: its proof and its one use have v(s) ⊑ s'."""
    forks = 0
    for run in runs:
        edges = state_graph(run)
        for (s, of_s), (t, of_t) in combinations(run.commits.items(), 2):
            siblings = any(child == s and (root, t) in edges for root, child in edges)
            if siblings and below(of_t.parent, s) and below(of_s.parent, t):
                forks += 1
                assert (s, t) in edges or (t, s) in edges, run.name
    assert forks > 10


def test_lemma_connected(runs):
    for run in runs:
        edges = state_graph(run)
        after = {s: {t for t in run.commits if (s, t) in edges} for s in run.commits}
        for via in run.commits:
            for reached in after.values():
                reached |= after[via] if via in reached else set()
        assert all(t in after[s] or s in after[t] for s, t in combinations(after, 2)), run.name


def test_learnt_states_are_committed(runs):
    """The step from that lemma to Consistency. A cluster's replica names a committed state only
    by a version, from which the adopting client has to rebuild it."""
    for run in runs:
        for *_, learnt in run.completed():
            assert any(below(s, learnt) and below(learnt, s) for s in run.commits), run.name


def test_theorem_consistency(runs):
    """In a cluster this orders object states and configurations apart, as no call returns both.
    The lemmas above order the pairs."""
    for run in runs:
        learnt = [state for *_, state in run.completed()]
        assert all(below(s, t) or below(t, s) for s, t in combinations(learnt, 2)), run.name


def test_lemma_commit_parent(runs):
    for run in runs:
        edges, times = configuration_graph(run), run.commit_time
        for c in run.precommits.keys() - {run.initial}:
            assert (commit_parent(run, c), c) in edges, run.name
            assert times[commit_parent(run, c)] < times.get(c, inf), run.name


def test_lemma_commit_forks(runs):
    forks = 0
    for run in runs:
        edges = configuration_graph(run)
        for c, d in permutations(run.precommits, 2):
            if (commit_parent(run, c), d) in edges and includes(c, commit_parent(run, d)):
                forks += 1
                assert (c, d) in edges or (d, c) in edges, run.name
    assert forks > 10


def test_lemma_commit_connected(runs):
    def leads(run, c, d):
        edges = configuration_graph(run)
        return d != run.initial and ((c, d) in edges or leads(run, c, commit_parent(run, d)))

    for run in runs:
        for c, d in combinations(run.precommits, 2):
            assert leads(run, c, d) or leads(run, d, c), run.name


def test_theorem_validity(runs):
    """A cluster's update learns nothing, so a later call is also held to what it proposed. In the
    paper that follows from the rest."""
    for run in runs:
        calls, completed = [call for c in CLIENTS for call in run.calls[c]], run.completed()
        for start, proposed, end, learnt in completed:
            assert below(proposed, learnt), run.name
            for _, its_proposal, then, its_learnt in completed:
                if then < start:
                    assert below(its_proposal, learnt), run.name
                    assert below(its_learnt, learnt), run.name
            earlier = [state for when, state in calls if when < end]
            if learnt.object is not None:
                assert learnt.object <= {value for s in earlier for value in s.object}, run.name
            if learnt.configuration is not None:
                included = [state.configuration for state in earlier]
                included = [c for c in included if includes(learnt.configuration, c)]
                assert reduce(lambda a, b: a.join(b), included) == learnt.configuration, run.name


def test_theorem_reconfigurable_liveness(runs):
    assert [run.name for run in runs if run.unfinished()] == []


def decides_without_agreement(candidate, lower_bound, *, stable, agreed, committed_above):
    return Decided(candidate) if stable else Undecided(lower_bound)


def returns_its_lower_bound(candidate, lower_bound, *, stable, agreed, committed_above):
    if not stable:
        return Undecided(lower_bound)
    return Decided(candidate) if agreed else Adopted(candidate)


def only_raises(candidate, lower_bound, *, stable, agreed, committed_above):
    raise LookupError("judge_round was called")


@pytest.fixture
def plant(monkeypatch):
    """Replaces the body of `judge_round`. That reaches modules which import it by name, and would
    not reach a copy of the rule."""
    return lambda fault: monkeypatch.setattr(judge_round, "__code__", fault.__code__)


def test_both_call_the_one_rule(machine, plant):
    plant(only_raises)
    with pytest.raises(LookupError, match="judge_round was called"):
        next(play(machine, 1))


@pytest.mark.parametrize(
    ("fault", "check"),
    [
        (decides_without_agreement, test_lemma_connected),
        (decides_without_agreement, test_theorem_consistency),
        (returns_its_lower_bound, test_learnt_states_are_committed),
    ],
)
def test_a_fault_in_the_one_rule_is_caught(machine, plant, fault, check):
    plant(fault)
    with pytest.raises(AssertionError, match=r"seed \d+"):
        check(play(machine, 300))  # it stops at the first run that fails, mostly within twenty
