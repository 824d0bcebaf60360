"""Why replicas can refuse a call on an object, and the error for each reason."""

from typing import TypeAlias

from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.messages import Answer, Outcome
from rla.core.cluster.protocol.object_type import ObjectType, label_of
from rla.core.encoding import limits
from rla.core.errors import LawViolation, LimitExceeded, RlaError, TypeMismatch, UnknownLattice

Answers: TypeAlias = tuple[tuple[str, Answer], ...]  # each with the replica that gave it


def noted(name: str, wanted: ObjectType, old: Answers, new: Answers, view: ClusterView) -> Answers:
    """All refusals so far. Raises once the other replicas can no longer make up quorums."""
    refusals = dict(old)
    for replica, answer in new:
        if answer.outcome is Outcome.OTHER_TYPE:
            raise mismatch(name, answer.detail, wanted.text)
        if answer.outcome > Outcome.OTHER_TYPE:
            refusals[replica] = answer
    if refusals and not view.has_quorums(set(view.replicas).difference(refusals)):
        raise error(name, tuple(refusals.items()), view)
    return tuple(refusals.items())


def mismatch(name: str, actual: str, wanted: str) -> TypeMismatch:
    if label_of(actual) != label_of(wanted):
        actual, wanted = label_of(actual), label_of(wanted)
    actual, wanted = (("an " if text[:1] in "AEIOU" else "a ") + text for text in (actual, wanted))
    return TypeMismatch(f"{name!r} is {actual}, not {wanted}: use that type, or another name")


def too_large(name: str) -> LimitExceeded:
    return LimitExceeded(
        f"{name!r} would take more than {limits.OBJECT_BYTES // limits.MIB} MiB: "
        "spread its contents over several names"
    )


def error(name: str, refusals: Answers, view: ClusterView) -> RlaError:
    answer = refusals[0][1]
    who = ", ".join(sorted(view.target.directory[replica] for replica, _ in refusals))
    if answer.outcome is Outcome.TOO_LARGE:
        return too_large(name)
    if answer.outcome is Outcome.JOIN_FAILED:
        return LawViolation(f"{name!r} was refused by {who}: {answer.detail}")
    return UnknownLattice(
        f"{name!r} uses the lattice {answer.detail!r}, which is not registered at {who}: "
        "start the replicas with it"
    )
