"""One `propose` on one name, on behalf of a batch of calls.

This is the loop of `rla.core.agreement` once rounds are known to be stable (see messages.py), so
that lines 11 to 15 remain. It never commits a configuration, as it has not moved the other names.

    here                          in the paper
    mirror.candidate              obj
    lower_bound                   learnLB
    _agreed                       line 12
    _adopted                      line 15

Updates return after the first round. The proposal goes on until it has learnt a state all the
same, because that is what lets contended queries finish.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from attrs import evolve, frozen

from rla.core.cluster.client.progress import Progress
from rla.core.cluster.protocol.calls import Basis, Waiter
from rla.core.cluster.protocol.claims import Claim
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.effects import Return
from rla.core.cluster.protocol.messages import Answer, Ask, Outcome
from rla.core.cluster.protocol.object_type import ObjectType, label_of
from rla.core.encoding import limits
from rla.core.errors import LawViolation, LimitExceeded, RlaError, TypeMismatch, UnknownLattice

Answers: TypeAlias = Sequence[tuple[str, Answer]]


@frozen
class Proposal:
    name: str
    kind: ObjectType
    waiters: tuple[Waiter, ...]
    mirror: Progress
    claim: Claim | None = None  # while it is not known that the name is of this kind
    preparing: bool = False  # the changes wait for a round that gives them their basis
    wrote: bool = False
    lower_bound: Progress | None = None
    refusals: tuple[tuple[str, Answer], ...] = ()

    def ask(self, replica: str) -> Ask:
        shape, bound = self.kind.shape, self.lower_bound
        _, since, unacknowledged = self.mirror.link(replica)
        help_since = bound.link(replica).version if bound and not shape.ascending else None
        claim = (self.claim.claimant, self.claim.turn) if self.claim else None
        return Ask(self.name, self.kind.text, since, shape.dump(unacknowledged), claim, help_since)

    @property
    def refusers(self) -> frozenset[str]:
        return frozenset([replica for replica, _ in self.refusals])

    def obstacle(self, view: ClusterView) -> str | None:
        if self.refusals:
            return str(_refusal(self, view))
        return self.claim.obstacle() if self.claim else None


class Again(NamedTuple):
    """The proposal needs another round."""

    proposal: Proposal
    returns: Sequence[Return] = ()
    pause: bool = False


class Done(NamedTuple):
    returns: Sequence[Return]
    mirror: Progress | None = None  # to remember, for the next proposal on this name
    learnt_at: Sequence[tuple[str, int]] = ()  # replicas to tell, and at which of their versions


def begin(name: str, waiters: tuple[Waiter, ...], known: Progress | None, me: str) -> Again:
    """`known` is what the last proposal on this name left, if it was of the same kind."""
    kind: ObjectType = waiters[0].call.kind
    bases = [waiter.call.basis for waiter in waiters if waiter.call.change]
    mirror = known or _COLD
    if not bases:
        return Again(Proposal(name, kind, waiters, mirror))
    claim = None if known else Claim(kind.text, f"{me}.{waiters[0].number}")
    proposal = Proposal(name, kind, waiters, mirror, claim, preparing=True)
    if Basis.ALL_WRITES in bases or (Basis.OWN_WRITES in bases and not known):
        return Again(proposal)
    return _apply_changes(proposal, mirror, claim, me)


_COLD = Progress()


def _apply_changes(proposal: Proposal, mirror: Progress, claim: Claim | None, me: str) -> Again:
    shape, kept, failed = proposal.kind.shape, [], []
    candidate, delta = mirror.candidate, None
    for waiter in proposal.waiters:
        try:
            if change := waiter.call.change:
                own = change(candidate, me)
                candidate, delta = shape.join(candidate, own), shape.join(delta, own)
            kept.append(waiter)
        except RlaError as error:
            failed.append(Return(waiter.number, error=error))
    try:
        mirror = mirror.add(shape, delta)
    except LawViolation as error:
        kept, failed = [], failed + _failures(kept, error)
    name, kind, refusals = proposal.name, proposal.kind, proposal.refusals
    return Again(
        Proposal(name, kind, tuple(kept), mirror, claim, False, True, None, refusals), failed
    )


def conclude(proposal: Proposal, view: ClusterView, answers: Answers, me: str) -> Again | Done:
    """What follows from a stable round, in which quorums of all of `view` gave `answers`."""
    try:
        return _conclude(proposal, view, answers, me)
    except RlaError as error:
        return fail(proposal, error)


def fail(proposal: Proposal, error: RlaError) -> Done:
    return Done(_failures(proposal.waiters, error))


def _failures(waiters: Sequence[Waiter], error: RlaError) -> list[Return]:
    """Each with an exception of its own, as each is raised in another task."""
    return [Return(waiter.number, error=type(error)(*error.args)) for waiter in waiters]


def _conclude(proposal: Proposal, view: ClusterView, answers: Answers, me: str) -> Again | Done:
    shape, mirror = proposal.kind.shape, proposal.mirror
    if shape.ascending and _is_unanimous(proposal, answers):
        mirror = Progress(shape.load_all(answers[0][1].pieces))
        if proposal.preparing:
            return _apply_changes(proposal, mirror, None, me)
        state = mirror.candidate
        return Done([Return(w.number, state if w.call.query else None) for w in proposal.waiters])

    merged = set()
    for replica, answer in answers:
        if answer.outcome is Outcome.MERGED:
            mirror = mirror.absorb(shape, replica, answer.since, answer.version, answer.pieces)
            merged.add(replica)
    if len(merged) < len(answers):
        proposal = _note_refusals(proposal, view, answers)
        if not view.has_quorums(merged):
            return _settle_kind(proposal, mirror, view, answers, me)

    if proposal.preparing:
        return _apply_changes(proposal, mirror, None, me)
    returns = [Return(waiter.number) for waiter in proposal.waiters if not waiter.call.query]
    queries = tuple([waiter for waiter in proposal.waiters if waiter.call.query])
    if not queries and not _helps_queries(proposal):
        return Done(returns, mirror)

    learnt_at: list[tuple[str, int]] = []
    if holders := _agreed(mirror, view, merged):
        learnt = mirror
        if _helps_queries(proposal):
            learnt_at = [(replica, mirror.link(replica).version) for replica in holders]
    elif earlier := _written_back(proposal) or _adopted(proposal, answers):
        learnt = earlier
    else:
        bound = proposal.lower_bound or mirror
        return Again(
            evolve(proposal, waiters=queries, mirror=mirror, claim=None, lower_bound=bound), returns
        )
    state = learnt.candidate
    return Done(returns + [Return(waiter.number, state) for waiter in queries], mirror, learnt_at)


def _is_unanimous(proposal: Proposal, answers: Answers) -> bool:
    """Whether all answered with one and the same whole state. For a register that is the usual
    case of `_agreed`, and needs no account of what each replica has."""
    pieces = answers[0][1].pieces
    for _, answer in answers:
        if answer.outcome is not Outcome.MERGED or answer.pieces != pieces:
            return False
    return not proposal.mirror.links


def _agreed(mirror: Progress, view: ClusterView, merged: set[str]) -> list[str]:
    """The replicas that hold exactly the candidate, if they are quorums: then it is learnt.

    The paper asks that it also be what was sent. It need not be: any other learnt state was held
    by one of these replicas too, earlier or later, so the two are ordered.
    """
    holders = {replica for replica in merged if mirror.matches(replica)}
    return sorted(holders) if holders == merged or view.has_quorums(holders) else []


def _written_back(proposal: Proposal) -> Progress | None:
    """A register may return the first round's result once quorums have it; no sooner, or a later
    query could miss it. A total order is not enough for this: in a max-register, the first round
    can miss a write of 5 and find a later write of 3, which the object never held."""
    return proposal.lower_bound if proposal.kind.shape.ascending else None


def _adopted(proposal: Proposal, answers: Answers) -> Progress | None:
    """A state that somebody else learnt, if it includes the lower bound."""
    if bound := proposal.lower_bound:
        for replica, answer in answers:
            if answer.help:
                since = bound.link(replica).version
                learnt = bound.absorb(proposal.kind.shape, replica, since, *answer.help)
                if learnt.matches(replica):
                    return learnt
    return None


def _helps_queries(proposal: Proposal) -> bool:
    """Only updates can starve a query, and only one that `_written_back` does not end."""
    return proposal.wrote and not (proposal.kind.shape.ascending or proposal.kind.unknown)


def _settle_kind(
    proposal: Proposal, mirror: Progress, view: ClusterView, answers: Answers, me: str
) -> Again | Done:
    """Too few replicas merged what was sent. Usually that is because the object is new."""
    unborn = {id: answer.pieces for id, answer in answers if answer.outcome is Outcome.NOT_FOUND}
    exists = {id for id, answer in answers if answer.outcome is Outcome.MERGED}
    claim = None if exists else proposal.claim
    heard_quorums = view.has_quorums(exists.union(unborn))
    if claim and heard_quorums:
        if not (claim.stands or proposal.waiters):
            return Done(())
        pieces = [piece for pieces in unborn.values() for piece in pieces]
        if following := claim.contest(pieces, wanted=bool(proposal.waiters)):
            return Again(evolve(proposal, claim=following), pause=following.turn == claim.turn)
        claim = None
    if proposal.preparing and heard_quorums:
        return _apply_changes(proposal, mirror, None, me)
    return Again(evolve(proposal, mirror=mirror, claim=claim))


def _note_refusals(proposal: Proposal, view: ClusterView, answers: Answers) -> Proposal:
    """Raises once the call cannot succeed. Until then, the other replicas may make up quorums."""
    refusals = dict(proposal.refusals)
    for replica, answer in answers:
        if answer.outcome is Outcome.OTHER_TYPE:
            raise mismatch(proposal.name, answer.detail, proposal.kind.text)
        if answer.outcome > Outcome.OTHER_TYPE:
            refusals[replica] = answer
    if not refusals:
        return proposal
    proposal = evolve(proposal, refusals=tuple(refusals.items()))
    if not view.has_quorums(set(view.replicas) - proposal.refusers):
        raise _refusal(proposal, view)
    return proposal


def mismatch(name: str, actual: str, wanted: str) -> TypeMismatch:
    if label_of(actual) != label_of(wanted):
        actual, wanted = label_of(actual), label_of(wanted)
    actual, wanted = (("an " if kind[:1] in "AEIOU" else "a ") + kind for kind in (actual, wanted))
    return TypeMismatch(f"{name!r} is {actual}, not {wanted}: use that type, or another name")


def too_large(name: str) -> LimitExceeded:
    return LimitExceeded(
        f"{name!r} would take more than {limits.OBJECT_BYTES // limits.MIB} MiB: "
        "spread its contents over several names"
    )


def _refusal(proposal: Proposal, view: ClusterView) -> RlaError:
    answer = proposal.refusals[0][1]
    who = ", ".join(sorted(view.target.directory[replica] for replica in proposal.refusers))
    if answer.outcome is Outcome.TOO_LARGE:
        return too_large(proposal.name)
    if answer.outcome is Outcome.JOIN_FAILED:
        return LawViolation(f"{proposal.name!r} was refused by {who}: {answer.detail}")
    return UnknownLattice(
        f"{proposal.name!r} uses the lattice {answer.detail!r}, which is not registered at {who}: "
        "start the replicas with it"
    )
