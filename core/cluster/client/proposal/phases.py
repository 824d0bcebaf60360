"""A proposal on one name: its phases, what it asks of a replica, and the results of a step."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from rla.core.cluster.client.proposal.fetching import Fetch, Fetching, offer
from rla.core.cluster.client.proposal.progress import Progress
from rla.core.cluster.protocol.calls import Commits, ObjectCall, SingleRoundCall, is_limited
from rla.core.cluster.protocol.claims import Claim
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.epochs import Origin
from rla.core.cluster.protocol.messages import Answer, Ask
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.collections.persistent import PersistentMap
from rla.core.frozen import frozen
from rla.core.lattices.encoded import EncodedState
from rla.core.machine.calls import Waiter
from rla.core.machine.effects import Return

NOBODY = frozenset[str]()

Waiters: TypeAlias = tuple[Waiter[ObjectCall], ...]
Answers: TypeAlias = tuple[tuple[str, Answer], ...]  # each with the id of the replica that gave it


@frozen
class Querying:
    """The first round of a proposal that changes nothing."""


@frozen
class Preparing:
    """Reading the state that the changes are to be based on. No change has been sent in the
    present generation."""

    claim: Claim | None  # until the object is known to exist
    overlapped: bool = False
    """Whether a change that depends on the state was sent before the name was deleted."""


@frozen
class Updating:
    """The changes are in the candidate, and no quorums have acknowledged them yet."""

    claim: Claim | None
    view: ClusterView  # under which the changes were first sent
    sent: EncodedState  # the candidate at that time
    delta: EncodedState  # the changes alone
    changes: int  # how many calls made them
    unasked: frozenset[str] | None = None
    """The replicas that cannot have the changes from us, as no round so far has asked them. None
    before the first round has ended."""

    commits: Commits | None = None  # if every change comes with some: those of the last


@frozen
class Converging:
    """Quorums merged the candidate, but did not agree. The updates have returned; queries wait."""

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
    """A `ConditionalUpdate` has met a deletion. The replicas that have yet to answer are sent the
    same request, and those that have the deletion say whether they ever had its change."""

    updating: Updating
    answers: Answers  # so far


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
    """All of `waiters` are calls on `name` with one type. A single-round call is alone. There may
    be none, since a proposal goes on when its calls have returned or been cancelled."""

    name: str
    type: ObjectType
    waiters: Waiters
    progress: Progress
    origin: Origin  # the generation of the candidate, and the epoch that it dates from
    phase: Phase
    refusals: Answers = ()  # in this generation and under this view
    in_doubt: frozenset[int] = frozenset()
    """The calls whose changes may have taken effect before the proposal started over. No error may
    tell them that nothing happened."""

    fetch: Fetch = None

    @property
    def claim(self) -> Claim | None:
        return self.phase.claim if isinstance(self.phase, (Preparing, Updating, Refusing)) else None

    @property
    def in_flight(self) -> Updating | None:
        """The changes that have been sent, and that no quorums have acknowledged."""
        phase = self.phase
        if isinstance(phase, (Refusing, Inquiring)):
            return phase.updating
        return phase if isinstance(phase, Updating) else None

    @property
    def excluded(self) -> frozenset[str]:
        """The replicas that the next round need not ask, since their last answer stands."""
        if type(self.fetch) is Fetching:
            return self.fetch.others
        final = self.phase.answers if type(self.phase) is Inquiring else self.refusals
        return frozenset([replica for replica, _ in final]) if final else NOBODY

    def ask(self, replica: str) -> Ask:
        name, text, lattice, phase = self.name, self.type.text, self.type.lattice, self.phase
        generation, born, outdated = self.origin
        since, lacked, help_since, claimed = 0, self.progress.candidate, None, None
        if self.progress.replicas:
            _, since, lacked = self.progress.of(replica)
        if type(self.fetch) is Fetching:
            nothing = lattice.dump(None)
            return Ask(name, text, since, nothing, None, None, generation=generation, census=True)
        first, updating = self.waiters[0].call if self.waiters else None, None
        if type(phase) is Converging:
            help_since = None if lattice.ascending else phase.lower_bound.of(replica).version
        elif type(phase) is not Querying:
            claim, updating = self.claim, self.in_flight
            claimed = (claim.claimant, claim.revision) if claim and not claim.won else None
        # An outdated candidate must not be sent. And a replica that has yet to answer most likely
        # has a large one already.
        if outdated or (
            not since and lacked and type(phase) is not Converging and _is_large(lacked)
        ):
            lacked = updating.delta if updating else None
        delta, verbose = lattice.dump(lacked), isinstance(first, SingleRoundCall)
        limited = updating is not None and (first is None or is_limited(first))
        may_be_bulky = (outdated or not since) and not lattice.totally_ordered
        sketch = offer(self.fetch, since) if may_be_bulky else None
        # By position, since keywords would double the time that this takes.
        return Ask(
            name,
            text,
            since,
            delta,
            claimed,
            help_since,
            limited,
            generation,
            born,
            outdated,
            verbose,
            sketch,
        )


def _is_large(state: EncodedState) -> bool:
    return isinstance(state, PersistentMap) and len(state) > 256


class Context(NamedTuple):
    """What a proposal needs to know of its client, and of the round that has just ended."""

    me: str  # the identity under which the client makes changes
    view: ClusterView
    sizes: Sizes
    epoch: int  # the greatest in the round's answers; between rounds, the client's
    born: int  # the least in the round's answers; between rounds, the client's
    is_out_of_touch: bool = False  # whether the cluster may be epochs further than the client knows
    spare: tuple[str, ...] = ()  # the replicas that the round did not ask


class Again(NamedTuple):
    """The proposal needs another round."""

    proposal: Proposal
    returns: Sequence[Return] = ()  # the calls that end now
    pause: bool = False  # whether the round is to wait for the next tick
    lapsed: bool = False  # whether the proposal has dropped changes that may yet take effect


class Done(NamedTuple):
    """The proposal is over."""

    returns: Sequence[Return]
    cached: tuple[Progress, Origin] | None = None  # for the next proposal on this name
    commits: Sequence[tuple[str, int]] = ()  # replicas to tell, and at which of their versions


Next: TypeAlias = Again | Done
