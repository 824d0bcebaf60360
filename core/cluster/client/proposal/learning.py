"""When a proposal may return a state: lines 10 to 15 of the paper's `propose`.

`agreement.judge_round` is those lines, and decides here as it does for one lattice. Four predicates
relax the paper's rule. docs/protocol.md says why each is safe.

    _agreed         line 12: quorums hold the candidate, although it is not what was sent
    _is_unanimous   line 12, for a register, with no account of what each replica has
    _written_back   line 15: a register's lower bound is itself fit to return
    helps_queries   line 13: only a proposal that could starve a query commits a state
"""

from functools import partial

from rla.core.agreement import Adopted, Decided, Undecided, judge_round
from rla.core.cluster.client.proposal.findings import Found
from rla.core.cluster.client.proposal.phases import Answers, Context, Converging, Proposal, Updating
from rla.core.cluster.client.proposal.progress import Progress
from rla.core.cluster.protocol import epochs
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.messages import Outcome


def absorb(proposal: Proposal, found: Found, context: Context) -> Progress:
    """The candidate, joined with the answers of the replicas that merged what was sent."""
    lattice, progress = proposal.type.lattice, proposal.progress
    if proposal.origin.outdated:
        progress = _validated(proposal, found.answers, context)
    for id, answer in found.answers:
        if id in found.merged:
            progress = progress.absorb(lattice, id, answer.since, answer.version, answer.pieces)
    return progress


def _validated(proposal: Proposal, answers: Answers, context: Context) -> Progress:
    """What may be kept of a candidate from an earlier epoch, which may hold what has been deleted
    and erased since.

    A replica answers with a delta only if it has erased nothing since the version that we have
    from it. At that version it had every tombstone that is now void, so the candidate has them too,
    and is good. If no replica does so, all is dropped but the proposal's own changes.
    """
    progress, lattice, phase = proposal.progress, proposal.type.lattice, proposal.phase
    if not any(answer.outcome is Outcome.MERGED and answer.since for _, answer in answers):
        return Progress(phase.delta if isinstance(phase, Updating) else None)
    if lattice.deletes_keys:
        return progress.without_tombstones(lattice, epochs.horizon(context.epoch))
    return progress


def agreement(proposal: Proposal, found: Found, context: Context) -> tuple[Progress, set[str]]:
    """After quorums merged what was sent: the new candidate, and the replicas that hold exactly
    that if they are quorums."""
    answers, merged = found.answers, found.merged
    if len(merged) == len(answers) and _is_unanimous(proposal, answers):
        return Progress(proposal.type.lattice.load_all(answers[0][1].pieces)), merged
    progress = absorb(proposal, found, context)
    return progress, _agreed(progress, context.view, merged)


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


def judge(
    proposal: Proposal, candidate: Progress, answers: Answers, *, agreed: bool
) -> Decided[Progress] | Adopted[Progress] | Undecided[Progress]:
    phase = proposal.phase
    return judge_round(
        candidate,
        phase.lower_bound if isinstance(phase, Converging) else None,
        stable=True,
        agreed=agreed,
        committed_above=partial(_committed_above, proposal, answers),
    )


def _committed_above(proposal: Proposal, answers: Answers, bound: Progress) -> Progress | None:
    if not isinstance(proposal.phase, Converging):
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


def helps_queries(proposal: Proposal) -> bool:
    """Only updates can starve a query, and only a query that `_written_back` does not end. An
    update that commits the state which it was based on has done its part."""
    phase, object_type = proposal.phase, proposal.type
    if isinstance(phase, Updating):
        return phase.commits is None and not (object_type.lattice.ascending or object_type.unknown)
    return isinstance(phase, Converging) and phase.helps
