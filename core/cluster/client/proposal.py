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

from attrs import evolve

from rla.core.agreement import Decided, Undecided, judge_round
from rla.core.cluster.client import refusals
from rla.core.cluster.client.phases import (
    Again,
    Context,
    Converging,
    Done,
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
from rla.core.cluster.protocol.calls import Basis, ObjectCall, Reading, Waiter
from rla.core.cluster.protocol.claims import CLAIMS, Claim
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.effects import Return
from rla.core.cluster.protocol.messages import Outcome
from rla.core.encoding.lattices import EncodedState, size_in_bytes
from rla.core.errors import RlaError, UnknownLattice

_UNKNOWN, _QUERYING = Progress(), Querying()


def begin(name: str, waiters: Waiters, cached: Progress | None, context: Context) -> Again:
    """`cached` is what the last proposal on this name left, if it was of the same type."""
    object_type, progress = waiters[0].call.type, cached or _UNKNOWN
    bases = [waiter.call.basis for waiter in waiters if waiter.call.change]
    if not bases:
        return Again(Proposal(name, object_type, waiters, progress, _QUERYING))
    claim = None if cached else Claim(object_type.text, f"{context.me}.{waiters[0].number}")
    proposal = Proposal(name, object_type, waiters, progress, Preparing(claim))
    if Basis.ALL_WRITES in bases or (Basis.OWN_WRITES in bases and not cached):
        return Again(proposal)
    return _apply_changes(proposal, progress, claim, context)


def _apply_changes(
    proposal: Proposal, known: Progress, claim: Claim | None, context: Context
) -> Again:
    """Join the calls' changes into the candidate. Those that fail here were never sent."""
    name, lattice, kept, failed = proposal.name, proposal.type.lattice, [], []
    candidate, progress, limit = known.candidate, known, context.sizes.object_bytes
    delta: EncodedState = None
    for waiter in proposal.waiters:
        try:
            if change := waiter.call.change:
                own = change(candidate, context.me)
                candidate, delta = lattice.join(candidate, own), lattice.join(delta, own)
            kept.append(waiter)
        except RlaError as error:
            failed.append(Return(waiter.number, error=error))
    try:
        if not lattice.totally_ordered and size_in_bytes(lattice.dump(delta)) > limit:
            raise refusals.too_large(name)
        progress = known.add(lattice, delta)
    except RlaError as error:
        failed += failures([waiter for waiter in kept if waiter.call.change], error)
        kept = [waiter for waiter in kept if not waiter.call.change]
    phase = Updating(claim, context.view, progress.candidate)
    following = Proposal(name, proposal.type, tuple(kept), progress, phase, proposal.refusals)
    if progress.candidate is None and claim and claim.won:
        return _withdrawing(name, claim, failed + _find_nothing(following))
    return Again(following, failed)


def conclude(proposal: Proposal, answers: Answers, context: Context) -> Again | Done:
    """What follows from a round. Unless the proposal is `Refusing`, quorums of the whole view gave
    `answers`."""
    try:
        return _conclude(proposal, answers, context)
    except RlaError as error:  # a custom join failed here, or a stored value is not valid
        return give_up(proposal, error)


def _conclude(proposal: Proposal, answers: Answers, context: Context) -> Again | Done:
    lattice, progress, phase = proposal.type.lattice, proposal.progress, proposal.phase
    view = context.view
    if type(phase) is Withdrawing:
        is_deferred = any(answer.outcome is Outcome.DEFERRED for _, answer in answers)
        return Again(proposal) if is_deferred else Done(())
    if type(phase) is Refusing:
        return _refuse(proposal, view, answers)
    merged = {replica for replica, answer in answers if answer.outcome is Outcome.MERGED}
    if unanimous := len(merged) == len(answers) and _is_unanimous(proposal, answers):
        progress = Progress(lattice.load_all(answers[0][1].pieces))
    else:
        for id, answer in answers:
            if id in merged:
                progress = progress.absorb(lattice, id, answer.since, answer.version, answer.pieces)
    if len(merged) < len(answers):
        for _, answer in answers:
            if answer.outcome is Outcome.OTHER_TYPE:
                error = refusals.mismatch(proposal.name, answer.detail, proposal.type.text)
                return Done(failures(proposal.waiters, error))
        if refused := tuple(pair for pair in answers if pair[1].outcome in refusals.REFUSALS):
            proposal = evolve(proposal, refusals=proposal.refusals + refused)
            if not view.has_quorums(set(view.replicas) - proposal.refusers):
                return _refuse(proposal, view, answers)
        if not view.has_quorums(merged):
            return _settle_type(proposal, progress, answers, context)
    if type(phase) is Preparing:
        return _apply_changes(proposal, progress, None, context)
    holders = merged if unanimous else _agreed(progress, view, merged)
    return _learn(proposal, progress, answers, holders)


def _learn(
    proposal: Proposal, progress: Progress, answers: Answers, holders: set[str]
) -> Again | Done:
    phase, helps = proposal.phase, _helps_queries(proposal)
    returns = [Return(waiter.number) for waiter in proposal.waiters if _returns_early(waiter)]
    queries = tuple([waiter for waiter in proposal.waiters if not _returns_early(waiter)])
    if not (queries or helps):
        return Done(returns, progress)
    verdict = judge_round(
        progress,
        phase.lower_bound if type(phase) is Converging else None,
        stable=True,
        agreed=bool(holders),
        committed_above=partial(_committed_above, proposal, answers),
    )
    if isinstance(verdict, Undecided):
        phase = Converging(verdict.lower_bound or progress, helps)
        return Again(evolve(proposal, waiters=queries, progress=progress, phase=phase), returns)
    learnt = verdict.state
    if isinstance(verdict, Decided):
        covers = tuple([(id, answer.version) for id, answer in answers if id in holders])
    else:
        covers = tuple([(id, version) for id, version, _ in learnt.replicas])
    returns += [Return(w.number, Reading(learnt.candidate, w.began, covers)) for w in queries]
    if helps and isinstance(verdict, Decided):
        return Done(returns, progress, [(id, progress.of(id).version) for id in sorted(holders)])
    return Done(returns, progress)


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
                return _withdraw(proposal, _find_nothing(proposal))
        elif heard_quorums:
            old, claim = claim, claim.contest(piece for some in claims.values() for piece in some)
            if not claim.won:
                contesting = evolve(proposal, phase=evolve(phase, claim=claim))
                return Again(contesting, pause=claim.turn == old.turn)
    if type(phase) is Preparing and heard_quorums:
        return _apply_changes(proposal, progress, claim, context)
    return Again(evolve(proposal, progress=progress, phase=evolve(phase, claim=claim)))


def _find_nothing(proposal: Proposal) -> list[Return]:
    """Quorums have no such object, so they agree on bottom."""
    return [Return(waiter.number, Reading(None, waiter.began, ())) for waiter in proposal.waiters]


def _withdraw(proposal: Proposal, returns: list[Return]) -> Again | Done:
    """End a proposal that has created no object, and never will."""
    return _withdrawing(proposal.name, proposal.claim, returns) if proposal.claim else Done(returns)


def _withdrawing(name: str, claim: Claim, returns: list[Return]) -> Again:
    progress = Progress(claim.withdrawn().state)
    return Again(Proposal(name, CLAIMS, (), progress, Withdrawing()), returns)


def _refuse(proposal: Proposal, view: ClusterView, answers: Answers) -> Again | Done:
    """The replicas that have not refused are no quorums, so the proposal cannot succeed."""
    phase, error = proposal.phase, refusals.error(proposal.name, proposal.refusals, view)
    if not isinstance(phase, (Updating, Refusing)) or _may_have_been_taken(
        proposal, phase, view, answers
    ):
        return give_up(proposal, error)
    declined = [pair for pair in answers if pair[1].outcome is not Outcome.DEFERRED]
    proposal = evolve(proposal, refusals=tuple(dict([*proposal.refusals, *declined]).items()))
    if not proposal.refusers.issuperset(view.replicas):
        return Again(evolve(proposal, phase=Refusing(phase.claim, phase.view, phase.sent)))
    return _fail_updates(proposal, error, error, withdraw=True)


def _may_have_been_taken(
    proposal: Proposal, phase: Updating | Refusing, view: ClusterView, answers: Answers
) -> bool:
    """To refuse a greater candidate than the first, or under another view, shows nothing of what
    became of the first. And a replica that lacks an object that others have may get it, and then a
    late copy of the request."""
    if phase.view != view or phase.sent is not proposal.progress.candidate:
        return True
    exists = proposal.refusals[0][1].outcome is not Outcome.UNKNOWN_LATTICE
    taking = (Outcome.MERGED, Outcome.NOT_FOUND) if exists else (Outcome.MERGED,)
    return any(answer.outcome in taking for _, answer in answers)


def give_up(proposal: Proposal, error: RlaError) -> Again | Done:
    """End a proposal whose changes, if it has sent them, some replica may have taken."""
    if isinstance(proposal.phase, (Querying, Preparing)):
        return _withdraw(proposal, failures(proposal.waiters, error))
    # A won claim has to stand, since the object may exist somewhere.
    may_exist = proposal.claim is not None and proposal.claim.won
    return _fail_updates(proposal, refusals.unknown_outcome(error), error, withdraw=not may_exist)


def _fail_updates(
    proposal: Proposal, error: RlaError, cause: RlaError, *, withdraw: bool
) -> Again | Done:
    """Queries that merely shared the proposal get one of their own, unless they would fail too."""
    returns = failures([waiter for waiter in proposal.waiters if waiter.call.change], error)
    queries = tuple([waiter for waiter in proposal.waiters if not waiter.call.change])
    if queries and not isinstance(cause, UnknownLattice) and type(proposal.phase) is not Converging:
        return Again(Proposal(proposal.name, proposal.type, queries, _UNKNOWN, _QUERYING), returns)
    returns += failures(queries, cause)
    return _withdraw(proposal, returns) if withdraw else Done(returns)
