"""What can be asked of a client. Handles and membership changes are written in these terms."""

import enum
from collections.abc import Callable, Mapping
from typing import Generic, NamedTuple, Protocol, TypeAlias, TypeVar

from attrs import frozen

from rla.core.cluster.protocol.configuration import ClusterConfiguration, ClusterView
from rla.core.cluster.protocol.messages import Record, Stage, Status
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.encoding.lattices import EncodedState

R = TypeVar("R")
K_co = TypeVar("K_co", covariant=True)
R_co = TypeVar("R_co", covariant=True)


class Call(Generic[R_co]):
    """Something to ask of a client, with the type of its result. Transports only pass it on."""

    __slots__ = ()


class Caller(Protocol):
    """What a handle needs of a client, whatever its transport."""

    async def submit(self, call: Call[R], /) -> R:
        """Hand `call` to the client's state machine, and wait for its `Return`."""
        ...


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


@frozen
class ObjectCall(Call[EncodedState]):
    """An update, a query or both, on one object. A query gives the learnt state."""

    name: str
    type: ObjectType
    change: Change | None = None
    basis: Basis = Basis.NOTHING
    query: bool = True


Versions: TypeAlias = frozenset[tuple[str, int]]


@frozen
class AwaitChange(Call[Versions]):
    """Waits, with no timeout, until some replica has the object past the version in `seen`."""

    name: str
    seen: Versions


@frozen
class NewToken(Call[str]):
    """Gives a string that no other call of any client is given."""


@frozen
class GetView(Call[ClusterView]):
    """Gives the view: after a stable round, or else as soon as the client has one at all."""

    confirmed: bool = True


class Listing(NamedTuple):
    records: tuple[Record, ...]  # sorted by name
    last: str | None


@frozen
class ListPage(Call[Listing]):
    """Gives the next objects whose names start with `prefix`."""

    prefix: str
    after: str
    contents: bool


class TransferStatus(NamedTuple):
    moved: int  # objects, since the transfer last had to start over
    committed: bool


@frozen
class Advance(Call[TransferStatus]):
    """Proposes a configuration, for good, and waits for its transfer to get a page further."""

    proposal: ClusterConfiguration


@frozen
class Poll(Call[Mapping[str, Status | str]]):
    """Gives the status of whatever is at each address, or the reason why there is none."""

    addresses: tuple[str, ...]
    enlist: tuple[Stage, ClusterView, tuple[str, ...]] | None = None  # with an id per address


ControlRequest: TypeAlias = GetView | ListPage | Advance
"""The calls that need rounds, but are on no one object."""


class Waiter(NamedTuple, Generic[K_co]):
    """A call that has yet to return."""

    number: int
    call: K_co
    deadline: float
