"""What can be asked of a client. Handles and membership changes are written in these terms."""

import enum
import math
from collections.abc import Callable, Iterable, Mapping
from itertools import chain
from typing import ClassVar, NamedTuple, TypeAlias, TypeVar

from rla.core.cluster.protocol.configuration import ClusterConfiguration, ClusterView, ViewId
from rla.core.cluster.protocol.epochs import DELETED, Origin
from rla.core.cluster.protocol.messages import Record, Stage, Status
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.cluster.protocol.queues import Ticket
from rla.core.frozen import frozen
from rla.core.lattices.encoded import EncodedState
from rla.core.machine.calls import Call

R = TypeVar("R")

Change: TypeAlias = Callable[[EncodedState, str], EncodedState]
"""Takes the state as the client knows it, and the client's identity. Gives what to join in."""


@frozen
class Constant:
    """A change that does not depend on the state."""

    delta: EncodedState

    def __call__(self, state: EncodedState, client: str) -> EncodedState:
        return self.delta


class Basis(enum.Enum):
    """What a change must find in the state that it is given."""

    NOTHING = enum.auto()
    OWN_WRITES = enum.auto()  # all that this client ever wrote
    ALL_WRITES = enum.auto()  # all that took effect before the call


Versions: TypeAlias = frozenset[tuple[str, int]]
"""A version of each of some replicas."""


def latest_versions(*versions: Iterable[tuple[str, int]]) -> Versions:
    return frozenset(dict(sorted(chain(*versions))).items())


class Freshness(NamedTuple):
    """How long a watch may go without a quorum confirming that it is current."""

    stale_after: float
    confirmed_at: float | None = None  # on the client's clock

    def deadline(self, now: float) -> float:
        if self.confirmed_at is None:
            return now + self.stale_after
        # A consumer that comes back late is given time for one round.
        return max(self.confirmed_at + self.stale_after, now + min(self.stale_after / 3, 0.5))


Commits: TypeAlias = tuple[tuple[str, int], ...]
"""The replicas that held exactly some learnt state, each with its version at that time."""


class Reading(NamedTuple):
    """What a query learnt."""

    state: EncodedState
    at: float  # on the client's clock: `state` includes every update that had returned by then
    covers: tuple[tuple[str, int], ...]  # and all that these replicas had at these versions
    origin: Origin  # for an update that is based on this reading
    serial: int  # no other reading of this client has it
    is_learnt: bool = True  # which the result of a single round need not be
    age: float = 0.0  # for such a call: at least how many seconds a replica has had `state`
    room: float = math.inf  # by how many bytes the object may grow
    is_due: bool = False  # for a single round on a key: whether its value has stood for its ttl
    retired: int = 0  # likewise: its next version must be above this (see keys.py)
    queues: int = 0  # for a single round: see `Answer.queues`
    commits: Commits = ()  # for an update that is based on this reading


@frozen
class Query(Call[Reading]):
    """Learns the state of an object."""

    name: str
    type: ObjectType
    for_watch: bool = False  # it then fails if the cluster is gone for good, even with no timeout
    freshness: Freshness | None = None  # takes the place of the client's timeout
    bulk: bool = False  # whether the timeout starts afresh whenever bytes move


@frozen
class Update(Call[None]):
    """Changes an object, and returns as soon as quorums have the change."""

    name: str
    type: ObjectType
    change: Change
    basis: Basis = Basis.NOTHING
    origin: Origin | None = None
    """Of the reading that the change is based on, if any. If the name has been deleted since, the
    change counts as made just before that deletion."""

    limited: bool = True  # whether the limit on the object's size may refuse the change
    bulk: bool = False  # as for a Query
    commits: Commits | None = None
    """Of that reading, if it is a learnt one. The update carries them to the replicas, and then
    need not learn a state of its own to help other clients' queries."""


@frozen
class UpdateAndQuery(Call[Reading]):
    """The paper's `propose`: changes an object, and learns a state that includes the change."""

    name: str
    type: ObjectType
    change: Change
    basis: Basis = Basis.NOTHING


@frozen
class QueryOnce(Call[Reading]):
    """Gives all that one stable round found, although quorums may not agree on it. This call and
    the next two are the steps of compare-and-set."""

    name: str
    type: ObjectType


@frozen
class UpdateOnce(Call[Reading]):
    """A `QueryOnce` whose round also carries a change that does no harm if it is repeated."""

    name: str
    type: ObjectType
    change: Change


class Superseded(NamedTuple):
    """The generation or the epoch that a change was based on has passed."""

    in_doubt: bool  # whether the change may have taken effect


@frozen
class ConditionalUpdate(Call[Reading | Superseded]):
    """An `UpdateOnce` that is made only in the generation and the epoch of an earlier reading."""

    name: str
    type: ObjectType
    change: Change
    origin: Origin
    shows_in: Callable[[EncodedState], bool] | None
    """Whether a state may build on the change. None if it does not matter what became of it."""


@frozen
class Delete(Call[None]):
    """Deletes an object of any type."""

    name: str
    type: ClassVar[ObjectType] = DELETED


ChangingCall: TypeAlias = Update | UpdateAndQuery | UpdateOnce | ConditionalUpdate
SingleRoundCall: TypeAlias = QueryOnce | UpdateOnce | ConditionalUpdate

ObjectCall: TypeAlias = Query | QueryOnce | ChangingCall | Delete
"""The calls on one name. Each is carried out by a proposal."""


def origin_of(call: ObjectCall) -> Origin | None:
    """Of the reading that the call's change is based on, if there is one."""
    return call.origin if isinstance(call, (Update, ConditionalUpdate)) else None


def basis_of(call: ObjectCall) -> Basis:
    return call.basis if isinstance(call, (Update, UpdateAndQuery)) else Basis.NOTHING


def is_limited(call: ObjectCall) -> bool:
    return call.limited if isinstance(call, Update) else True


class Wakeup(NamedTuple):
    seen: Versions
    confirmed_at: float | None
    reading: Reading | None = None  # what the call's `query` learnt, if one round was enough


@frozen
class AwaitChange(Call[Wakeup]):
    """Waits until the object may have changed. It fails only by `freshness`."""

    name: str
    seen: Versions = frozenset()  # only a later version is a reason to wake at once
    covered: Versions = frozenset()  # by what the caller has read
    freshness: Freshness | None = None
    patience: float = math.inf  # without `freshness`: seconds after which it returns anyway
    query: Query | QueryOnce | None = None  # that is to follow, and may be sent ahead


class Turn(NamedTuple):
    has_come: bool
    handover: int = 0


@frozen
class AwaitTurn(Call[Turn]):
    """Joins a queue, unless the ticket is in it already, and waits for its turn. It returns without
    the turn when its patience ends, or when contact with the cluster is lost.

    The ticket stays until `LeaveQueue`, or until nobody has waited on it for `holds_for` seconds.
    """

    ticket: Ticket
    holds_for: float
    patience: float = math.inf  # with 0, it only finds out whether the queue was empty


@frozen
class LeaveQueue(Call[None]):
    id: str  # of the ticket, which need not be in a queue
    handover: int = 0


@frozen
class GetContact(Call[bool]):
    """Gives whether quorums have lately answered. A new client first waits to find out."""


@frozen
class NewToken(Call[str]):
    """Gives a string that no other call of any client is given."""


@frozen
class GetView(Call[ClusterView]):
    """Gives the view: after a stable round, or else as soon as the client has one at all."""

    confirmed: bool = True


class Cutoffs(NamedTuple):
    """Each replica's version when it sent its first page of a scan: see `Scan`.

    They hold only under the view in which they were taken. A replica that was still joining then
    may since have been given old names, and may now make up a quorum with others like it.
    """

    view: ViewId | None = None
    versions: Versions = frozenset()

    def under(self, view: ViewId) -> "Cutoffs":
        return self if view == self.view else Cutoffs(view)


class Listing(NamedTuple):
    records: tuple[Record, ...]  # sorted by name
    last: str | None
    cutoffs: Cutoffs  # to pass to the next `ListPage` of this scan
    agreed: frozenset[str]  # the records that quorums hold exactly; `map`, if in one generation
    replicas: frozenset[str]  # that answered
    epoch: int  # the greatest of theirs
    retired: int  # likewise
    map: Record | None  # the latest of theirs: see `Page`


@frozen
class ListPage(Call[Listing]):
    """Gives the next objects whose names start with `prefix`."""

    prefix: str
    after: str
    contents: bool
    cutoffs: Cutoffs = Cutoffs()
    since: Versions = frozenset()  # each of these replicas leaves out what it had at that version
    freshness: Freshness | None = None  # takes the place of the client's timeout

    @property
    def name(self) -> str:
        """For errors."""
        return self.prefix


class TransferStatus(NamedTuple):
    moved: int  # objects, since the transfer last had to start over
    committed: bool


@frozen
class Advance(Call[TransferStatus]):
    """Proposes a configuration, for good, and waits for its transfer to get a page further."""

    proposal: ClusterConfiguration


Statuses: TypeAlias = Mapping[str, Status | str]


@frozen
class Poll(Call[Statuses]):
    """Gives the status of whatever is at each address, or the reason why there is none."""

    addresses: tuple[str, ...]
    enlist: tuple[Stage, ClusterView, tuple[str, ...]] | None = None  # with an id per address
    view: ClusterView | None = None  # to tell them of first


@frozen
class WithTimeout(Call[R]):
    """A call with a timeout of its own, in place of the client's."""

    call: Call[R]
    timeout: float


def untimed(call: Call[R]) -> Call[R]:
    return call.call if isinstance(call, WithTimeout) else call


ClusterCall: TypeAlias = GetView | ListPage | Advance
"""The calls that wait for quorums, but are on no one object."""
