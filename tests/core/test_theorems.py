"""The paper's lemmas and theorems about runs, on seeded runs of the bare core.

Messages are lost, repeated and reordered; one replica and one client may crash; removed replicas
are switched off; and three reconfigurations race.
"""

from functools import cache, reduce
from itertools import combinations, permutations
from math import inf
from random import Random

import pytest

from rla.core import Broadcast, Learn, State, retransmit
from rla.core.agreement import Committed
from rla.core.configuration import includes
from tests.core.configurations import EXPENDABLE, FAMILIES, REPLICAS
from tests.core.world import World

CLIENTS = "pqw"
PROPOSALS = 6
STEPS = 50_000


class Run(World):
    def __init__(self, family, seed):
        self.initial, self.changes = FAMILIES[family]
        super().__init__(self.initial, REPLICAS + CLIENTS)
        self.name, self.random, self.now = f"{family}, seed {seed}", Random(seed), 0
        self.down = set()
        # Slow links keep clients on different quorums, which is where mistakes show.
        self.slow = {(c, r) for c in CLIENTS for r in self.random.sample("abcef", 2)}
        self.calls = {client: [] for client in CLIENTS}  # (when, what was proposed)
        self.returns = {client: [] for client in CLIENTS}  # when
        # With the triple of whoever first committed the state, or pre-committed the configuration.
        self.commits, self.precommits = {}, {}
        self.commit_time = {self.initial: -1}
        self.heard = None  # the triple of the process that is taking a step
        self.targets = []  # (when, replica, its greatest known configuration)
        self._play()

    def _play(self):
        random = self.random
        reconfigures_at = {client: random.randrange(PROPOSALS) for client in CLIENTS}
        crashes = {random.randrange(2000): EXPENDABLE, random.randrange(4000): "w"}
        while (busy := self.unfinished()) and self.now < STEPS:
            self.now += 1
            self.down.update(crashes.get(self.now, ""))
            client = random.choice(busy)
            process, count = self.processes[client], len(self.calls[client])
            if not process.proposing and random.random() < 0.2:
                reconfigures = count == reconfigures_at[client]
                change = self.changes[CLIENTS.index(client)] if reconfigures else None
                values = frozenset([self.now] if random.random() < 0.7 else [])
                self.calls[client].append((self.now, State(values, change or self.initial)))
                self.propose(client, values, change)
            elif not self.mail or random.random() < 0.005:
                self.take(client, process, retransmit(process))
            else:
                self._carry()

    def _carry(self):
        random = self.random
        at = random.randrange(len(self.mail))
        slow = self.mail[at][:2] in self.slow or isinstance(self.mail[at].message, Committed)
        if slow and random.random() < 0.9:
            return
        letter = self.mail[at] if random.random() < 0.1 else self.mail.pop(at)
        lost = random.random() < 0.15 and not isinstance(letter.message, Committed)
        if lost or letter.to in self.down:
            return
        before = self.processes[letter.to]
        self.heard = before.knowledge.join(letter.message.knowledge)
        self.deliver(letter)
        after, view = self.processes[letter.to], self.heard._view
        if letter.to in REPLICAS:
            self.targets.append((self.now, letter.to, view.target))
        elif before.proposing:
            ended = not after.proposing or after.round != before.round
            if ended and before.proposing.sent._view == view:
                self.precommits.setdefault(view.target, self.heard)

    def take(self, name, process, effects):
        super().take(name, process, effects)
        for effect in effects:
            if isinstance(effect, Broadcast):
                state = effect.message.knowledge.committed
                self.commits.setdefault(state, self.heard)
                self.commit_time.setdefault(state.configuration, self.now)
            elif isinstance(effect, Learn):
                self.returns[name].append(self.now)
                self.down |= set("abc") - effect.state.configuration.members

    def unfinished(self):
        return [c for c in CLIENTS if c not in self.down and len(self.learnt[c]) < PROPOSALS]

    def completed(self):
        """(start, proposed, end, learnt) for each proposal that returned."""
        for client in CLIENTS:
            rows = zip(self.calls[client], self.returns[client], self.learnt[client], strict=False)
            yield from ((*call, end, learnt) for call, end, learnt in rows)

    def state_graph(self):
        """The edges of G_s."""
        states = {State(frozenset(), self.initial), *self.commits}
        return {
            (s, t)
            for s, t in permutations(states, 2)
            if below(s, t) and s.configuration in self.commits[t]._view.queried
        }

    def configuration_graph(self):
        """The edges of G_c."""
        return {
            (c, d)
            for c, d in permutations({self.initial, *self.precommits}, 2)
            if includes(d, c)
            and c in self.precommits[d]._view.queried
            and self.inactive(c) < self.commit_time.get(d, inf)
        }

    def inactive(self, configuration):
        beyond = set()
        for now, replica, target in self.targets:
            if target != configuration and includes(target, configuration):
                beyond.add(replica)
                if configuration.is_quorum(beyond):
                    return now
        return inf

    def parent(self, configuration):
        if configuration == self.initial:
            return configuration
        return self.precommits[configuration].committed.configuration


def below(s, t):
    return s.object <= t.object and includes(t.configuration, s.configuration)


@cache
def _runs():
    return [Run(family, seed) for family in FAMILIES for seed in range(25)]


@pytest.fixture
def runs():
    return _runs()


def test_the_runs_have_races_and_crashes(runs):
    assert sum(any(len(k.pending) > 1 for k in run.commits.values()) for run in runs) > 10
    assert sum(len(run.precommits) > 2 for run in runs) > 10
    assert sum({"w", EXPENDABLE} <= run.down for run in runs) > 3


def test_lemma_state_parents(runs):
    for run in runs:
        edges = run.state_graph()
        for state, known in run.commits.items():
            if state != State(frozenset(), run.initial):
                assert (known.committed, state) in edges, run.name


def test_lemma_state_forks(runs):
    forks = 0
    for run in runs:
        edges = run.state_graph()
        for (root, s), (other_root, t) in combinations(edges, 2):
            parents = run.commits[s].committed, run.commits[t].committed
            if root == other_root and below(parents[1], s) and below(parents[0], t):
                forks += 1
                assert (s, t) in edges or (t, s) in edges, run.name
    assert forks > 10


def test_lemma_connected(runs):
    for run in runs:
        paths = run.state_graph()
        for via in run.commits:
            paths |= {(s, u) for s, t in paths if t == via for v, u in paths if v == via}
        assert all({(s, t), (t, s)} & paths for s, t in combinations(run.commits, 2)), run.name


def test_theorem_consistency(runs):
    for run in runs:
        learnt = [state for *_, state in run.completed()]
        assert all(below(s, t) or below(t, s) for s, t in combinations(learnt, 2)), run.name


def test_lemma_commit_parent(runs):
    for run in runs:
        edges, times = run.configuration_graph(), run.commit_time
        for c in run.precommits.keys() - {run.initial}:
            assert (run.parent(c), c) in edges, run.name
            assert times[run.parent(c)] < times.get(c, inf), run.name


def test_lemma_commit_forks(runs):
    forks = 0
    for run in runs:
        edges = run.configuration_graph()
        for c, d in permutations(run.precommits, 2):
            if (run.parent(c), d) in edges and includes(c, run.parent(d)):
                forks += 1
                assert (c, d) in edges or (d, c) in edges, run.name
    assert forks > 10


def test_lemma_commit_connected(runs):
    def leads(run, edges, c, d):
        return d != run.initial and ((c, d) in edges or leads(run, edges, c, run.parent(d)))

    for run in runs:
        edges = run.configuration_graph()
        for c, d in combinations(run.precommits, 2):
            assert leads(run, edges, c, d) or leads(run, edges, d, c), run.name


def test_theorem_validity(runs):
    for run in runs:
        calls = [call for client in CLIENTS for call in run.calls[client]]
        for start, proposed, end, learnt in run.completed():
            assert below(proposed, learnt), run.name
            assert all(below(s, learnt) for *_, then, s in run.completed() if then < start)
            earlier = [state for when, state in calls if when < end]
            assert learnt.object <= {value for state in earlier for value in state.object}
            included = [state.configuration for state in earlier]
            included = [c for c in included if includes(learnt.configuration, c)]
            assert reduce(lambda a, b: a.join(b), included) == learnt.configuration, run.name


def test_theorem_reconfigurable_liveness(runs):
    assert [run.name for run in runs if run.unfinished()] == []
