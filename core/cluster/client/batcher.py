"""Which calls go into which round: one proposal per name at a time, and many names per round.

A call never joins a proposal that has begun. That proposal's rounds may have been answered before
the call was made, and would give a query a stale state.
"""

from collections.abc import Iterable
from itertools import takewhile
from typing import Final, NamedTuple

from attrs import evolve, field, frozen
from immutables import Map

from rla.core.cluster.client import proposal as proposals
from rla.core.cluster.client.progress import Progress
from rla.core.cluster.client.proposal import Again, Answers, Done, Proposal
from rla.core.cluster.protocol.cache import Cache
from rla.core.cluster.protocol.calls import Waiter
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.effects import ClientEffect, Return, Send
from rla.core.cluster.protocol.messages import Ask, BatchCommit, BatchResponse, Outcome
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.encoding import limits
from rla.core.encoding.lattices import size_in_bytes

BATCH_NAMES: Final = 256
_WORTH_A_ROUND: Final = 32
BATCH_BYTES: Final = 4 * limits.MIB  # a batch ends with the name that takes it past this
CACHED_OBJECTS: Final = 4096  # and up to as many again, in the older generation
_OBJECT_BYTES: Final = 1 << 14  # an object counts as one more for each time it takes this much


@frozen
class Batch:
    """A round's purpose: to take the proposals on these names one step further."""

    names: tuple[str, ...]
    refusers: frozenset[str]  # whose answers are of no use to them
    weight: int


class Remembered(NamedTuple):
    kind: ObjectType
    mirror: Progress
    cost: int


@frozen
class Batcher:
    """Each name with calls is in exactly one place: `ready`, `paused`, or an open round."""

    waiting: Map[str, tuple[Waiter, ...]] = Map()  # calls for the next proposal
    running: Map[str, Proposal] = Map()
    ready: tuple[str, ...] = ()
    paused: tuple[str, ...] = ()  # until the next retry timer
    cache: Cache[str, Remembered] = field(factory=lambda: Cache(CACHED_OBJECTS))

    def submit(self, waiters: Iterable[Waiter]) -> "Batcher":
        by_name: dict[str, list[Waiter]] = {}
        for waiter in waiters:
            by_name.setdefault(waiter.call.name, []).append(waiter)
        fresh = [name for name in by_name if name not in self.waiting and name not in self.running]
        waiting = self.waiting.update(
            {name: (*self.waiting.get(name, ()), *new) for name, new in by_name.items()}
        )
        return Batcher(waiting, self.running, (*self.ready, *fresh), self.paused, self.cache)

    def launch(
        self, view: ClusterView, me: str, out: list[ClientEffect]
    ) -> tuple["Batcher", Batch]:
        """Take the next batch off `ready`, beginning proposals where there are none."""
        draft = _Draft(self, out)
        names: list[str] = []
        refusers: frozenset[str] = frozenset()
        weight = taken = 0
        # Many names go as two batches, so that the replicas work on one while we work on the other.
        most = min(BATCH_NAMES, max(_WORTH_A_ROUND, len(self.ready) // 2))
        for name in self.ready:
            if len(names) >= most or weight >= BATCH_BYTES:
                break
            proposal = draft.running.get(name) or draft.begin(name, view, me)
            if proposal and (refusers or proposal.refusals):
                if names and proposal.refusers != refusers:
                    break
                refusers = proposal.refusers
            taken += 1
            if proposal:
                size = _outgoing_weight(proposal)
                if size > 2 * limits.OBJECT_BYTES:  # too much even to send and have refused
                    draft.follow(name, proposals.fail(proposal, proposals.too_large(name)))
                else:
                    names.append(name)
                    weight += size
        del draft.ready[:taken]
        return draft.finish(), Batch(tuple(names), refusers, weight)

    def asks(self, batch: Batch, replicas: list[str]) -> list[tuple[Ask, ...]]:
        """For each replica, what to ask it of each name."""
        running = [self.running[name] for name in batch.names]
        if not any(proposal.mirror.links for proposal in running):
            # Nothing is known of any replica, so all are asked the same.
            return [tuple([proposal.ask("") for proposal in running])] * len(replicas)
        return [tuple([proposal.ask(to) for proposal in running]) for to in replicas]

    def conclude(
        self,
        batch: Batch,
        replies: Iterable[BatchResponse],
        view: ClusterView,
        me: str,
        out: list[ClientEffect],
    ) -> "Batcher":
        draft = _Draft(self, out)
        columns = [[(reply.replica, answer) for answer in reply.answers] for reply in replies]
        learnt: dict[str, list[tuple[str, int]]] = {}
        for name, answers in zip(batch.names, zip(*columns, strict=True), strict=True):
            verdict = proposals.conclude(self.running[name], view, answers, me)
            draft.follow(name, verdict, answers)
            if type(verdict) is Done:
                for replica, version in verdict.learnt_at:
                    learnt.setdefault(replica, []).append((name, version))
        directory = view.target.directory
        out += [Send(directory[id], BatchCommit(id, tuple(told))) for id, told in learnt.items()]
        return draft.finish()

    def absorb_late(self, reply: BatchResponse) -> "Batcher":
        """Learn from a reply that came after its round, or the slowest replica would be sent,
        and would send back, ever more."""
        running, cache = self.running, self.cache
        for name, outcome, since, version, pieces, _, _, _ in reply.answers:
            if outcome is not Outcome.MERGED or not pieces:
                continue
            if proposal := running.get(name):
                shape = proposal.kind.shape
                # Only with a candidate, and no claim, is the name known to be of this kind.
                if not (
                    shape.totally_ordered or proposal.claim or proposal.mirror.candidate is None
                ):
                    mirror = proposal.mirror.absorb(shape, reply.replica, since, version, pieces)
                    running = running.set(name, evolve(proposal, mirror=mirror))
            elif known := cache.get(name):
                kind, mirror, cost = known
                mirror = mirror.absorb(kind.shape, reply.replica, since, version, pieces)
                cache = cache.put(name, Remembered(kind, mirror, cost), cost)
        if running is self.running and cache is self.cache:
            return self
        return Batcher(self.waiting, running, self.ready, self.paused, cache)

    def resume(self, interrupted: Iterable[str] = ()) -> "Batcher":
        return evolve(self, ready=(*interrupted, *self.paused, *self.ready), paused=())

    def reconsider(self, batch: Batch) -> "Batcher":
        """Run a batch again, with no replica left out for having refused it."""
        forgiven = {name: evolve(self.running[name], refusals=()) for name in batch.names}
        return evolve(self, running=self.running.update(forgiven)).resume(batch.names)

    def overdue(self, now: float) -> list[Waiter]:
        lines = [*self.waiting.values(), *(proposal.waiters for proposal in self.running.values())]
        return [waiter for line in lines for waiter in line if waiter.deadline <= now]

    def abandon(self, calls: Iterable[tuple[str, int]]) -> "Batcher":
        """Forget calls. What a proposal has begun to write it finishes: a counter's next change
        counts on finding all of this client's earlier ones."""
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
        return Batcher(waiting, running, ready, self.paused, self.cache)


def _outgoing_weight(proposal: Proposal) -> int:
    mirror, shape = proposal.mirror, proposal.kind.shape
    if shape.totally_ordered or not mirror.links:
        return size_in_bytes(shape.dump(mirror.candidate))
    return size_in_bytes(
        shape.dump(mirror.links[-1].unacknowledged)
    )  # of the replica that answered last


class _Draft:
    """The next `Batcher`, while one step builds it. It never outlives that step."""

    def __init__(self, names: Batcher, out: list[ClientEffect]) -> None:
        self.waiting, self.running = names.waiting.mutate(), names.running.mutate()
        self.ready, self.paused = list(names.ready), list(names.paused)
        self.cache = names.cache
        self.out = out

    def finish(self) -> Batcher:
        waiting, running = self.waiting.finish(), self.running.finish()
        return Batcher(waiting, running, tuple(self.ready), tuple(self.paused), self.cache)

    def begin(self, name: str, view: ClusterView, me: str) -> Proposal | None:
        line = self.waiting.pop(name)
        kind: ObjectType = line[0].call.kind
        waiters = line
        if len(line) > 1:
            waiters = tuple(takewhile(lambda waiter: waiter.call.kind.text == kind.text, line))
        if rest := line[len(waiters) :]:
            self.waiting[name] = rest
        mirror = None
        if known := self.cache.get(name):
            if known.kind.text != kind.text:
                for waiter in waiters:
                    error = proposals.mismatch(name, known.kind.text, kind.text)
                    self.out.append(Return(waiter.number, error=error))
                self.ready += [name] if rest else []
                return None
            # While the proposal runs, it has the only mirror; if it fails, none is left.
            mirror = known.mirror.among(view.replicas)
            self.cache = self.cache.without(name, known.cost)
        proposal, returns, _ = proposals.begin(name, waiters, mirror, me)
        self.out += returns
        self.running[name] = proposal
        return proposal

    def follow(self, name: str, verdict: Again | Done, answers: Answers = ()) -> None:
        self.out += verdict.returns
        if isinstance(verdict, Again):
            self.running[name] = verdict.proposal
            (self.paused if verdict.pause else self.ready).append(name)
            return
        kind, mirror = self.running.pop(name).kind, verdict.mirror
        # A totally ordered state is sent whole anyway, so remembering it would save nothing.
        if (
            mirror
            and mirror.candidate is not None
            and not (kind.shape.totally_ordered or kind.unknown)
        ):
            cost = 1 + max((answer.weight for _, answer in answers), default=0) // _OBJECT_BYTES
            self.cache = self.cache.put(name, Remembered(kind, mirror, cost), cost)
        if name in self.waiting:
            self.ready.append(name)
