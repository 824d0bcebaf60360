"""What a transport tells a state machine."""

from typing import Any, TypeAlias

from rla.core.frozen import frozen
from rla.core.machine.calls import Call
from rla.core.machine.message import Message


@frozen
class Received:
    """A message came from `source`: an address that we dialled, or the number that the transport
    gave to a connection that it accepted."""

    source: str | int
    message: Message


@frozen
class Receiving:
    """Part of a long message has come from `source`, and the rest is still on its way."""

    source: str | int


@frozen
class Disconnected:
    """The connection with `source` ended or could not be made. `reason` goes into errors.

    `refused` says that the peer is there but will not talk to us, as when TLS fails: a client that
    all its seeds refuse fails its calls at once.
    """

    source: str | int
    reason: str = "connection closed"
    refused: bool = False


@frozen
class Elapsed:
    """A timer that `SetTimer` asked for went off. `now` is in seconds, on a monotonic clock."""

    timer: str
    now: float


@frozen
class Submitted:
    """The user made calls, each with a number never used before by this client.

    Calls submitted together share their messages, so gather all that are ready.
    """

    calls: tuple[tuple[int, Call[Any]], ...]
    now: float


@frozen
class Cancelled:
    """Nobody waits for these calls any longer. An update may take effect all the same."""

    calls: tuple[tuple[int, Call[Any]], ...]


@frozen
class Synced:
    """The `Store` with this version, and all before it, would now survive a power cut."""

    version: int


ClientEvent: TypeAlias = Received | Receiving | Disconnected | Elapsed | Submitted | Cancelled
"""All that a client can be told."""

ReplicaEvent: TypeAlias = Received | Receiving | Disconnected | Elapsed | Synced
"""All that a replica can be told."""
