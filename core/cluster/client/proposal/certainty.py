"""What can have become of a change that was sent, and that no quorums acknowledged.

A change that even one replica took will spread. So a caller may be told that it had no effect, or a
compare-and-set may be repeated, only on the evidence that these predicates ask for.
"""

from collections.abc import Iterable

from rla.core.cluster.client.proposal.phases import Answers, Proposal, Updating
from rla.core.cluster.protocol.calls import (
    Basis,
    ChangingCall,
    ConditionalUpdate,
    ObjectCall,
    UpdateOnce,
    basis_of,
    origin_of,
)
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.messages import NEVER_HAD, Answer, Outcome


def is_blind(call: ObjectCall) -> bool:
    """Whether the call's change, if any, depends on no state. Only such a change may be sent again
    as it is after a deletion. Any other would bring part of the old state back."""
    return basis_of(call) is Basis.NOTHING and origin_of(call) is None


def had_no_effect(
    proposal: Proposal,
    updating: Updating,
    answers: Answers,
    view: ClusterView,
    trusted: Iterable[str] = (),
) -> bool:
    """After a deletion: whether quorums left the old generation without ever having the change.
    Then no query saw it, and none will. `trusted` are replicas to count as if they had said so.

    That holds only under the view in which the change was first sent. The quorums of a later view
    need not meet those that took it, since a transfer moves the tombstone and not the change.
    """
    lacking = {id for id, answer in answers if _never_had(proposal, updating, id, answer)}
    return updating.view == view and view.has_quorums(lacking.union(trusted))


def _never_had(proposal: Proposal, updating: Updating, replica: str, answer: Answer) -> bool:
    if answer.outcome is not Outcome.SUPERSEDED:
        return False
    lattice, call = proposal.type.lattice, proposal.waiters[0].call if proposal.waiters else None
    if isinstance(call, ConditionalUpdate) and call.shows_in:
        last = lattice.load_all(answer.pieces)
        return not call.shows_in(last) if answer.pieces else answer.detail == NEVER_HAD
    # If the ask had more than the changes, the replica may have lacked only the rest.
    rest = lattice.difference(proposal.progress.of(replica).unacknowledged, updating.delta)
    return answer.detail == NEVER_HAD and rest is None


def may_have_been_taken(
    proposal: Proposal, updating: Updating, answers: Answers, view: ClusterView
) -> bool:
    """After refusals: whether some replica has taken the change, or may yet.

    The refusals count only if they are of the very request that was first sent. If the candidate
    has grown since, or the view has changed, a replica may have taken that first request. And a
    replica that lacks an object that others have may get the object, and then a late copy of it.
    """
    if updating.view != view or updating.sent is not proposal.progress.candidate:
        return True
    exists = proposal.refusals[0][1].outcome is not Outcome.UNKNOWN_LATTICE
    taking = (Outcome.MERGED, Outcome.NOT_FOUND) if exists else (Outcome.MERGED,)
    return any(answer.outcome in taking for _, answer in answers)


def only_bids(proposal: Proposal) -> bool:
    """Whether its changes are only promises of ballots, which no user sees if they are taken."""
    changing = [it.call for it in proposal.waiters if isinstance(it.call, ChangingCall)]
    return bool(changing) and all(isinstance(call, UpdateOnce) for call in changing)


def has_orphans(proposal: Proposal) -> bool:
    """Whether the proposal has sent changes of calls that have since been cancelled."""
    remaining = sum(isinstance(waiter.call, ChangingCall) for waiter in proposal.waiters)
    return isinstance(proposal.phase, Updating) and proposal.phase.changes > remaining
