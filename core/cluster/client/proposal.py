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

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

from attrs import evolve, frozen

from rla.core.agreement import Decided, Undecided, judge_round
from rla.core.cluster.client import refusals
from rla.core.cluster.client.progress import Progress
from rla.core.cluster.client.refusals import Answers
from rla.core.cluster.protocol.calls import Basis, ObjectCall, Waiter
from rla.core.cluster.protocol.claims import Claim
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.effects import Return
from rla.core.cluster.protocol.messages import Ask, Outcome
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.encoding.lattices import EncodedState
from rla.core.errors import LawViolation, RlaError

Waiters: TypeAlias = tuple[Waiter[ObjectCall], ...]


@frozen
class Querying:
    """The first round of a proposal that changes nothing."""


@frozen
class Preparing:
    """Reading the state that the changes are to be based on. No change has been sent."""

    claim: Claim | None  # until the name is known to be of this type


@frozen
class Updating:
    """The changes are in the candidate, and no quorum has acknowledged them yet."""

    claim: Claim | None


@frozen
class Converging:
    """The first round found no agreement. The updates have returned; the queries wait."""

    lower_bound: Progress  # the paper's learnLB
    helps: bool  # see _helps_queries


Phase: TypeAlias = Querying | Preparing | Updating | Converging


@frozen
class Proposal:
    """All of `waiters` were made before the first round began, and have this `type`."""

    name: str
    type: ObjectType
    waiters: Waiters
    progress: Progress
    phase: Phase
    refusals: Answers = ()

    @property
    def claim(self) -> Claim | None:
        return self.phase.claim if isinstance(self.phase, (Preparing, Updating)) else None

    @property
    def refusers(self) -> frozenset[str]:
        return frozenset([replica for replica, _ in self.refusals])

    def ask(self, replica: str) -> Ask:
        lattice, phase, claim, help_since = self.type.lattice, self.phase, self.claim, None
        _, since, unacknowledged = self.progress.of(replica)
        if type(phase) is Converging and not lattice.ascending:
            help_since = phase.lower_bound.of(replica).version
        turn = (claim.claimant, claim.turn) if claim else None
        return Ask(self.name, self.type.text, since, lattice.dump(unacknowledged), turn, help_since)

    def obstacle(self, view: ClusterView) -> str | None:
        """What holds the proposal up, other than silent replicas."""
        if self.refusals:
            return str(refusals.error(self.name, self.refusals, view))
        return self.claim.obstacle() if self.claim else None


class Again(NamedTuple):
    """The proposal needs another round: at once, or with `pause`, after the next retry timer."""

    proposal: Proposal
    returns: Sequence[Return] = ()
    pause: bool = False


class Done(NamedTuple):
    returns: Sequence[Return]
    progress: Progress | None = None  # to cache, for the next proposal on this name
    commits: Sequence[tuple[str, int]] = ()  # replicas to tell, and at which of their versions


_UNKNOWN, _QUERYING = Progress(), Querying()


def begin(name: str, waiters: Waiters, cached: Progress | None, me: str) -> Again:
    """`cached` is what the last proposal on this name left, if it was of the same type."""
    object_type, progress = waiters[0].call.type, cached or _UNKNOWN
    bases = [waiter.call.basis for waiter in waiters if waiter.call.change]
    if not bases:
        return Again(Proposal(name, object_type, waiters, progress, _QUERYING))
    claim = None if cached else Claim(object_type.text, f"{me}.{waiters[0].number}")
    proposal = Proposal(name, object_type, waiters, progress, Preparing(claim))
    if Basis.ALL_WRITES in bases or (Basis.OWN_WRITES in bases and not cached):
        return Again(proposal)
    return _apply_changes(proposal, progress, claim, me)


def _apply_changes(proposal: Proposal, progress: Progress, claim: Claim | None, me: str) -> Again:
    lattice, kept, failed = proposal.type.lattice, [], []
    candidate = progress.candidate
    delta: EncodedState = None
    for waiter in proposal.waiters:
        try:
            if change := waiter.call.change:
                own = change(candidate, me)
                candidate, delta = lattice.join(candidate, own), lattice.join(delta, own)
            kept.append(waiter)
        except RlaError as error:
            failed.append(Return(waiter.number, error=error))
    try:
        progress = progress.add(lattice, delta)
    except LawViolation as error:
        kept, failed = [], failed + failures(kept, error)
    name, object_type, refused = proposal.name, proposal.type, proposal.refusals
    updating = Proposal(name, object_type, tuple(kept), progress, Updating(claim), refused)
    return Again(updating, failed)


def failures(waiters: Sequence[Waiter[ObjectCall]], error: RlaError) -> list[Return]:
    """Each call gets an exception of its own, since each is raised in another task."""
    return [Return(waiter.number, error=type(error)(*error.args)) for waiter in waiters]


def conclude(proposal: Proposal, view: ClusterView, answers: Answers, me: str) -> Again | Done:
    """What follows from a stable round, in which quorums of all of `view` gave `answers`.
    Raises the error that ends the proposal, if there is one."""
    lattice, progress = proposal.type.lattice, proposal.progress
    merged = {replica for replica, answer in answers if answer.outcome is Outcome.MERGED}
    if unanimous := len(merged) == len(answers) and _is_unanimous(proposal, answers):
        progress = Progress(lattice.load_all(answers[0][1].pieces))
    else:
        for id, answer in answers:
            if id in merged:
                progress = progress.absorb(lattice, id, answer.since, answer.version, answer.pieces)
    if len(merged) < len(answers):
        refused = refusals.noted(proposal.name, proposal.type, proposal.refusals, answers, view)
        proposal = evolve(proposal, refusals=refused) if refused else proposal
        if not view.has_quorums(merged):
            return _settle_type(proposal, progress, view, answers, me)
    if type(proposal.phase) is Preparing:
        return _apply_changes(proposal, progress, None, me)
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
    returns += [Return(waiter.number, verdict.state.candidate) for waiter in queries]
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
    proposal: Proposal, progress: Progress, view: ClusterView, answers: Answers, me: str
) -> Again | Done:
    """Too few replicas merged what was sent. Usually that is because the object is new."""
    claims = {id: answer.pieces for id, answer in answers if answer.outcome is Outcome.NOT_FOUND}
    exists = {id for id, answer in answers if answer.outcome is Outcome.MERGED}
    phase, claim = proposal.phase, None if exists else proposal.claim
    if not isinstance(phase, (Preparing, Updating)):
        return Again(evolve(proposal, progress=progress))
    heard_quorums = view.has_quorums(exists.union(claims))
    if claim and heard_quorums:
        if not (claim.stands or proposal.waiters):
            return Done(())
        pieces = [piece for pieces in claims.values() for piece in pieces]
        if following := claim.contest(pieces, wanted=bool(proposal.waiters)):
            contesting = evolve(proposal, phase=type(phase)(following))
            return Again(contesting, pause=following.turn == claim.turn)
        claim = None
    if type(phase) is Preparing and heard_quorums:
        return _apply_changes(proposal, progress, None, me)
    return Again(evolve(proposal, progress=progress, phase=type(phase)(claim)))
