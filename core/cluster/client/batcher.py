"""Which calls go into which round: one proposal per name at a time, and many names per round.

A name with work to do is always in one of three places. It is *ready* for its next round, in an
open round as part of a `Batch`, or *paused* until the next tick.

    submit ──> ready ──launch──> in a round ──conclude──> ready, paused, or done

A call never joins a proposal that has begun. That proposal's rounds may have been answered before
the call was made, and would give a query a stale state. So the call waits for the next proposal.
"""

from collections.abc import Iterable
from itertools import takewhile
from typing import Final, NamedTuple

from rla.core.cluster.client.proposal import fetching, transitions
from rla.core.cluster.client.proposal.fetching import Comparing, Fetching
from rla.core.cluster.client.proposal.phases import (
    NOBODY,
    Answers,
    Context,
    Deleting,
    Done,
    Next,
    Proposal,
    Updating,
    Waiters,
)
from rla.core.cluster.client.proposal.progress import Progress
from rla.core.cluster.protocol import epochs
from rla.core.cluster.protocol.calls import Commits, ObjectCall, SingleRoundCall, is_limited
from rla.core.cluster.protocol.claims import CLAIMS
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.epochs import Origin
from rla.core.cluster.protocol.messages import Answer, Ask, BatchCommit, BatchResponse, Outcome
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.collections.cache import Cache
from rla.core.collections.persistent import PersistentMap
from rla.core.frozen import evolve, frozen
from rla.core.lattices.encoded import EncodedLattice, EncodedState, size_in_bytes
from rla.core.machine.calls import Waiter
from rla.core.machine.effects import ClientEffect, Send

_WORTH_A_ROUND: Final = 32  # names
CACHE_UNIT: Final = 1 << 14


def cache_cost(size: int) -> int:
    """For how many small objects one of that many bytes counts, in a client's cache."""
    return 1 + size // CACHE_UNIT


@frozen
class Batch:
    """The purpose of a round that takes the proposals on these names one step further."""

    names: tuple[str, ...]
    excluded: frozenset[str]  # the replicas that none of the proposals needs to ask
    size: int  # about how many bytes a request has, or a fetch
    updates: bool
    commits: tuple[tuple[str, Commits], ...] = ()  # by name, to go with the requests

    def commits_for(self, replica: str) -> tuple[tuple[str, int], ...]:
        return tuple(
            [(name, at) for name, each in self.commits for id, at in each if id == replica]
        )


class Cached(NamedTuple):
    """What a proposal knew when it ended, so that the next one need exchange only deltas."""

    type: ObjectType
    progress: Progress
    origin: Origin
    cost: int
    fetch: Comparing | None = None  # for the replicas that it has nothing from


@frozen
class Batcher:
    """A client's calls on objects. Each name in `queued` or `running` is in exactly one of `ready`,
    `paused` and an open round. No name is both running and cached."""

    cache: Cache[str, Cached]
    queued: PersistentMap[str, Waiters] = PersistentMap()  # calls for each name's next proposal
    running: PersistentMap[str, Proposal] = PersistentMap()
    ready: tuple[str, ...] = ()
    paused: tuple[str, ...] = ()
    lapses: int = 0
    """How often a proposal has dropped changes that may yet take effect. A counter's next change
    might not find those, so it is then made under a new identity."""

    # The usual life of a call

    def submit(self, waiters: Iterable[Waiter[ObjectCall]]) -> "Batcher":
        by_name: dict[str, list[Waiter[ObjectCall]]] = {}
        for waiter in waiters:
            by_name.setdefault(waiter.call.name, []).append(waiter)
        if not (self.queued or self.running):
            queued = PersistentMap({name: tuple(new) for name, new in by_name.items()})
            return evolve(self, queued=queued, ready=tuple(by_name))
        fresh = [name for name in by_name if name not in self.queued and name not in self.running]
        queued = self.queued.update(
            {name: (*self.queued.get(name, ()), *new) for name, new in by_name.items()}
        )
        return evolve(self, queued=queued, ready=(*self.ready, *fresh))

    def launch(self, context: Context, out: list[ClientEffect]) -> tuple["Batcher", Batch]:
        """Take the next batch off `ready`, beginning proposals where there are none."""
        sizes, cache, has_cache = (
            context.sizes,
            self.cache,
            bool(self.cache.young or self.cache.old),
        )
        begun: dict[str, Proposal] = {}
        still_queued: dict[str, Waiters] = {}
        names: list[str] = []
        commits: list[tuple[str, Commits]] = []
        excluded, total, updates = NOBODY, 0, False
        # Many names go as two batches, so that the replicas work on one while we work on the other.
        most = min(sizes.batch_names, max(_WORTH_A_ROUND, len(self.ready) // 2))
        for name in self.ready:
            if len(names) >= most or total >= sizes.batch_bytes:
                break
            if (proposal := self.running.get(name)) is None:
                waiters, known, fetch = self.queued[name], None, None
                object_type = waiters[0].call.type
                if len(waiters) > 1:
                    waiters, rest = _first_group(waiters)
                    still_queued |= {name: rest} if rest else {}
                # It leaves the cache, so that a proposal that fails leaves nothing stale there.
                if has_cache:
                    cache, known, fetch = _taken(cache, name, object_type)
                step = transitions.begin(name, waiters, known, context)
                proposal = evolve(step.proposal, fetch=fetch) if fetch else step.proposal
                begun[name] = proposal
                out += step.returns
            if (its_excluded := proposal.excluded) != excluded and names:
                break
            names.append(name)
            excluded = its_excluded
            if type(proposal.fetch) is Fetching:
                total += proposal.fetch.size
            elif proposal.progress.candidate is not None:
                total += _outgoing_size(proposal)
            if isinstance(phase := proposal.phase, (Updating, Deleting)):
                updates = True
                if isinstance(phase, Updating) and phase.commits:
                    commits.append((name, phase.commits))
        queued, running = self.queued, self.running
        if begun:
            queued, running = queued.update(still_queued, begun), running.update(begun)
        batcher = Batcher(
            cache, queued, running, self.ready[len(names) :], self.paused, self.lapses
        )
        return batcher, Batch(tuple(names), excluded, total, updates, tuple(commits))

    def asks(self, batch: Batch, replica: str) -> tuple[Ask, ...]:
        running = self.running
        return tuple([running[name].ask(replica) for name in batch.names])

    def common_asks(self, batch: Batch) -> tuple[Ask, ...] | None:
        """If nothing is known of any replica, all are asked the same."""
        asks = []
        for name in batch.names:
            if (proposal := self.running[name]).progress.replicas:
                return None
            asks.append(proposal.ask(""))
        return tuple(asks)

    def conclude(
        self, responses: list[BatchResponse], context: Context, out: list[ClientEffect]
    ) -> "Batcher":
        """Take a batch's proposals past a round. All `responses` answer the same names."""
        columns = [[(each.replica, answer) for answer in each.answers] for each in responses]
        steps: list[tuple[str, Next, Answers]] = []
        commits: dict[str, list[tuple[str, int]]] = {}
        for answers in zip(*columns, strict=True):
            name = answers[0][1].name
            step = transitions.conclude(self.running[name], answers, context)
            steps.append((name, step, answers))
            if isinstance(step, Done):
                for replica, version in step.commits:
                    commits.setdefault(replica, []).append((name, version))
        batcher, directory = self._following(steps, out), context.view.target.directory
        for id, told in commits.items():
            out.append(Send(directory[id], BatchCommit(id, tuple(told))))
        return batcher

    def _following(
        self, steps: Iterable[tuple[str, Next, Answers]], out: list[ClientEffect]
    ) -> "Batcher":
        """Put each name where it belongs, after a step of its proposal. None is in `ready` now."""
        cache, lapses, going, ended = self.cache, self.lapses, {}, []
        # A replica always has room for the first name of a batch. So those that it had no room for
        # go first, or large objects could keep them out for ever.
        deferred: list[str] = []
        has_queued = bool(self.queued)
        ready, paused = list(self.ready), list(self.paused)
        for name, step, answers in steps:
            out += step.returns
            if isinstance(step, Done):
                ended.append(name)
                # A totally ordered state is sent whole anyway, so caching it would save nothing.
                if step.cached and not self.running[name].type.lattice.totally_ordered:
                    cache = _keeping(cache, self.running[name], step, answers)
                if has_queued and name in self.queued:
                    ready.append(name)
            else:
                going[name], lapses = step.proposal, lapses + step.lapsed
                (deferred if _was_deferred(answers) else paused if step.pause else ready).append(
                    name
                )
        running = self.running.update(going, ended)
        return Batcher(cache, self.queued, running, (*deferred, *ready), tuple(paused), lapses)

    def absorb_late(self, response: BatchResponse) -> "Batcher":
        """Learn from a response that came after its round ended. Otherwise the deltas to and from
        the slowest replica would grow without bound."""
        running, cache, id = self.running, self.cache, response.replica
        for answer in response.answers:
            if answer.patch and (it := running.get(answer.name) or cache.get(answer.name)):
                answer = fetching.whole(it.fetch, it.type.lattice, answer)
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
                cost = cache_cost(answer.size)  # a watched object may only ever grow this way
                cache = cache.without(name, known.cost) if cost != known.cost else cache
                cache = cache.put(name, known._replace(progress=progress, cost=cost), cost)
        if running is self.running and cache is self.cache:
            return self
        return evolve(self, cache=cache, running=running)

    # Interruptions

    def resume(self) -> "Batcher":
        return evolve(self, ready=(*self.paused, *self.ready), paused=())

    def interrupted(
        self, names: Iterable[str], view: ClusterView, out: list[ClientEffect]
    ) -> "Batcher":
        """The round on these names, which excluded some replicas, was dropped."""
        steps = [(name, transitions.interrupted(self.running[name], view), ()) for name in names]
        return self._following(steps, out)

    def restart(
        self, dropped: Iterable[str], old: ClusterView, out: list[ClientEffect]
    ) -> "Batcher":
        """Begin every round again, since the view is no longer `old`. `dropped` are the names whose
        rounds were open."""
        names = (*dropped, *self.paused, *self.ready)
        running = filter(None, map(self.running.get, names))
        excluding = {it.name: None for it in running if it.excluded or self.is_fetching(it.name)}
        ready = tuple([name for name in names if name not in excluding])
        return evolve(self, ready=ready, paused=()).interrupted(excluding, old, out)

    def reconfigured(self, context: Context, out: list[ClientEffect]) -> "Batcher":
        """Forget all that was read under an earlier view. No round may be open."""
        running = [self.running[name] for name in self.ready if name in self.running]
        steps = [(each.name, transitions.reconfigured(each, context), ()) for each in running]
        emptied = evolve(self, ready=(), cache=Cache(context.sizes.cached_objects))
        after = emptied._following(steps, out)
        ready = [name for name in self.ready if name in after.running or name in after.queued]
        return evolve(after, ready=tuple(ready))

    def abandon(self, calls: Iterable[tuple[str, int]]) -> "Batcher":
        """Forget calls, given by name and number. A proposal still finishes what it has begun to
        write, because a counter's next change must find all of this client's earlier ones."""
        numbers: dict[str, set[int]] = {}
        for name, number in calls:
            numbers.setdefault(name, set()).add(number)
        queued, running, idle = self.queued, self.running, set[str]()
        for name, gone in numbers.items():
            if proposal := running.get(name):
                kept = tuple(w for w in proposal.waiters if w.number not in gone)
                running = running.set(name, evolve(proposal, waiters=kept))
            if line := tuple(w for w in queued.get(name, ()) if w.number not in gone):
                queued = queued.set(name, line)
            elif name in queued:
                queued = queued.delete(name)
                idle.update(() if proposal else [name])
        ready = tuple(name for name in self.ready if name not in idle) if idle else self.ready
        return evolve(self, queued=queued, running=running, ready=ready)

    # What is known of a name

    def cached(self, name: str, object_type: ObjectType) -> tuple[Progress, Origin] | None:
        return _taken(self.cache, name, object_type)[1]

    def is_fetching(self, name: str) -> bool:
        return type(self.running[name].fetch) is Fetching

    def lattice_of(self, name: str) -> EncodedLattice | None:
        known = self.running.get(name) or self.cache.get(name)
        return known.type.lattice if known else None

    def candidate_of(self, name: str) -> EncodedState:
        known = self.running.get(name) or self.cache.get(name)
        return known.progress.candidate if known else None


def _first_group(line: Waiters) -> tuple[Waiters, Waiters]:
    """The calls at the head of the line that can share a proposal, and the rest."""
    group = tuple(takewhile(lambda waiter: _go_together(line[0].call, waiter.call), line))
    return group, line[len(group) :]


def _go_together(a: ObjectCall, b: ObjectCall) -> bool:
    """A call that is to have exactly one round shares it with no other. Nor does a change that
    makes room share the fate of one that may be refused for its size."""
    is_alike = a.type.text == b.type.text and is_limited(a) == is_limited(b)
    is_alone = isinstance(a, SingleRoundCall) or isinstance(b, SingleRoundCall)
    return a is b or (is_alike and not is_alone)


def _taken(
    cache: Cache[str, Cached], name: str, object_type: ObjectType
) -> tuple[Cache[str, Cached], tuple[Progress, Origin] | None, Comparing | None]:
    if (known := cache.get(name)) is None:
        return cache, None, None
    rest = cache.without(name, known.cost)
    if known.type != object_type:
        return rest, None, None
    return rest, (known.progress, known.origin), known.fetch


def _keeping(
    cache: Cache[str, Cached], proposal: Proposal, end: Done, answers: Answers
) -> Cache[str, Cached]:
    if proposal.type.unknown or end.cached is None or end.cached[0].candidate is None:
        return cache
    cost = cache_cost(max((answer.size for _, answer in answers), default=0))
    fetch = Comparing(proposal.fetch.sketch, False) if proposal.fetch else None
    return cache.put(proposal.name, Cached(proposal.type, *end.cached, cost, fetch), cost)


def _was_deferred(answers: Answers) -> bool:
    return Outcome.DEFERRED in [answer.outcome for _, answer in answers]


def _continues(origin: Origin, answer: Answer, epoch: int) -> bool:
    """Whether a late answer is of the same generation, and nothing was erased before or since."""
    is_timely = epochs.floor(epoch) <= origin.born <= epoch and not origin.outdated
    return is_timely and answer.generation == origin.generation


def _outgoing_size(proposal: Proposal) -> int:
    """Of the delta for the replica that answered last."""
    progress = proposal.progress
    if proposal.type.lattice.totally_ordered:
        return size_in_bytes(progress.candidate)
    if progress.replicas and progress.replicas[-1].unacknowledged is None:
        return 0
    return size_in_bytes(proposal.ask(progress.replicas[-1].id if progress.replicas else "").delta)
