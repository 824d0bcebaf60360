"""What a state machine tells its transport to do."""

from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from rla.core.errors import RlaError
from rla.core.frozen import frozen
from rla.core.lattices.encoded import WireState
from rla.core.machine.message import Message

if TYPE_CHECKING:  # `View[Any]` would show as an Any in programs that match on `Store`
    from rla.core.cluster.protocol.configuration import ClusterView


@frozen
class Send:
    """Send `message` to an address, dialling it if need be, or on an accepted connection.

    It may be lost, repeated or late. Never wait for it: drop it if the queue is full.
    """

    to: str | int
    message: Message


@frozen
class SetTimer:
    """Deliver `Elapsed(timer, now)` once, in `delay` seconds."""

    timer: str
    delay: float


@frozen
class Return:
    """The call with this number is over: it raises `error` if there is one, or gives `value`."""

    number: int
    value: object = None
    error: RlaError | None = None


class Write(NamedTuple):
    """Replaces an object's pieces, each a (version, state), from position `first` on. With no
    pieces at all, it erases the name."""

    name: str
    type: str
    first: int
    pieces: tuple[tuple[int, WireState], ...]
    shrinks: bool  # whether old pieces may lie beyond the new ones, and have to be deleted
    generation: int = 0


@frozen
class Store:
    """Write this to disk, whole or not at all and after all earlier ones; then deliver `Synced`.

    Only `version` is public: `rla.transports.Storage` knows the rest.
    """

    version: int
    view: "ClusterView | None"  # None if it has not changed
    writes: tuple[Write, ...]


ClientEffect: TypeAlias = Send | SetTimer | Return
"""All that a client can ask for."""

ReplicaEffect: TypeAlias = Send | SetTimer | Store
"""All that a replica can ask for."""
