"""What a round found out about one name. Each round's answers are classified once, here."""

import enum
from typing import Final, NamedTuple

from rla.core.cluster.client.proposal.phases import Answers, Context, Deleting, Proposal
from rla.core.cluster.protocol import epochs
from rla.core.cluster.protocol.messages import MERGED, Outcome

_REFUSALS: Final = frozenset(
    [Outcome.UNKNOWN_LATTICE, Outcome.TOO_LARGE, Outcome.JOIN_FAILED, Outcome.NOT_UPGRADED]
)


class Finding(enum.Enum):
    """A round's finding is the first of these that applies."""

    EPOCHS_APART = enum.auto()  # so one answer may hold what another replica has since erased
    STALE = enum.auto()  # a replica found the candidate too old to take
    DELETED = enum.auto()  # a replica has the name at a later generation
    OTHER_TYPE = enum.auto()  # a replica has an object of another type under the name
    REFUSED = enum.auto()  # so many replicas have refused, by now, that the rest are no quorums
    MERGED = enum.auto()  # quorums merged what was sent
    TOO_FEW = enum.auto()  # some had no such object yet, had no room to answer, or refused


class Found(NamedTuple):
    """A round's answers on one name, with what they amount to."""

    finding: Finding
    answers: Answers
    merged: set[str]  # the replicas that merged what was sent
    refusals: Answers = ()  # those of `answers` that refuse

    def has(self, outcome: Outcome) -> bool:
        return any(answer.outcome is outcome for _, answer in self.answers)


def classify(proposal: Proposal, answers: Answers, context: Context) -> Found:
    """`answers` are from quorums, or from all the replicas that the proposal does not exclude."""
    merged = {replica for replica, answer in answers if answer.outcome is MERGED}
    if context.born < epochs.floor(context.epoch):
        return Found(Finding.EPOCHS_APART, answers, merged)
    if len(merged) == len(answers):
        return Found(Finding.MERGED, answers, merged)
    outcomes, view = {answer.outcome for _, answer in answers}, context.view
    if Outcome.STALE in outcomes:
        return Found(Finding.STALE, answers, merged)
    if isinstance(proposal.phase, Deleting):  # a later deletion does the work of this one
        merged |= {replica for replica, answer in answers if answer.outcome is Outcome.SUPERSEDED}
    elif Outcome.SUPERSEDED in outcomes:
        return Found(Finding.DELETED, answers, merged)
    if Outcome.OTHER_TYPE in outcomes:
        return Found(Finding.OTHER_TYPE, answers, merged)
    refusals = tuple([pair for pair in answers if pair[1].outcome in _REFUSALS])
    refusers = {replica for replica, _ in (*proposal.refusals, *refusals)}
    if refusers and not view.has_quorums(set(view.replicas) - refusers):
        return Found(Finding.REFUSED, answers, merged, refusals)
    finding = Finding.MERGED if view.has_quorums(merged) else Finding.TOO_FEW
    return Found(finding, answers, merged, refusals)
