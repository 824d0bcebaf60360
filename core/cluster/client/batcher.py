"""Which calls go into which round: one proposal per name at a time, and many names per round.

A call never joins a proposal that has begun. That proposal's rounds may have been answered before
the call was made, and would give a query a stale state.
"""

from collections.abc import Iterable
from itertools import takewhile
from typing import Final, NamedTuple

from attrs import evolve, frozen

from rla.core.cluster.client import proposal as proposals
from rla.core.cluster.client import refusals
from rla.core.cluster.client.phases import (
    Again,
    Context,
    Done,
    Proposal,
    Refusing,
    Waiters,
    failures,
)
from rla.core.cluster.client.progress import Progress
from rla.core.cluster.client.refusals import Answers
from rla.core.cluster.protocol.cache import Cache
from rla.core.cluster.protocol.calls import ObjectCall, Waiter
from rla.core.cluster.protocol.claims import CLAIMS
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.effects import ClientEffect, Send
from rla.core.cluster.protocol.messages import Ask, BatchCommit, BatchResponse, Outcome
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.encoding.lattices import size_in_bytes
from rla.core.encoding.persistent import PersistentMap

_WORTH_A_ROUND: Final = 32  # names
CACHE_UNIT: Final = 1 << 14  # a cached object counts as one more for each of these in its size


@frozen
class Batch:
    """The purpose of a round that takes the proposals on these names one step further."""

    names: tuple[str, ...]
    refusers: frozenset[str]  # replicas that refused all of them, and are not asked
    size: int


class Cached(NamedTuple):
    type: ObjectType
    progress: Progress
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

    def submit(self, waiters: Iterable[Waiter[ObjectCall]]) -> "Batcher":
        by_name: dict[str, list[Waiter[ObjectCall]]] = {}
        for waiter in waiters:
            by_name.setdefault(waiter.call.name, []).append(waiter)
        fresh = [name for name in by_name if name not in self.waiting and name not in self.running]
        waiting = self.waiting.update(
            {name: (*self.waiting.get(name, ()), *new) for name, new in by_name.items()}
        )
        return Batcher(self.cache, waiting, self.running, (*self.ready, *fresh), self.paused)

    def launch(self, context: Context, out: list[ClientEffect]) -> tuple["Batcher", Batch]:
        """Take the next batch off `ready`, beginning proposals where there are none."""
        draft, sizes = _Draft(self, out), context.sizes
        names: list[str] = []
        refusers: frozenset[str] = frozenset()
        total = taken = 0
        # Many names go as two batches, so that the replicas work on one while we work on the other.
        most = min(sizes.batch_names, max(_WORTH_A_ROUND, len(self.ready) // 2))
        for name in self.ready:
            if len(names) >= most or total >= sizes.batch_bytes:
                break
            proposal = self.running.get(name) or draft.begin(name, context)
            if proposal and (refusers or proposal.refusals):
                if names and proposal.refusers != refusers:
                    break
                refusers = proposal.refusers
            taken += 1
            if proposal:
                names.append(name)
                total += _outgoing_size(proposal)
        del draft.ready[:taken]
        return draft.finish(), Batch(tuple(names), refusers, total)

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
        for name, outcome, since, version, pieces, *_ in response.answers:
            if outcome is not Outcome.MERGED or not pieces:
                continue
            if proposal := running.get(name):
                lattice, progress = proposal.type.lattice, proposal.progress
                # Only with a candidate, and no claim, is the name known to be of this type.
                is_known = not (proposal.claim or progress.candidate is None)
                if is_known and not (lattice.totally_ordered or proposal.type is CLAIMS):
                    progress = progress.absorb(lattice, id, since, version, pieces)
                    running = running.set(name, evolve(proposal, progress=progress))
            elif known := cache.get(name):
                progress = known.progress.absorb(known.type.lattice, id, since, version, pieces)
                cache = cache.put(name, Cached(known.type, progress, known.cost), known.cost)
        if running is self.running and cache is self.cache:
            return self
        return Batcher(cache, self.waiting, running, self.ready, self.paused)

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
                draft.follow(name, proposals.give_up(proposal, error))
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
        return Batcher(self.cache, waiting, running, ready, self.paused)


def _outgoing_size(proposal: Proposal) -> int:
    progress, lattice = proposal.progress, proposal.type.lattice
    if lattice.totally_ordered or not progress.replicas:
        return size_in_bytes(lattice.dump(progress.candidate))
    return size_in_bytes(lattice.dump(progress.replicas[-1].unacknowledged))


class _Draft:
    """The next `Batcher`, while one step builds it. It never outlives that step."""

    def __init__(self, batcher: Batcher, out: list[ClientEffect]) -> None:
        self.before = batcher
        self.waiting: dict[str, Waiters] = {}  # changes only; no calls stands for no entry
        self.running: dict[str, Proposal] = {}
        self.ended: list[str] = []
        self.ready, self.paused = list(batcher.ready), list(batcher.paused)
        self.cache, self.out = batcher.cache, out
        # A replica always has room for the first name of a batch. So those that it had no room for
        # go first, or large objects could keep them out for ever.
        self.deferred: list[str] = []

    def finish(self) -> Batcher:
        waiting, running = self.before.waiting, self.before.running.update(self.running, self.ended)
        if self.waiting:
            waiting = waiting.update({k: v for k, v in self.waiting.items() if v}, self.waiting)
        return Batcher(
            self.cache, waiting, running, (*self.deferred, *self.ready), tuple(self.paused)
        )

    def begin(self, name: str, context: Context) -> Proposal | None:
        waiters = line = self.before.waiting[name]
        wanted, progress = line[0].call.type.text, None
        if len(line) > 1:
            waiters = tuple(takewhile(lambda waiter: waiter.call.type.text == wanted, line))
        self.waiting[name] = rest = line[len(waiters) :]
        if known := self.cache.get(name):
            if known.type.text != wanted:
                self.out += failures(waiters, refusals.mismatch(name, known.type.text, wanted))
                self.ready += [name] if rest else []
                return None
            # Taken out of the cache, so that a proposal that fails leaves nothing stale there.
            progress = known.progress.among(context.view.replicas)
            self.cache = self.cache.without(name, known.cost)
        proposal, returns, _ = proposals.begin(name, waiters, progress, context)
        self.out += returns
        self.running[name] = proposal
        return proposal

    def follow(self, name: str, verdict: Again | Done, answers: Answers = ()) -> None:
        self.out += verdict.returns
        if isinstance(verdict, Again):
            self.running[name] = verdict.proposal
            if any(answer.outcome is Outcome.DEFERRED for _, answer in answers):
                self.deferred.append(name)
            else:
                (self.paused if verdict.pause else self.ready).append(name)
            return
        object_type, progress = self.before.running[name].type, verdict.progress
        self.ended.append(name)
        # A totally ordered state is sent whole anyway, so caching it would save nothing.
        pointless = object_type.lattice.totally_ordered or object_type.unknown
        if not pointless and progress and progress.candidate is not None:
            cost = 1 + max((answer.size for _, answer in answers), default=0) // CACHE_UNIT
            self.cache = self.cache.put(name, Cached(object_type, progress, cost), cost)
        if name in self.before.waiting:
            self.ready.append(name)
