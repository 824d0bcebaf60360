"""What clients and replicas say to each other.

A request carries its sender's view, which the replica merges into its own. If the result differs
from the sender's view, the replica sends its `Status` in place of a response, and the sender starts
over. So a response need carry no view, and a round that gathers its quorums was stable.

What occurs once per name is a named tuple, which is cheapest to build and to encode.
"""

import enum
from typing import NamedTuple, TypeAlias

from attrs import frozen

from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.encoding.lattices import WireState


@frozen
class Hello:
    """Asks for a `Status`, now and whenever the replica's view changes."""

    round: int
    view: ClusterView | None


@frozen
class Status:
    """Who a replica is, and what it knows of the cluster."""

    round: int  # 0 if nobody asked
    replica: str
    view: ClusterView | None  # None from a blank replica
    advertise: str | None
    lattices: tuple[str, ...]
    held_for: str | None  # the cluster that is about to take this blank replica in
    objects: int

    @property
    def cluster(self) -> str | None:
        return self.view.committed.cluster if self.view else None


class Stage(enum.IntEnum):
    HOLD = 0
    RELEASE = 1
    JOIN = 2


@frozen
class Enlist:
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
    claim: tuple[str, int] | None  # (claimant, turn), if the object may not exist: see claims.py
    help_since: int | None  # if not None, asks for the last learnt state, as changes since then


class Outcome(enum.IntEnum):
    MERGED = 0
    NOT_FOUND = 1  # there is no such object yet; `pieces` are the claims on its name
    DEFERRED = 2  # the response is full: ask again
    OTHER_TYPE = 3
    UNKNOWN_LATTICE = 4
    TOO_LARGE = 5
    JOIN_FAILED = 6


class Answer(NamedTuple):
    name: str
    outcome: Outcome
    since: int = 0
    version: int = 0
    pieces: tuple[WireState, ...] = ()  # joined, they bring version `since` up to `version`
    help: tuple[int, tuple[WireState, ...]] | None = None  # likewise, for a version that was learnt
    detail: str = ""
    size: int = 0  # about how many bytes the whole object takes, if it has several pieces


@frozen
class BatchRequest:
    """The paper's REQ, for any number of names."""

    round: int
    to: str
    view: ClusterView
    asks: tuple[Ask, ...]


@frozen
class BatchResponse:
    """The paper's RESP. With no answers, it acknowledges a `Merge` or an empty request."""

    round: int
    replica: str
    answers: tuple[Answer, ...]


@frozen
class BatchCommit:
    """The paper's COMMIT. It names each learnt state by the version at which `to` held it."""

    to: str
    versions: tuple[tuple[str, int], ...]


class Record(NamedTuple):
    """An object, or its changes since some version: the join of `pieces`."""

    name: str
    type: str
    pieces: tuple[WireState, ...]


@frozen
class Scan:
    """Asks for a `Page` of the objects whose names come after `after`."""

    round: int
    to: str
    view: ClusterView
    prefix: str
    after: str
    since: int  # leave out what the replica had at this version
    contents: bool


@frozen
class Page:
    round: int
    replica: str
    records: tuple[Record, ...]
    last: str | None  # the last name looked at, or None if no more follow
    version: int


@frozen
class Merge:
    """Has a replica join whole objects into its own."""

    round: int
    to: str
    view: ClusterView
    records: tuple[Record, ...]


@frozen
class Watch:
    """Asks for one `Changed` for each name, once it is past the given version."""

    to: str
    versions: tuple[tuple[str, int], ...]


@frozen
class Changed:
    replica: str
    versions: tuple[tuple[str, int], ...]


@frozen
class Envelope:
    """All that nodes say to each other: the paper's REQ or RESP, on a lattice of the user's."""

    round: tuple[int, int]
    is_response: bool
    sender: str
    description: str  # of the lattice and the configuration's class
    states: tuple[WireState, ...]  # the sender's knowledge: see node/packing.py
    addresses: tuple[tuple[str, str], ...]  # (name, address), of the replicas in that knowledge
    identities: tuple[tuple[str, str], ...]  # (name, identity): see node/peers.py


Message: TypeAlias = (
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
    | Envelope
)
"""What a transport carries. Its contents are private: `rla.transports.encode` makes it bytes."""
