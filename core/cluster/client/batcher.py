"""Which calls go into which round: one proposal per name at a time, and many names per round.

A call never joins a proposal that has begun. That proposal's rounds may have been answered before
the call was made, and would give a query a stale state.
"""

from collections.abc import Iterable
from itertools import takewhile
from typing import Final, NamedTuple

from attrs import frozen

from rla.core.cluster.client import endings, generations, refusals
from rla.core.cluster.client import proposal as proposals
from rla.core.cluster.client.phases import (
    Again,
    Context,
    Deleting,
    Done,
    Inquiring,
    Proposal,
    Refusing,
    Updating,
    Waiters,
)
from rla.core.cluster.client.progress import Progress
from rla.core.cluster.client.refusals import Answers
from rla.core.cluster.protocol import epochs
from rla.core.cluster.protocol.calls import ObjectCall
from rla.core.cluster.protocol.claims import CLAIMS
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.epochs import Origin
from rla.core.cluster.protocol.messages import Answer, Ask, BatchCommit, BatchResponse, Outcome
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.collections.cache import Cache
from rla.core.collections.copying import evolve
from rla.core.collections.persistent import PersistentMap
from rla.core.lattices.encoded import EncodedLattice, EncodedState, size_in_bytes
from rla.core.machine.calls import Waiter
from rla.core.machine.effects import ClientEffect, Send

_WORTH_A_ROUND: Final = 32  # names
CACHE_UNIT: Final = 1 << 14  # a cached object counts as one more for each of these in its size


@frozen
class Batch:
    """The purpose of a round that takes the proposals on these names one step further."""

    names: tuple[str, ...]
    refusers: frozenset[str]  # replicas that refused all of them, and are not asked
    size: int
    updates: bool


class Cached(NamedTuple):
    type: ObjectType
    progress: Progress
    origin: Origin
    cost: int


@frozen
class Batcher:
    """A client's calls on objects. Each name in `waiting` or `running` is in exactly one of
    `ready`, `paused` and an open round. No name is both running and cached."""

    cache: Cache[str, Cached]
    waiting: PersistentMap[str, Waiters] = PersistentMap()  # calls for the next proposal
    running: PersistentMap[str, Proposal] = PersistentMap()
    ready: tuple[str, ...] = ()
    paused: tuple[str, ...] = ()  # until the next retry timer
    lapses: int = 0
    """How often a proposal has dropped changes that may yet take effect. A counter's next change
    might not find those, so it is then made under a new identity."""

    def submit(self, waiters: Iterable[Waiter[ObjectCall]]) -> "Batcher":
        by_name: dict[str, list[Waiter[ObjectCall]]] = {}
        for waiter in waiters:
            by_name.setdefault(waiter.call.name, []).append(waiter)
        fresh = [name for name in by_name if name not in self.waiting and name not in self.running]
        waiting = self.waiting.update(
            {name: (*self.waiting.get(name, ()), *new) for name, new in by_name.items()}
        )
        return Batcher(
            self.cache, waiting, self.running, (*self.ready, *fresh), self.paused, self.lapses
        )

    def launch(self, context: Context, out: list[ClientEffect]) -> tuple["Batcher", Batch]:
        """Take the next batch off `ready`, beginning proposals where there are none."""
        draft, sizes = _Draft(self, out), context.sizes
        names: list[str] = []
        refusers: frozenset[str] = frozenset()
        total, updates = 0, False
        # Many names go as two batches, so that the replicas work on one while we work on the other.
        most = min(sizes.batch_names, max(_WORTH_A_ROUND, len(self.ready) // 2))
        for name in self.ready:
            if len(names) >= most or total >= sizes.batch_bytes:
                break
            proposal = self.running.get(name) or draft.begin(name, context)
            if refusers or proposal.refusals:
                if names and proposal.refusers != refusers:
                    break
                refusers = proposal.refusers
            names.append(name)
            total += _outgoing_size(proposal)
            updates = updates or type(proposal.phase) in (Updating, Deleting)
        del draft.ready[: len(names)]
        return draft.finish(), Batch(tuple(names), refusers, total, updates)

    def asks(self, batch: Batch, replicas: list[str]) -> list[tuple[Ask, ...]]:
        """For each replica, what to ask it of each name."""
        running = [self.running[name] for name in batch.names]
        if not any(proposal.progress.replicas for proposal in running):
            # Nothing is known of any replica, so all are asked the same.
            return [tuple([proposal.ask("") for proposal in running])] * len(replicas)
        return [tuple([proposal.ask(to) for proposal in running]) for to in replicas]

    def conclude(
        self, responses: list[BatchResponse], context: Context, out: list[ClientEffect]
    ) -> "Batcher":
        """Take a batch's proposals past a round. All `responses` answer the same names."""
        draft = _Draft(self, out)
        columns = [[(each.replica, answer) for answer in each.answers] for each in responses]
        commits: dict[str, list[tuple[str, int]]] = {}
        for answers in zip(*columns, strict=True):
            name = answers[0][1].name
            verdict = proposals.conclude(self.running[name], answers, context)
            draft.follow(name, verdict, answers)
            for replica, version in verdict.commits if type(verdict) is Done else ():
                commits.setdefault(replica, []).append((name, version))
        directory = context.view.target.directory
        out += [Send(directory[id], BatchCommit(id, tuple(told))) for id, told in commits.items()]
        return draft.finish()

    def absorb_late(self, response: BatchResponse) -> "Batcher":
        """Learn from a response that came after its round ended. Otherwise the deltas to and from
        the slowest replica would grow without bound."""
        running, cache, id = self.running, self.cache, response.replica
        for answer in response.answers:
            name, outcome, since, version, pieces, *_ = answer
            if outcome is not Outcome.MERGED or not pieces:
                continue
            if proposal := running.get(name):
                lattice, progress = proposal.type.lattice, proposal.progress
                # Only with a candidate, and no claim, is the name known to be of this type.
                is_known = not (proposal.claim or progress.candidate is None)
                is_wanted = not (lattice.totally_ordered or proposal.type is CLAIMS)
                if is_known and is_wanted and _continues(proposal.origin, answer, response.epoch):
                    progress = progress.absorb(lattice, id, since, version, pieces)
                    running = running.set(name, evolve(proposal, progress=progress))
            elif (known := cache.get(name)) and _continues(known.origin, answer, response.epoch):
                progress = known.progress.absorb(known.type.lattice, id, since, version, pieces)
                cache = cache.put(name, known._replace(progress=progress), known.cost)
        if running is self.running and cache is self.cache:
            return self
        return Batcher(cache, self.waiting, running, self.ready, self.paused, self.lapses)

    def lattice_of(self, name: str) -> EncodedLattice | None:
        known = self.running.get(name) or self.cache.get(name)
        return known.type.lattice if known else None

    def candidate_of(self, name: str) -> EncodedState:
        known = self.running.get(name) or self.cache.get(name)
        return known.progress.candidate if known else None

    def resume(self, interrupted: Iterable[str] = ()) -> "Batcher":
        return evolve(self, ready=(*interrupted, *self.paused, *self.ready), paused=())

    def reconsider(
        self, names: Iterable[str], view: ClusterView, out: list[ClientEffect]
    ) -> "Batcher":
        """Ask all replicas again about these names, whose rounds were dropped: one that refused may
        now have what it lacked. An update that too many refused ends, with an unknown outcome."""
        draft = _Draft(self, out)
        for name in names:
            proposal = self.running[name]
            if type(proposal.phase) is Refusing:
                error = refusals.error(name, proposal.refusals, view)
                draft.follow(name, endings.give_up(proposal, error))
            elif type(proposal.phase) is Inquiring:
                draft.follow(name, generations.end_inquiry(proposal, in_doubt=True))
            else:
                draft.follow(name, Again(evolve(proposal, refusals=())))
        return draft.finish()

    def restart(
        self, interrupted: Iterable[str], old: ClusterView, out: list[ClientEffect]
    ) -> "Batcher":
        """Begin every round again, since the view is no longer `old`."""
        names = self.resume(interrupted).ready
        refused = {name: None for name in names if (it := self.running.get(name)) and it.refusals}
        ready = tuple([name for name in names if name not in refused])
        return evolve(self, ready=ready, paused=()).reconsider(refused, old, out)

    def reconfigured(self, context: Context, out: list[ClientEffect]) -> "Batcher":
        """Forget what was read under an earlier view. No round may be open."""
        draft = _Draft(evolve(self, ready=(), cache=Cache(context.sizes.cached_objects)), out)
        for name in self.ready:
            if proposal := self.running.get(name):
                draft.follow(name, generations.reconfigured(proposal, context))
            else:
                draft.ready.append(name)
        return draft.finish()

    def waiters(self) -> list[Waiter[ObjectCall]]:
        lines = [*self.waiting.values(), *(proposal.waiters for proposal in self.running.values())]
        return [waiter for line in lines for waiter in line]

    def abandon(self, calls: Iterable[tuple[str, int]]) -> "Batcher":
        """Forget calls. A proposal still finishes what it has begun to write, because a counter's
        next change must find all of this client's earlier ones."""
        numbers: dict[str, set[int]] = {}
        for name, number in calls:
            numbers.setdefault(name, set()).add(number)
        waiting, running, idle = self.waiting, self.running, set[str]()
        for name, gone in numbers.items():
            if proposal := running.get(name):
                kept = tuple(w for w in proposal.waiters if w.number not in gone)
                running = running.set(name, evolve(proposal, waiters=kept))
            if line := tuple(w for w in waiting.get(name, ()) if w.number not in gone):
                waiting = waiting.set(name, line)
            elif name in waiting:
                waiting = waiting.delete(name)
                idle.update(() if proposal else [name])
        ready = tuple(name for name in self.ready if name not in idle) if idle else self.ready
        return evolve(self, waiting=waiting, running=running, ready=ready)


def _go_together(a: ObjectCall, b: ObjectCall) -> bool:
    """A call that is to have exactly one round shares it with no other. Nor does a change that
    makes room share the fate of one that may be refused for its size."""
    is_alike = a.type.text == b.type.text and a.limited == b.limited
    return a is b or (is_alike and not (a.once or b.once))


def _continues(origin: Origin, answer: Answer, epoch: int) -> bool:
    """Whether a late answer is of the same generation, and nothing was erased before or since."""
    is_timely = epochs.floor(epoch) <= origin.born <= epoch and not origin.outdated
    return is_timely and answer.generation == origin.generation


def _outgoing_size(proposal: Proposal) -> int:
    """Of the delta for the replica that answered last."""
    progress = proposal.progress
    if progress.candidate is None:
        return 0
    if proposal.type.lattice.totally_ordered:
        return size_in_bytes(progress.candidate)
    return size_in_bytes(proposal.ask(progress.replicas[-1].id if progress.replicas else "").delta)


class _Draft:
    """The next `Batcher`, while one step builds it. It never outlives that step."""

    def __init__(self, batcher: Batcher, out: list[ClientEffect]) -> None:
        self.before = batcher
        self.waiting: dict[str, Waiters] = {}  # changes only; no calls stands for no entry
        self.running: dict[str, Proposal] = {}
        self.ended: list[str] = []
        self.ready, self.paused = list(batcher.ready), list(batcher.paused)
        self.cache, self.lapses, self.out = batcher.cache, batcher.lapses, out
        # A replica always has room for the first name of a batch. So those that it had no room for
        # go first, or large objects could keep them out for ever.
        self.deferred: list[str] = []

    def finish(self) -> Batcher:
        waiting, running = self.before.waiting, self.before.running.update(self.running, self.ended)
        if self.waiting:
            waiting = waiting.update({k: v for k, v in self.waiting.items() if v}, self.waiting)
        ready = (*self.deferred, *self.ready)
        return Batcher(self.cache, waiting, running, ready, tuple(self.paused), self.lapses)

    def begin(self, name: str, context: Context) -> Proposal:
        waiters = line = self.before.waiting[name]
        first, cached = line[0].call, None
        if len(line) > 1:
            waiters = tuple(takewhile(lambda waiter: _go_together(first, waiter.call), line))
        self.waiting[name] = line[len(waiters) :]
        if known := self.cache.get(name):
            # Taken out of the cache, so that a proposal that fails leaves nothing stale there.
            self.cache = self.cache.without(name, known.cost)
            cached = (known.progress, known.origin) if known.type == first.type else None
        proposal, returns, *_ = proposals.begin(name, waiters, cached, context)
        self.out += returns
        self.running[name] = proposal
        return proposal

    def follow(self, name: str, verdict: Again | Done, answers: Answers = ()) -> None:
        self.out += verdict.returns
        if isinstance(verdict, Again):
            self.running[name] = verdict.proposal
            self.lapses += verdict.lapsed
            if Outcome.DEFERRED in [answer.outcome for _, answer in answers]:
                self.deferred.append(name)
            else:
                (self.paused if verdict.pause else self.ready).append(name)
            return
        object_type, cached = self.before.running[name].type, verdict.cached
        self.ended.append(name)
        # A totally ordered state is sent whole anyway, so caching it would save nothing.
        pointless = object_type.lattice.totally_ordered or object_type.unknown
        if not pointless and cached and cached[0].candidate is not None:
            cost = 1 + max((answer.size for _, answer in answers), default=0) // CACHE_UNIT
            self.cache = self.cache.put(name, Cached(object_type, *cached, cost), cost)
        if name in self.before.waiting:
            self.ready.append(name)
