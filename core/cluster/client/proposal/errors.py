"""The errors with which a proposal ends its calls."""

import re
from collections.abc import Iterable

from rla.core.cluster.client.proposal.phases import Answers, Proposal
from rla.core.cluster.protocol.calls import ObjectCall
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.keys import shown
from rla.core.cluster.protocol.messages import Outcome
from rla.core.cluster.protocol.object_type import label_of
from rla.core.codec import limits
from rla.core.errors import (
    LawViolation,
    LimitExceeded,
    MembershipError,
    RlaError,
    TypeMismatch,
    Unavailable,
    UnknownLattice,
)
from rla.core.machine.calls import Waiter
from rla.core.machine.effects import Return
from rla.core.machine.errors import also_unavailable, uncertain

_REGISTER_OF_CLASS = re.compile(r"Register\[(\S*(?:record\[|class\[|[A-Z])\S*)\]")


def failures(
    proposal: Proposal, waiters: Iterable[Waiter[ObjectCall]], error: RlaError
) -> list[Return]:
    """Each call gets an exception of its own, since each is raised in another task."""
    returns = []
    for waiter in waiters:
        told = also_unavailable(error) if waiter.number in proposal.in_doubt else error
        own = type(told)(*told.args)
        own.__cause__ = error.__cause__
        returns.append(Return(waiter.number, error=own))
    return returns


def obstacle(proposal: Proposal, view: ClusterView) -> str | None:
    """What holds a proposal up, other than silent replicas."""
    if proposal.refusals:
        return str(refused(proposal.name, proposal.refusals, view))
    return proposal.claim.obstacle() if proposal.claim else None


def mismatch(name: str, actual: str, wanted: str) -> TypeMismatch:
    if label_of(actual) != label_of(wanted):
        actual, wanted = label_of(actual), label_of(wanted)
    advice = _how_to_evolve(actual, wanted) or "use that type, or another name"
    return TypeMismatch(
        f"{shown(name)!r} is {with_article(actual)}, not {with_article(wanted)}: {advice}"
    )


def with_article(label: str) -> str:
    return f"{'an' if label[:1] in 'AEIOU' else 'a'} {label}"


def _how_to_evolve(actual: str, wanted: str) -> str | None:
    """For two registers of classes, of which at least one is tied to its fields."""
    stored = _REGISTER_OF_CLASS.fullmatch(actual)
    if stored and _REGISTER_OF_CLASS.fullmatch(wanted) and "record[" in actual + wanted:
        return f'if the class gained or lost fields, pass was="{stored[1]}" to Register'
    return None


def too_large(name: str) -> LimitExceeded:
    return LimitExceeded(
        f"{shown(name)!r} would take more than {limits.OBJECT_BYTES // limits.MIB} MiB: "
        "spread its contents over several names"
    )


def refused(name: str, refusals: Answers, view: ClusterView) -> RlaError:
    """For the first of `refusals`."""
    answer, directory = refusals[0][1], view.target.directory
    who = ", ".join(sorted(directory[id] for id, it in refusals if it.outcome is answer.outcome))
    if answer.outcome is Outcome.TOO_LARGE:
        return too_large(name)
    if answer.outcome is Outcome.NOT_UPGRADED:
        return MembershipError(
            f"this call on {shown(name)!r} needs every member to run this release: "
            f"upgrade {answer.detail}"
        )
    if answer.outcome is Outcome.JOIN_FAILED:
        return LawViolation(f"{shown(name)!r} was refused by {who}: {answer.detail}")
    return UnknownLattice(
        f"{shown(name)!r} uses the lattice {answer.detail!r}, which is not registered at {who}: "
        "start the replicas with it"
    )


def unknown_outcome(cause: RlaError) -> RlaError:
    """Always an Unavailable. A fault in a custom lattice keeps its class too, since programs catch
    that. A full object does not: programs take its LimitExceeded to mean that nothing happened."""
    message = (
        "the outcome is unknown, since not every replica refused the update, and it may still "
        f"take effect. The cause: {cause}"
    )
    keeps_class = isinstance(cause, LawViolation | UnknownLattice)
    error = uncertain(type(cause), message) if keeps_class else Unavailable(message)
    error.__cause__ = cause.__cause__
    return error


def outlived(name: str) -> Unavailable:
    return Unavailable(
        f"the update of {shown(name)!r} was not sent again, since the name may have been deleted "
        "meanwhile: it was held up for long, or members changed. It may still take effect."
    )
