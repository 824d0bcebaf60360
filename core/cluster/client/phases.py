"""A proposal on one name, and the phases that it goes through. proposal.py has the transitions.

    Querying ───────────────────────────────┐
    Preparing ──> Updating ──> Converging ──┴──> done
        │             └──────> Refusing ──> Querying, for the queries among its calls
        └─────────────┴────────────┴──────> Withdrawing, if its claim came to nothing
    Locating ──> Deleting

A proposal starts over, from Querying or Preparing, if the name turns out to have been deleted.
On the way from Updating, a compare-and-set may pass through Inquiring.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from attrs import frozen

from rla.core.cluster.client import refusals
from rla.core.cluster.client.progress import Progress
from rla.core.cluster.client.refusals import Answers
from rla.core.cluster.protocol.calls import ObjectCall
from rla.core.cluster.protocol.claims import Claim
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.epochs import Origin
from rla.core.cluster.protocol.messages import Ask
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.collections.persistent import PersistentMap
from rla.core.errors import RlaError
from rla.core.lattices.encoded import EncodedState
from rla.core.machine.calls import Waiter
from rla.core.machine.effects import Return
from rla.core.machine.errors import also_unavailable

Waiters: TypeAlias = tuple[Waiter[ObjectCall], ...]


@frozen
class Querying:
    """The first round of a proposal that changes nothing."""


@frozen
class Preparing:
    """Reading the state that the changes are to be based on. No change has been sent in its
    generation."""

    claim: Claim | None  # until the object is known to exist
    overlapped: bool = False  # whether changes that cannot be repeated were sent before a deletion


@frozen
class Updating:
    """The changes are in the candidate, and no quorum has acknowledged them yet."""

    claim: Claim | None
    view: ClusterView  # under which they were first sent
    sent: EncodedState  # the candidate at that time
    delta: EncodedState  # the changes alone
    changes: int  # how many calls made them
    unasked: frozenset[str] | None = None  # the replicas that none of its rounds has asked so far


@frozen
class Converging:
    """The first round found no agreement. The updates have returned; the queries wait."""

    lower_bound: Progress  # the paper's learnLB
    helps: bool  # whether it is to send a commit, for other clients' queries


@frozen
class Refusing:
    """Too many replicas refused the changes. The others are asked whether they took them."""

    updating: Updating

    @property
    def claim(self) -> Claim | None:
        return self.updating.claim


@frozen
class Inquiring:
    """A change that must not be made twice has met a deletion. The replicas that have yet to answer
    are asked whether they ever held it. The answers so far are the proposal's `refusals`."""

    updating: Updating


@frozen
class Withdrawing:
    """No update is left, and no object was created. The candidate is the withdrawn claim."""


@frozen
class Locating:
    """Reading the generation of a name that is to be deleted, and whether it has anything."""


@frozen
class Deleting:
    """Writing the next generation."""


Phase: TypeAlias = (
    Querying
    | Preparing
    | Updating
    | Converging
    | Refusing
    | Inquiring
    | Withdrawing
    | Locating
    | Deleting
)


@frozen
class Proposal:
    """All of `waiters` were made before the first round began, and have this `type`."""

    name: str
    type: ObjectType
    waiters: Waiters
    progress: Progress
    origin: Origin  # of `progress`
    phase: Phase
    refusals: Answers = ()

    @property
    def claim(self) -> Claim | None:
        return self.phase.claim if isinstance(self.phase, (Preparing, Updating, Refusing)) else None

    @property
    def refusers(self) -> frozenset[str]:
        return frozenset([replica for replica, _ in self.refusals])

    def ask(self, replica: str) -> Ask:
        lattice, phase, claim, help_since = self.type.lattice, self.phase, self.claim, None
        _, since, unacknowledged = self.progress.of(replica)
        if type(phase) is Converging and not lattice.ascending:
            help_since = phase.lower_bound.of(replica).version
        turn = (claim.claimant, claim.turn) if claim and not claim.won else None
        generation, born, outdated = self.origin
        updating = phase.updating if isinstance(phase, (Refusing, Inquiring)) else phase
        if outdated or (not since and type(phase) is not Converging and _is_large(unacknowledged)):
            unacknowledged = updating.delta if type(updating) is Updating else None
        delta, limited = lattice.dump(unacknowledged), type(updating) is Updating
        verbose = bool(self.waiters) and self.waiters[0].call.once
        limited = limited and (not self.waiters or self.waiters[0].call.limited)
        return Ask(
            self.name,
            self.type.text,
            since,
            delta,
            turn,
            help_since,
            limited,
            generation,
            born,
            outdated,
            verbose,
        )

    def obstacle(self, view: ClusterView) -> str | None:
        """What holds the proposal up, other than silent replicas."""
        if self.refusals and type(self.phase) is not Inquiring:
            return str(refusals.error(self.name, self.refusals, view))
        return self.claim.obstacle() if self.claim else None


def _is_large(state: EncodedState) -> bool:
    """A replica that has yet to answer most likely has such a state, so it is not sent unasked."""
    return type(state) is PersistentMap and len(state) > 256


class Context(NamedTuple):
    """What a proposal needs to know of its client."""

    me: str
    view: ClusterView
    sizes: Sizes
    epoch: int  # the client's; or for a round that has ended, the greatest in its answers
    born: int  # likewise, but the least
    is_out_of_touch: bool = False  # so that the cluster may be epochs further
    spare: tuple[str, ...] = ()  # the replicas that the round did not ask


class Again(NamedTuple):
    """The proposal needs another round: at once, or with `pause`, after the next retry timer."""

    proposal: Proposal
    returns: Sequence[Return] = ()
    pause: bool = False
    lapsed: bool = False  # whether it has dropped changes that may yet take effect


class Done(NamedTuple):
    returns: Sequence[Return]
    cached: tuple[Progress, Origin] | None = None  # for the next proposal on this name
    commits: Sequence[tuple[str, int]] = ()  # replicas to tell, and at which of their versions


def failures(waiters: Sequence[Waiter[ObjectCall]], error: RlaError) -> list[Return]:
    """Each call gets an exception of its own, since each is raised in another task."""
    errors = [also_unavailable(error) if w.call.in_doubt else error for w in waiters]
    return [Return(w.number, error=type(e)(*e.args)) for w, e in zip(waiters, errors, strict=True)]
