"""Why replicas can refuse a call on an object, and the error for each reason.

A refusal means that nothing happened. So an update is refused only once every replica that was
asked has said that it did not take it. If one took it, or is silent, the outcome is unknown.
"""

import re
from typing import TypeAlias

from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.messages import Answer, Outcome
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

Answers: TypeAlias = tuple[tuple[str, Answer], ...]  # each with the replica that gave it

REFUSALS = frozenset(
    [Outcome.UNKNOWN_LATTICE, Outcome.TOO_LARGE, Outcome.JOIN_FAILED, Outcome.NOT_UPGRADED]
)

_REGISTER_OF_CLASS = re.compile(r"Register\[(\S*(?:record\[|class\[|[A-Z])\S*)\]")


def mismatch(name: str, actual: str, wanted: str) -> TypeMismatch:
    if label_of(actual) != label_of(wanted):
        actual, wanted = label_of(actual), label_of(wanted)
    advice = _how_to_evolve(actual, wanted) or "use that type, or another name"
    return TypeMismatch(f"{name!r} is {with_article(actual)}, not {with_article(wanted)}: {advice}")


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
        f"{name!r} would take more than {limits.OBJECT_BYTES // limits.MIB} MiB: "
        "spread its contents over several names"
    )


def error(name: str, refusals: Answers, view: ClusterView) -> RlaError:
    """For the first of `refusals`."""
    answer, directory = refusals[0][1], view.target.directory
    who = ", ".join(sorted(directory[id] for id, it in refusals if it.outcome is answer.outcome))
    if answer.outcome is Outcome.TOO_LARGE:
        return too_large(name)
    if answer.outcome is Outcome.NOT_UPGRADED:
        return MembershipError(
            f"maps and deletion need every member to run this release: upgrade {answer.detail}"
        )
    if answer.outcome is Outcome.JOIN_FAILED:
        return LawViolation(f"{name!r} was refused by {who}: {answer.detail}")
    return UnknownLattice(
        f"{name!r} uses the lattice {answer.detail!r}, which is not registered at {who}: "
        "start the replicas with it"
    )


def unknown_outcome(cause: RlaError) -> Unavailable:
    return Unavailable(
        "the outcome is unknown, since not every replica refused the update, and it may still "
        f"take effect. The cause: {cause}"
    )


def outlived(name: str) -> Unavailable:
    return Unavailable(
        f"the update of {name!r} was held up for so long that the name may have been deleted "
        "meanwhile, so it was not sent again. It may still take effect."
    )
