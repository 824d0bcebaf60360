"""What clients and replicas say to each other.

A request carries its sender's view, which the replica merges into its own. If the result differs
from the sender's view, the replica sends its `Status` in place of a response, and the sender starts
over. So a response need carry no view, and a round that gathers its quorums was stable.

Once a replica is known to have the sender's view, requests name that view by its `ViewId`. They
also carry the marks that the sender has seen from that replica (see marks.py).

What occurs once per name is a named tuple, which is cheapest to build and to encode.
"""

import enum
from typing import Final, NamedTuple, TypeAlias

from rla.core.cluster.protocol.configuration import ClusterView, ViewId
from rla.core.cluster.protocol.marks import NO_MARK, Mark, Sightings
from rla.core.cluster.protocol.queues import Standing, Ticket
from rla.core.frozen import frozen
from rla.core.lattices.encoded import WireState
from rla.core.machine.message import Message

WIRE_VERSION: Final = 3

EARLIER_RELEASE: Final = "it runs an earlier release: upgrade replicas before clients"
"""The reason given for a connection to a replica that does not speak the present wire format."""


@frozen
class Hello(Message):
    """Asks for a `Status`, now and whenever the replica's view changes."""

    round: int
    view: ClusterView | None
    sightings: Sightings = ()


@frozen
class Status(Message):
    """Who a replica is, and what it knows of the cluster."""

    round: int  # 0 if nobody asked
    replica: str
    view: ClusterView | None  # None from a blank replica
    advertise: str | None
    lattices: tuple[str, ...]
    pledged_to: str | None  # the cluster that is about to take this blank replica in
    objects: int
    mark: Mark = NO_MARK
    sightings: Sightings = ()
    disqualified: str | None = None  # why it takes part in no round
    epoch: int = 0
    tombstones: int = 0  # that wait to be erased
    lagging: tuple[str, ...] = ()  # the members that they wait for
    has_met_cluster: bool = False  # see Membership
    can_usher: bool = True  # as in a `Pong`
    unfit: str | None = None  # why it cannot be counted on for now, as its transport has found
    warning: str | None = None  # of what will make it unfit

    @property
    def cluster(self) -> str | None:
        return self.view.committed.cluster if self.view else None


class Stage(enum.IntEnum):
    PLEDGE = 0
    RELEASE = 1
    JOIN = 2


@frozen
class Enlist(Message):
    """Takes a blank replica into the cluster of `view`. Answered by a `Status`."""

    round: int
    to: str
    view: ClusterView
    stage: Stage


class Ask(NamedTuple):
    """One name's part in a round."""

    name: str
    type: str
    since: int  # the sender has all that the replica had at this version
    delta: WireState  # what the sender has and the replica may lack
    claim: tuple[str, int] | None  # (claimant, revision), if the object may be new: see claims.py
    help_since: int | None  # if not None, asks for the last learnt state, as changes since then
    limited: bool = False  # whether `delta` has an update, which the limit on size may refuse
    generation: int = 0  # see epochs.py for this and the next
    born: int | None = None  # None if the sender knows no epochs
    outdated: bool = False  # asks for the whole state, if anything since `since` was erased
    verbose: bool = False  # of compare-and-set: asks for the age, or the state before a deletion
    sketch: bytes | None = None  # asks for a `Patch` in place of a large whole state
    census: bool = False  # asks for one, if keys may have been erased since `since`


DEFER_IF_LARGE: Final = b""
"""In place of the digests of a sketch, from a client that has none: see proposal/fetching.py."""


class Patch(NamedTuple):
    """The answer's `pieces` are all that is in these buckets. The others are as in the sketch."""

    sketch: bytes  # its id
    buckets: tuple[int, ...]


class Outcome(enum.IntEnum):
    MERGED = 0
    NOT_FOUND = 1  # there is no such object yet; `pieces` are the rival claims on its name
    DEFERRED = 2  # ask again: the response is full, or the object is as large as `size` says
    OTHER_TYPE = 3
    UNKNOWN_LATTICE = 4
    TOO_LARGE = 5
    JOIN_FAILED = 6
    SUPERSEDED = 7  # the name was deleted, and is at the answer's `generation`
    STALE = 8  # what was sent was born below the floor
    NOT_UPGRADED = 9  # the members in `detail` could not follow this


NEVER_HAD: Final = "never held"  # these words are part of the wire format
"""The `detail` of SUPERSEDED from a replica that never had the ask's delta in that generation."""


MERGED: Final = Outcome.MERGED  # the usual one. Python 3.11 is slow to find an enum's members.


class Answer(NamedTuple):
    name: str
    outcome: Outcome
    since: int = 0
    version: int = 0
    pieces: tuple[WireState, ...] = ()  # joined, they bring version `since` up to `version`
    help: tuple[int, tuple[WireState, ...]] | None = None  # likewise, for a version that was learnt
    detail: str = ""
    size: int = 0  # the bytes that count toward the limit on its size, if it has several pieces
    generation: int = 0  # as it was asked, unless superseded
    age: float = 0.0  # at least how many seconds the replica has had this version
    is_due: bool = False  # for a key: whether its value has stood here for its whole ttl
    retired: int = 0  # for a key: see keys.py
    queues: int = 0  # if `verbose`: those in which others wait for the name, as bits of `Wanted`
    patch: Patch | None = None
    census: bytes = b""  # see lattices/sketch.py


@frozen
class BatchRequest(Message):
    """The paper's REQ, for any number of names."""

    round: int
    to: str
    view: ClusterView | ViewId
    asks: tuple[Ask, ...]
    marks: tuple[Mark, ...] = ()
    epoch: int = 0  # the greatest that the sender has heard of, as in most messages
    commits: tuple[tuple[str, int], ...] = ()  # as in a `BatchCommit`


@frozen
class BatchResponse(Message):
    """The paper's RESP. With no answers, it acknowledges a `Merge` or an empty request."""

    round: int
    replica: str
    answers: tuple[Answer, ...]
    mark: Mark = NO_MARK
    epoch: int = 0


@frozen
class BatchCommit(Message):
    """The paper's COMMIT. It names each learnt state by the version at which `to` held it."""

    to: str
    versions: tuple[tuple[str, int], ...]


class Countdown(NamedTuple):
    """An entry's ttl runs out in at most this many seconds, if it is still that write."""

    key: bytes
    write: bytes
    seconds: float


class Record(NamedTuple):
    """An object, or its changes since some version: the join of `pieces`."""

    name: str
    type: str
    pieces: tuple[WireState, ...]
    generation: int = 0
    timers: tuple[Countdown, ...] = ()


@frozen
class Scan(Message):
    """Asks for a `Page` of the objects whose names come after `after`."""

    round: int
    to: str
    view: ClusterView | ViewId
    prefix: str
    after: str
    since: int  # leave out what the replica had at this version
    contents: bool
    cutoff: int | None = None
    """Leave out the names that the replica first had after this version, at which it sent its first
    page of this scan. So a scan ends however fast names are added."""

    marks: tuple[Mark, ...] = ()
    epoch: int = 0
    all_timers: bool = False  # asks also for the timers of the writes that `since` leaves out


@frozen
class Page(Message):
    round: int
    replica: str
    records: tuple[Record, ...]
    last: str | None  # the last name looked at, or None if no more follow
    version: int
    mark: Mark = NO_MARK
    epoch: int = 0
    retired: int = 0  # see keys.py
    map: Record | None = None
    """If the page begins among the keys of a `CASMap`: what is under that map's name, with no
    pieces. Its generation shows whether other replicas' keys were deleted."""


@frozen
class Merge(Message):
    """Has a replica join whole objects into its own."""

    round: int
    to: str
    view: ClusterView | ViewId
    records: tuple[Record, ...]
    marks: tuple[Mark, ...] = ()
    epoch: int = 0
    born: int | None = None  # if that is below the floor, the replica responds without merging
    retired: int = 0  # the greatest in the pages that the records came from


@frozen
class Watch(Message):
    """Asks which names are past these versions, and for a `Changed` when each next changes.

    With `asks`, one for each name, it asks instead for a `BatchResponse` to each of those, as soon
    as its name is past that version: see client/parked.py.
    """

    to: str
    versions: tuple[tuple[str, int], ...]
    round: int = 0
    view: ClusterView | ViewId | None = None
    marks: tuple[Mark, ...] = ()
    asks: tuple[Ask, ...] = ()
    epoch: int = 0


@frozen
class Changed(Message):
    replica: str
    versions: tuple[tuple[str, int], ...]
    round: int = 0  # of the `Watch` that this answers in full, if any


@frozen
class Ping(Message):
    """The heartbeat, and the way to tell whether an overdue request was lost."""

    round: int
    to: str
    view: ClusterView | ViewId
    transferring: bool  # the sender is finishing the pending changes, so none need take over
    marks: tuple[Mark, ...] = ()
    epoch: int = 0
    tickets: tuple[Ticket, ...] = ()  # at a heartbeat, this and the next are as in a `Queue`
    is_usher: bool = False


@frozen
class Pong(Message):
    round: int
    replica: str
    withheld: tuple[int, ...]  # the sender's rounds whose responses are waiting for the disk
    mark: Mark
    sightings: Sightings
    epoch: int = 0
    ready_under: ViewId | None = None  # the view under which it is ready for the next epoch
    can_usher: bool = True  # not just after a restart, when it has yet to hear of the queues


@frozen
class Arriving(Message):
    """Tells the sender of a long message that its bytes are coming in."""

    replica: str


@frozen
class Queue(Message):
    """Joins queues or stays in them, and leaves others: see queues.py. It needs no view."""

    to: str
    tickets: tuple[Ticket, ...]
    left: tuple[tuple[str, bytes], ...]  # the id of each ticket, and its handover
    is_usher: bool  # whether the receiver is the sender's


@frozen
class Turns(Message):
    """From an usher: tickets that have just been given their places, or whose turn has come."""

    replica: str
    standings: tuple[Standing, ...]


@frozen
class Outbid(Message):
    """A hint to the client that last changed a compare-and-set register: another has bid since."""

    replica: str
    name: str
    type: str
    promise: bytes  # as the register holds it


Asking: TypeAlias = BatchRequest | Scan | Merge | Watch | Ping
"""What a replica answers only under the sender's view."""

Translatable: TypeAlias = (
    Hello
    | Status
    | Enlist
    | BatchRequest
    | BatchResponse
    | BatchCommit
    | Scan
    | Page
    | Merge
    | Watch
    | Changed
)


@frozen
class Format1(Message):
    """A message to or from a peer that speaks wire format 1, which the wire's edge translates."""

    message: Translatable
    best: int = 1  # of a `Hello`: the latest format that its sender speaks


@frozen
class Format2(Message):
    """Likewise, for wire format 2."""

    message: Translatable | Ping | Pong | Arriving


ClusterMessage: TypeAlias = (
    Translatable | Ping | Pong | Arriving | Queue | Turns | Outbid | Format1 | Format2
)
