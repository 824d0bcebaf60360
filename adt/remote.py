"""A named object at a cluster, in terms of encoded states."""

from rla.core import Caller, InvalidValue
from rla.core.cluster.protocol.calls import (
    Basis,
    Change,
    Constant,
    Freshness,
    Query,
    Reading,
    Update,
    UpdateAndQuery,
)
from rla.core.cluster.protocol.keys import is_key_type, shown
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.codec.codec import show
from rla.core.frozen import frozen
from rla.core.lattices.encoded import EncodedState
from rla.core.machine.names import check_name


@frozen
class Remote:
    client: Caller
    name: str
    type: ObjectType

    def __attrs_post_init__(self) -> None:
        if not hasattr(self.client, "submit"):
            is_block = hasattr(self.client, "__aenter__")
            advice = ": write `async with connect() as client`" if is_block else ""
            raise InvalidValue(f"expected a connected client, got {show(self.client)}{advice}")
        check_name(shown(self.name) if is_key_type(self.type.text) else self.name)

    async def learn(self, delta: EncodedState = None) -> EncodedState:
        """The paper's `propose`."""
        if delta is None:
            return (await self.read()).state
        call = UpdateAndQuery(self.name, self.type, Constant(delta))
        return (await self.client.submit(call)).state

    async def read(self) -> Reading:
        return await self.client.submit(Query(self.name, self.type))

    async def read_for_watch(self, freshness: Freshness | None) -> Reading:
        call = Query(self.name, self.type, for_watch=True, freshness=freshness)
        return await self.client.submit(call)

    async def follow_up(self, reading: Reading, change: Change, *, limited: bool = True) -> None:
        """Make a change that is based on `reading`."""
        origin, commits = reading.origin, reading.commits
        call = Update(self.name, self.type, change, origin=origin, limited=limited, commits=commits)
        await self.client.submit(call)

    async def join(self, delta: EncodedState) -> None:
        if delta is not None:
            await self.update(Constant(delta), Basis.NOTHING)

    async def update(self, change: Change, basis: Basis) -> None:
        await self.client.submit(Update(self.name, self.type, change, basis))
