"""How a proposal ends without success: refused, of unknown outcome, or with a claim to withdraw."""

from rla.core.cluster.client import refusals
from rla.core.cluster.client.phases import (
    Again,
    Context,
    Converging,
    Deleting,
    Done,
    Locating,
    Phase,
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
from rla.core.cluster.protocol.calls import Reading
from rla.core.cluster.protocol.claims import CLAIMS, Claim
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.epochs import Origin
from rla.core.cluster.protocol.messages import Outcome
from rla.core.collections.copying import evolve
from rla.core.errors import LimitExceeded, RlaError, UnknownLattice
from rla.core.machine.effects import Return
from rla.core.machine.errors import also_unavailable


def find_nothing(proposal: Proposal, context: Context) -> list[Return]:
    """Quorums have no such object, so they agree on bottom."""
    origin = Origin(proposal.origin.generation, context.epoch)
    return [
        Return(w.number, Reading(None, w.began, (), origin, w.number)) for w in proposal.waiters
    ]


def withdraw(proposal: Proposal, returns: list[Return]) -> Again | Done:
    """End a proposal that has created no object, and never will."""
    return withdrawing(proposal, proposal.claim, returns) if proposal.claim else Done(returns)


def withdrawing(
    proposal: Proposal, claim: Claim, returns: list[Return], queries: Waiters = ()
) -> Again:
    progress = Progress(claim.withdrawn().state)
    origin = proposal.origin._replace(outdated=False)
    return Again(Proposal(proposal.name, CLAIMS, queries, progress, origin, Withdrawing()), returns)


def querying(proposal: Proposal, queries: Waiters, returns: list[Return]) -> Again | Done:
    """A proposal of their own, for the queries that are left of one."""
    if not queries:
        return Done(returns)
    name, origin = proposal.name, proposal.origin._replace(outdated=False)
    alone = Proposal(name, queries[0].call.type, queries, Progress(), origin, Querying())
    return Again(alone, returns)


def refuse(proposal: Proposal, view: ClusterView, answers: Answers) -> Again | Done:
    """The replicas that have not refused are no quorums, so the proposal cannot succeed."""
    phase, error = proposal.phase, refusals.error(proposal.name, proposal.refusals, view)
    phase = phase.updating if type(phase) is Refusing else phase
    if type(phase) is not Updating or _may_have_been_taken(proposal, phase, view, answers):
        return give_up(proposal, error)
    declined = [pair for pair in answers if pair[1].outcome is not Outcome.DEFERRED]
    proposal = evolve(proposal, refusals=tuple(dict([*proposal.refusals, *declined]).items()))
    if not proposal.refusers.union(phase.unasked or ()).issuperset(view.replicas):
        return Again(evolve(proposal, phase=Refusing(evolve(phase, unasked=frozenset()))))
    # A late copy of the request would be taken, once the object has shrunk.
    may_fit_later = isinstance(error, LimitExceeded) and proposal.type.lattice.overwrites
    told = also_unavailable(error) if may_fit_later else error
    return _fail_updates(proposal, told, error, release=True)


def _may_have_been_taken(
    proposal: Proposal, phase: Updating, view: ClusterView, answers: Answers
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
    if isinstance(proposal.phase, (Querying, Locating)) or _is_unsent(proposal.phase):
        return withdraw(proposal, failures(proposal.waiters, error))
    if type(proposal.phase) is Deleting:
        return Done(failures(proposal.waiters, refusals.unknown_outcome(error)))
    # A won claim has to stand, since the object may exist somewhere.
    may_exist = proposal.claim is not None and proposal.claim.won
    return _fail_updates(proposal, refusals.unknown_outcome(error), error, release=not may_exist)


def _is_unsent(phase: Phase) -> bool:
    return type(phase) is Preparing and not phase.overlapped


def _fail_updates(
    proposal: Proposal, error: RlaError, cause: RlaError, *, release: bool
) -> Again | Done:
    """Queries that merely shared the proposal get one of their own, unless they would fail too."""
    returns = failures([waiter for waiter in proposal.waiters if waiter.call.change], error)
    queries = tuple([waiter for waiter in proposal.waiters if not waiter.call.change])
    if isinstance(cause, UnknownLattice) or type(proposal.phase) is Converging:
        returns, queries = returns + failures(queries, cause), ()
    if release and proposal.claim:
        return withdrawing(proposal, proposal.claim, returns, queries)
    return querying(proposal, queries, returns)
