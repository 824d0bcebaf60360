"""One `propose` on one name, on behalf of a batch of calls.

`agreement.judge_round` decides what follows each round, as it does for one lattice. Every round
that ends here was stable (see messages.py). A proposal never commits a configuration, since it has
not moved the other names. These predicates relax the paper's rule; docs/protocol.md says why each
is safe:

    _agreed             line 12: quorums hold the candidate, although it was not what was sent
    _is_unanimous       line 12, for a register, with no account of what each replica has
    _written_back       line 15: a register's lower bound is itself fit to return
    _returns_early      an update returns after one round, and its proposal goes on without it
    _helps_queries      line 13: only a proposal that could starve a query sends a commit
"""

from functools import partial

from rla.core.agreement import Decided, Undecided, judge_round
from rla.core.cluster.client import endings, generations, refusals
from rla.core.cluster.client.phases import (
    Again,
    Context,
    Converging,
    Deleting,
    Done,
    Inquiring,
    Locating,
    Preparing,
    Proposal,
    Querying,
    Refusing,
    Updating,
    Waiters,
    Withdrawing,
    failures,
)
from rla.core.cluster.client.progress import Progress
from rla.core.cluster.client.refusals import Answers
from rla.core.cluster.protocol import epochs
from rla.core.cluster.protocol.calls import Basis, ObjectCall, Reading
from rla.core.cluster.protocol.claims import Claim
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.epochs import DELETED, Origin
from rla.core.cluster.protocol.messages import Outcome
from rla.core.collections.copying import evolve
from rla.core.errors import RlaError
from rla.core.lattices.encoded import EncodedState, size_in_bytes
from rla.core.machine.calls import Waiter
from rla.core.machine.effects import Return

_UNKNOWN, _QUERYING = Progress(), Querying()
_ORDINARY = Querying, Updating, Preparing, Converging


def begin(
    name: str, waiters: Waiters, cached: tuple[Progress, Origin] | None, context: Context
) -> Again:
    """`cached` is what the last proposal on this name left, if it was of the same type."""
    object_type, epoch = waiters[0].call.type, context.epoch
    progress, origin = cached or (_UNKNOWN, Origin(0, epoch))
    # One epoch early, so that the floor does not overtake an update on its way.
    if cached and (origin.born < epoch or context.is_out_of_touch):
        origin, cached = Origin(origin.generation, epoch, outdated=True), None
    changes = [waiter.call for waiter in waiters if waiter.call.change]
    if not changes:
        phase = Locating() if object_type is DELETED else _QUERYING
        return Again(Proposal(name, object_type, waiters, progress, origin, phase))
    for based_on in [call.origin for call in changes if call.origin]:
        if epochs.current(based_on.generation, epoch) > epochs.current(origin.generation, epoch):
            progress, origin, cached = _UNKNOWN, Origin(based_on.generation, epoch), None
    claim = None if cached else Claim(object_type.text, f"{context.me}.{waiters[0].number}")
    proposal = Proposal(name, object_type, waiters, progress, origin, Preparing(claim))
    bases = [call.basis for call in changes]
    if Basis.ALL_WRITES in bases or (Basis.OWN_WRITES in bases and not cached):
        return Again(proposal)
    return _apply_changes(proposal, progress, origin, claim, context)


def _apply_changes(
    proposal: Proposal, known: Progress, origin: Origin, claim: Claim | None, context: Context
) -> Again:
    """Join the calls' changes into the candidate. Those that end here were not sent."""
    name, lattice, kept, ended = proposal.name, proposal.type.lattice, [], []
    candidate, progress, limit, changes = known.candidate, known, context.sizes.object_bytes, 0
    delta: EncodedState = None
    for waiter in proposal.waiters:
        call = waiter.call
        if call.origin and (early := generations.overtaken(waiter, call.origin, origin, context)):
            ended += early
            continue
        try:
            if call.change:
                own, changes = call.change(candidate, context.me), changes + 1
                candidate, delta = lattice.join(candidate, own), lattice.join(delta, own)
            kept.append(waiter)
        except RlaError as error:
            ended += failures([waiter], error)
        if call.origin and call.origin.born < origin.born:
            origin = origin._replace(born=call.origin.born)
    try:
        is_limited = not lattice.totally_ordered and any(w.call.limited for w in kept)
        if is_limited and size_in_bytes(lattice.dump(delta)) > limit:
            raise refusals.too_large(name)
        progress = known.add(lattice, delta)
    except RlaError as error:
        ended += failures([waiter for waiter in kept if waiter.call.change], error)
        kept, delta, changes = [waiter for waiter in kept if not waiter.call.change], None, 0
    phase = Updating(claim, context.view, progress.candidate, delta, changes)
    updating = Proposal(name, proposal.type, (*kept,), progress, origin, phase, proposal.refusals)
    if progress.candidate is None and claim and claim.won:
        return endings.withdrawing(updating, claim, ended + endings.find_nothing(updating, context))
    return Again(updating, ended)


def conclude(proposal: Proposal, answers: Answers, context: Context) -> Again | Done:
    """What follows from a round. Unless the proposal is `Refusing` or `Inquiring`, quorums of the
    whole view gave `answers`."""
    if type(proposal.phase) is Inquiring:
        return generations.inquired(proposal, proposal.phase.updating, answers, context)
    if context.born < epochs.floor(context.epoch):
        return Again(_sparing(proposal, ()))  # one answer may hold what another has since erased
    try:
        merged = {replica for replica, answer in answers if answer.outcome is Outcome.MERGED}
        if len(merged) < len(answers) or not isinstance(proposal.phase, _ORDINARY):
            return _conclude_rare(proposal, merged, answers, context)
        return _conclude_merged(proposal, merged, answers, context)
    except RlaError as error:  # a custom join failed here, or a stored value is not valid
        return endings.give_up(proposal, error)


def _conclude_rare(
    proposal: Proposal, merged: set[str], answers: Answers, context: Context
) -> Again | Done:
    """Some replica did not simply merge what was sent, or this is no query or update."""
    proposal = _sparing(proposal, context.spare)
    phase, view, outcomes = proposal.phase, context.view, {answer.outcome for _, answer in answers}
    if type(phase) is Withdrawing:
        again = evolve(proposal, origin=Origin(proposal.origin.generation, context.epoch))
        is_done = outcomes.isdisjoint([Outcome.DEFERRED, Outcome.STALE])
        return endings.querying(again, again.waiters, []) if is_done else Again(again)
    if Outcome.STALE in outcomes:
        return generations.outlived(proposal, context)
    if Outcome.SUPERSEDED in outcomes and type(phase) is not Deleting:
        return generations.superseded(proposal, answers, context)
    if type(phase) is Refusing:
        return endings.refuse(proposal, view, answers)
    for _, answer in answers:
        if answer.outcome is Outcome.OTHER_TYPE:
            error = refusals.mismatch(proposal.name, answer.detail, proposal.type.text)
            return Done(failures(proposal.waiters, error))
    if refused := tuple(pair for pair in answers if pair[1].outcome in refusals.REFUSALS):
        proposal = evolve(proposal, refusals=proposal.refusals + refused)
        if not view.has_quorums(set(view.replicas) - proposal.refusers):
            return endings.refuse(proposal, view, answers)
        proposal = _sparing(proposal, ())  # the next round asks all the others
    if isinstance(phase, (Locating, Deleting)):
        if refused or Outcome.DEFERRED in outcomes:
            return Again(proposal)
        return generations.delete(proposal, answers, context)
    if view.has_quorums(merged):
        return _conclude_merged(proposal, merged, answers, context)
    if proposal.origin.outdated and Outcome.DEFERRED in outcomes:
        return Again(proposal)
    return _settle_type(*_absorb(proposal, merged, answers, context), answers, context)


def _sparing(proposal: Proposal, spare: tuple[str, ...]) -> Proposal:
    if type(phase := proposal.phase) is not Updating:
        return proposal
    unasked = frozenset(spare) if phase.unasked is None else phase.unasked.intersection(spare)
    return evolve(proposal, phase=evolve(phase, unasked=unasked))


def _absorb(
    proposal: Proposal, merged: set[str], answers: Answers, context: Context
) -> tuple[Proposal, Progress]:
    if proposal.origin.outdated:
        proposal = generations.validated(proposal, answers, context)
    lattice, progress = proposal.type.lattice, proposal.progress
    for id, answer in answers:
        if id in merged:
            progress = progress.absorb(lattice, id, answer.since, answer.version, answer.pieces)
    return proposal, progress


def _conclude_merged(
    proposal: Proposal, merged: set[str], answers: Answers, context: Context
) -> Again | Done:
    """Quorums merged what was sent, so what is now known is born of this round."""
    if len(merged) == len(answers) and _is_unanimous(proposal, answers):
        progress, holders = Progress(proposal.type.lattice.load_all(answers[0][1].pieces)), merged
    else:
        proposal, progress = _absorb(proposal, merged, answers, context)
        holders = _agreed(progress, context.view, merged)
    origin = Origin(proposal.origin.generation, context.born)
    if type(proposal.phase) is Preparing:
        return _apply_changes(proposal, progress, origin, None, context)
    return _learn(proposal, progress, origin, answers, holders, context)


def _learn(
    proposal: Proposal,
    progress: Progress,
    origin: Origin,
    answers: Answers,
    holders: set[str],
    context: Context,
) -> Again | Done:
    phase, helps = proposal.phase, _helps_queries(proposal)
    read_at = origin if context.born == context.epoch else Origin(origin.generation, context.epoch)
    returns, queries = [], []
    for w in proposal.waiters:
        if w.call.once:
            found = _found(w, progress, read_at, answers, bool(holders))
            return Done([Return(w.number, found)], (progress, origin))
        if _returns_early(w):
            returns.append(Return(w.number))
        else:
            queries.append(w)
    if not (queries or helps):
        return Done(returns, (progress, origin))
    verdict = judge_round(
        progress,
        phase.lower_bound if type(phase) is Converging else None,
        stable=True,
        agreed=bool(holders),
        committed_above=partial(_committed_above, proposal, answers),
    )
    if isinstance(verdict, Undecided):
        phase = Converging(verdict.lower_bound or progress, helps)
        if verdict.lower_bound is not progress:  # the bound is still of the round that set it
            origin = proposal.origin
        rest = evolve(proposal, waiters=(*queries,), progress=progress, origin=origin, phase=phase)
        return Again(rest, returns)
    learnt = verdict.state
    if isinstance(verdict, Decided):
        covers = tuple([(id, answer.version) for id, answer in answers if id in holders])
    else:
        covers = tuple([(id, version) for id, version, _ in learnt.replicas])
    room = context.sizes.object_bytes - max([answer.size for _, answer in answers])
    for w in queries:
        reading = Reading(learnt.candidate, w.began, covers, read_at, w.number, True, 0.0, room)
        returns.append(Return(w.number, reading))
    if helps and isinstance(verdict, Decided):
        commits = [(id, progress.of(id).version) for id in sorted(holders)]
        return Done(returns, (progress, origin), commits)
    return Done(returns, (progress, origin))


def _found(
    waiter: Waiter[ObjectCall], progress: Progress, origin: Origin, answers: Answers, agreed: bool
) -> Reading:
    merged = [(id, answer) for id, answer in answers if answer.outcome is Outcome.MERGED]
    covers = tuple([(id, answer.version) for id, answer in merged])
    ages = [answer.age for id, answer in merged if progress.matches_at(id, answer.version)]
    age = max(ages, default=0.0)
    return Reading(progress.candidate, waiter.began, covers, origin, waiter.number, agreed, age)


def _returns_early(waiter: Waiter[ObjectCall]) -> bool:
    """An update's result does not depend on the state, so a quorum's acknowledgement is enough."""
    return not waiter.call.query


def _agreed(progress: Progress, view: ClusterView, merged: set[str]) -> set[str]:
    """The replicas that hold exactly the candidate, if they are quorums.

    The paper also asks that the candidate be what was sent. It need not be: any other learnt state
    was held by one of these replicas too, earlier or later, so the two are ordered.
    """
    holders = {replica for replica in merged if progress.matches(replica)}
    return holders if holders == merged or view.has_quorums(holders) else set()


def _is_unanimous(proposal: Proposal, answers: Answers) -> bool:
    """Whether all answered with the same whole state of a register: the usual case of `_agreed`."""
    if not proposal.type.lattice.ascending or proposal.progress.replicas:
        return False
    return [answer.pieces for _, answer in answers].count(answers[0][1].pieces) == len(answers)


def _committed_above(proposal: Proposal, answers: Answers, bound: Progress) -> Progress | None:
    if type(proposal.phase) is not Converging:
        return None  # the bound is from this very round, whose requests did not carry it
    return bound if _written_back(proposal) else _adopted(proposal, answers, bound)


def _written_back(proposal: Proposal) -> bool:
    """Whether the lower bound may be returned once quorums have it, as a register's may.

    A total order is not enough for this. In a max-register, the first round can miss a write of 5
    and find a later write of 3, which the object never held.
    """
    return proposal.type.lattice.ascending


def _adopted(proposal: Proposal, answers: Answers, bound: Progress) -> Progress | None:
    """A state that another client committed, if it includes the lower bound."""
    for id, answer in answers:
        if answer.help:
            committed = bound.absorb(proposal.type.lattice, id, bound.of(id).version, *answer.help)
            if committed.matches(id):
                return committed
    return None


def _helps_queries(proposal: Proposal) -> bool:
    """Only updates can starve a query, and only a query that `_written_back` does not end."""
    phase, object_type = proposal.phase, proposal.type
    if type(phase) is Updating:
        return not (object_type.lattice.ascending or object_type.unknown)
    return type(phase) is Converging and phase.helps


def _settle_type(
    proposal: Proposal, progress: Progress, answers: Answers, context: Context
) -> Again | Done:
    """Too few replicas merged what was sent. Usually that is because the object is new."""
    claims = {id: answer.pieces for id, answer in answers if answer.outcome is Outcome.NOT_FOUND}
    exists = {id for id, answer in answers if answer.outcome is Outcome.MERGED}
    phase, claim = proposal.phase, proposal.claim
    if not isinstance(phase, (Preparing, Updating)):
        return Again(evolve(proposal, progress=progress))
    heard_quorums = context.view.has_quorums(exists.union(claims))
    if claim and not claim.won:
        if exists:
            claim = None
        elif not any(waiter.call.change for waiter in proposal.waiters):
            if heard_quorums or not proposal.waiters:
                return endings.withdraw(proposal, endings.find_nothing(proposal, context))
        elif heard_quorums:
            old, claim = claim, claim.contest(piece for some in claims.values() for piece in some)
            if not claim.won:
                contesting = evolve(proposal, phase=evolve(phase, claim=claim))
                if type(phase) is Preparing:  # it knows nothing, so it cannot grow old
                    origin = Origin(proposal.origin.generation, context.born)
                    contesting = evolve(contesting, origin=origin)
                return Again(contesting, pause=claim.turn == old.turn)
    if type(phase) is Preparing and heard_quorums:
        origin = Origin(proposal.origin.generation, context.born)
        return _apply_changes(proposal, progress, origin, claim, context)
    return Again(evolve(proposal, progress=progress, phase=evolve(phase, claim=claim)))
