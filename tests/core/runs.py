"""Seeded runs of the paper's `Process` and of a cluster, recorded in the terms of its proofs.

Messages are lost, repeated and reordered; one replica and one client may crash; removed replicas
are switched off; and three reconfigurations race.
"""

from abc import ABC, abstractmethod
from contextlib import contextmanager
from functools import cache
from heapq import heappop, heappush
from random import Random
from typing import NamedTuple
from unittest.mock import patch

from rla.core import Broadcast, Learn, SetOf, State, WeightedVotes, cluster, retransmit
from rla.core import configuration as configurations
from rla.core.agreement import Adopted, Committed, Decided
from rla.core.cluster.client.machine import ClientDraft
from rla.core.cluster.client.proposal import learning
from rla.core.cluster.client.transfer import WritingPage
from rla.core.cluster.protocol.calls import (
    Advance,
    Constant,
    GetView,
    Query,
    Update,
    UpdateAndQuery,
)
from rla.core.cluster.protocol.configuration import ClusterConfiguration
from rla.core.cluster.protocol.messages import Hello, Status
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.cluster.replica.machine import membership_of
from rla.core.lattices.storable import decode_state, encode_state
from rla.core.machine.timers import HEARTBEAT, RETRY, Timer
from rla.core.view import View
from tests.core.configurations import EXPENDABLE, FAMILIES, REPLICAS
from tests.core.world import Letter, World

CLIENTS, RECONFIGURERS = "pqwxy", "pqw"
PROPOSALS = 6  # by each client
CALLS = PROPOSALS * len(CLIENTS)
STEPS = 20_000
LAG, PAUSE, TICK = 30, 10, 5  # in units of the longest delay of a prompt message

includes = cache(configurations.includes)


class Origin(NamedTuple):
    """What the first process to commit a state s knew."""

    parent: State  # v(s)
    view: View  # v(s).C and T(s), and so V(s)


class Run(ABC):
    """The schedule and the record, which are the same for both kinds of machine."""

    def __init__(self, family, seed, initial, changes):
        self.name, self.random, self.now = f"{family}, seed {seed}", Random(seed), 0
        self.initial, self.changes = initial, changes
        self.mail, self.down = [], set()  # `mail` has what the present step sent
        self.agenda, self.clock = [], 0.0  # events by their time; `now` counts those that are past
        self.slow = {}  # for each client, the replicas that its present call is slow to reach
        self.calls = {client: [] for client in CLIENTS}  # (when, what was proposed)
        self.returns = {client: [] for client in CLIENTS}  # (when, what was learnt)
        self.commits = {}  # each committed state, with its Origin
        self.precommits = {}  # each pre-committed configuration, with the first view to do so
        self.commit_time = {initial: -1}
        self.targets = []  # (when, replica, its greatest known configuration)
        self.adoptions = 0  # proposals that ended in line 15

    @abstractmethod
    def call(self, client, values, change):
        """Begin a call, and return the state that it proposes."""

    @abstractmethod
    def deliver(self, letter): ...

    @abstractmethod
    def let_time_pass(self, client): ...

    def play(self):
        random = self.random
        reconfigures_at = {client: random.randrange(PROPOSALS) for client in RECONFIGURERS}
        crashes = {random.randrange(2 * CALLS): EXPENDABLE, random.randrange(2 * CALLS): "w"}
        for client in CLIENTS:
            self._schedule(random.random(), ("call", client))
            self._schedule(TICK, ("tick", client))
        while self.unfinished() and self.now < STEPS:
            self.now += 1
            self.clock, _, event = heappop(self.agenda)
            match event:
                case Letter(_, to, _) if to not in self.down:
                    self.deliver(event)
                case ("tick", client) if client not in self.down:
                    self.let_time_pass(client)
                    self._schedule(TICK, event)
                case ("call", client) if client in self.unfinished():
                    self.down.update(crashes.get(sum(map(len, self.calls.values())), ""))
                    reconfigures = len(self.calls[client]) == reconfigures_at.get(client)
                    change = self.changes[RECONFIGURERS.index(client)] if reconfigures else None
                    values = frozenset([self.now] if random.random() < 0.7 else [])
                    # Mistakes show when calls use different quorums, and one reaches only a few.
                    self.slow[client] = random.sample("abcdef", random.choice((1, 1, 5)))
                    self.calls[client].append((self.now, self.call(client, values, change)))
            while self.mail:
                self._post(self.mail.pop())

    def _post(self, letter):
        random = self.random
        broadcast = isinstance(letter.message, Committed)  # reliable, as the paper assumes
        slow = broadcast or letter.to in self.slow.get(letter.sender, ())
        for _ in range(random.choices((0, 1, 2), (0 if broadcast else 1, 18, 1))[0]):
            self._schedule(random.random() * (LAG if slow else 1), letter)

    def _schedule(self, delay, event):
        heappush(self.agenda, (self.clock + delay, self.random.random(), event))

    def finish(self, client, learnt):
        self.returns[client].append((self.now, learnt))
        self._schedule(self.random.random() * PAUSE, ("call", client))
        if learnt.configuration:
            self.down |= set("abc") - learnt.configuration.members

    def unfinished(self):
        return [c for c in CLIENTS if c not in self.down and len(self.returns[c]) < PROPOSALS]

    def completed(self):
        """(start, proposed, end, learnt) for each call that returned."""
        pairs = (zip(self.calls[c], self.returns[c], strict=False) for c in CLIENTS)
        return [(*call, *result) for each in pairs for call, result in each]


class OneLatticeRun(Run):
    """Figure 2 itself, so every term has the paper's own meaning."""

    families = tuple(FAMILIES)

    def __init__(self, family, seed):
        super().__init__(family, seed, *FAMILIES[family])
        self.world = World(self.initial, REPLICAS + CLIENTS)
        self.mail = self.world.mail
        self.play()

    def call(self, client, values, change):
        self.world.propose(client, values, change)
        return State(values, change or self.initial)

    def let_time_pass(self, client):
        process = self.world.processes[client]
        self.world.take(client, process, retransmit(process))

    def deliver(self, letter):
        before = self.world.processes[letter.to]
        heard = before.knowledge.join(letter.message.knowledge)
        effects = self.world.deliver(letter)
        after, view = self.world.processes[letter.to], view_of(heard)
        if letter.to in REPLICAS:
            self.targets.append((self.now, letter.to, view.target))
        elif before.proposing:
            ended = not after.proposing or after.round != before.round
            if ended and view_of(before.proposing.sent) == view:
                self.precommits.setdefault(view.target, view)
        match effects:
            case (Broadcast(), Learn(state)):
                self.commits.setdefault(state, Origin(heard.committed, view))
                self.commit_time.setdefault(state.configuration, self.now)
                self.finish(letter.to, state)
            case (Learn(state),):
                self.adoptions += 1
                self.finish(letter.to, state)


def view_of(knowledge):
    return View(knowledge.committed.configuration, knowledge.pending)


SETS = SetOf(int)
SET_TYPE = ObjectType.of("set", SETS)


class ClusterRun(Run):
    """`ClientState` and `ReplicaState`, with one set. A cluster splits line 13 in two: a proposal
    commits an object state, and only a transfer commits a configuration. So the terms read thus:

    pre-committed   The target of the view under which any round ended, since all such are stable.
    c.commit        When a transfer first wrote its last page under a view with the target c.
    committed       Both (candidate, target) where `judge_round` decides, and (O, target) where a
                    transfer commits. What a transfer moves was read in one round and may hold
                    updates that nobody has agreed on, so it is no committed state itself. O is
                    the join of the states decided under lesser configurations that it did move.
                    If it missed one, that state and the transfer's are not ordered.
    v(s)            A client keeps no v.O. Its v is the state of the transfer that committed v.C.
    learnt          What the caller is given, with None for a half that it is not given. A query
                    has no configuration, a reconfiguration no object state, an update neither.
    """

    families = "majorities", "weighted"  # a cluster has no other quorum systems

    def __init__(self, family, seed):
        initial, changes = FAMILIES[family]
        super().__init__(family, seed, with_addresses(initial), [*map(with_addresses, changes)])
        self.machines, self.timers, self.open = {}, set(), {}
        self.decisions = []  # (view, object state, whether it is what a transfer moved)
        founded = [cluster.Store(1, View(self.initial), ())]
        for entropy, name in enumerate(REPLICAS + CLIENTS):
            if name in CLIENTS:
                start = cluster.ClientState.start(ADDRESSES, entropy=entropy << 56, timeout=None)
            else:
                stored = founded if name in self.initial.members else []
                start = cluster.ReplicaState.start(name, stored, entropy=entropy << 56)
            self._take(name, *start)
        with observing(self):
            self.play()
        self._find_commits()

    def call(self, client, values, change):
        if change:
            self._submit(client, Advance(change))
            return State(frozenset(), change)
        delta = Constant(encode_state(SETS, values)) if values else None
        query = not values or self.random.random() < 0.7
        kind = UpdateAndQuery if query else Update
        self._submit(client, kind("name", SET_TYPE, delta) if delta else Query("name", SET_TYPE))
        return State(values, self.initial)

    def _submit(self, client, call):
        self.open[client] = call
        number = self.random.getrandbits(48)
        self._step(client, cluster.Submitted(((number, call),), 0.0))

    def _resume(self, client, result):
        match call := self.open.pop(client):
            case Update():
                self.finish(client, State(None, None))
            case Query() | UpdateAndQuery():
                self.finish(client, State(frozenset(decode_state(SETS, result.state)), None))
            case Advance():  # as `reconfigure` goes on, once its checks have passed
                self._submit(client, GetView() if result.committed else call)
            case GetView():
                self.finish(client, State(None, result.committed))

    def let_time_pass(self, client):
        name = client
        timer = Timer.HEDGE if (client, Timer.HEDGE) in self.timers else RETRY.timer
        if self.random.random() < 0.1:
            name, timer = self.random.choice(REPLICAS + CLIENTS), HEARTBEAT.timer
        if (name, timer) in self.timers and name not in self.down:
            self.timers.remove((name, timer))
            self._step(name, cluster.Elapsed(timer, 0.0))

    def deliver(self, letter):
        self._step(letter.to, letter.message)
        if letter.to in REPLICAS and (view := replica_view(self.machines[letter.to])):
            self.targets.append((self.now, letter.to, view.target))

    def _step(self, name, event):
        self._take(name, *self.machines[name].step(event))

    def _take(self, name, machine, effects):
        self.machines[name] = machine
        for effect in effects:
            match effect:
                case cluster.Send(_, Hello(round=0) | Status(round=0)) if self._drops_gossip():
                    pass
                case cluster.Send(str(address), message):  # a connection is numbered by its dialler
                    received = cluster.Received(ord(name), message)
                    self.mail.append(Letter(name, ADDRESSES[address], received))
                case cluster.Send(connection, message):
                    received = cluster.Received(f"{name}:1", message)
                    self.mail.append(Letter(name, chr(connection), received))
                case cluster.SetTimer(timer):
                    self.timers.add((name, timer))
                case cluster.Store(version):
                    self._step(name, cluster.Synced(version))
                case cluster.Return(_, result, error):
                    assert error is None, self.name
                    self._resume(name, result)

    def _drops_gossip(self):
        """Views that spread at once would leave few rounds to run under stale ones."""
        return self.now > 0 and self.random.random() < 0.9

    def _find_commits(self):
        """Only after the run: late responses can decide a state that a transfer has moved since."""
        decided = [State(o, view.target) for view, o, moved in self.decisions if not moved]
        transferred = {self.initial: State(frozenset(), self.initial)}
        for view, values, moved in self.decisions:
            state = State(values, view.target)
            if moved:
                earlier = [s for s in decided if s.configuration != view.target and below(s, state)]
                state = State(frozenset().union(*(s.object for s in earlier)), view.target)
                transferred.setdefault(view.target, state)
            # No transfer commits the join of two unordered configurations: the lemmas then fail.
            parent = transferred.get(view.committed, State(frozenset(), view.committed))
            self.commits.setdefault(state, Origin(parent, view))


ADDRESSES = {f"{id}:1": id for id in REPLICAS}


def with_addresses(voting):
    voting = voting if isinstance(voting, WeightedVotes) else WeightedVotes(voting)
    return ClusterConfiguration("test", voting, frozenset((id, at) for at, id in ADDRESSES.items()))


def below(s, t):
    """Whether s ⊑ t, in the halves that both have."""
    return (s.object is None or t.object is None or s.object <= t.object) and (
        not (s.configuration and t.configuration) or includes(t.configuration, s.configuration)
    )


# All that is read from inside the cluster's machines. No view is taken from a message.


def replica_view(replica):
    return membership_of(replica).view


@contextmanager
def observing(run):
    """Record each round that ends at a client or a replica's agent, and each verdict on one."""
    conclude, judge_round, views = ClientDraft.conclude, learning.judge_round, []

    def concluding(draft, round, view):
        views.append(view)
        run.precommits.setdefault(view.target, view)
        conclude(draft, round, view)
        if draft.peers.view.committed != view.committed:
            assert isinstance(round.purpose, WritingPage), "only a transfer commits a configuration"
            run.commit_time.setdefault(draft.peers.view.committed, run.now)
            records = [record for record, _ in round.purpose.found if record.type == SET_TYPE.text]
            moved = SET_TYPE.lattice.load_all(piece for each in records for piece in each.pieces)
            run.decisions.append((view, frozenset(decode_state(SETS, moved)), True))

    def judging(*arguments, **keywords):
        verdict = judge_round(*arguments, **keywords)
        run.adoptions += isinstance(verdict, Adopted)
        if isinstance(verdict, Decided):
            values = frozenset(decode_state(SETS, verdict.state.candidate))
            run.decisions.append((views[-1], values, False))
        return verdict

    with (
        patch.object(ClientDraft, "conclude", concluding),
        patch.object(learning, "judge_round", judging),
    ):
        yield
