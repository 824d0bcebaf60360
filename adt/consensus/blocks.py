"""The counter from which locks draw their blocks of tokens. It is never deleted."""

from typing import Final

from rla.core import Caller
from rla.core.cluster.protocol.calls import Basis, UpdateAndQuery
from rla.core.cluster.protocol.object_type import TOKEN_BLOCKS, ObjectType
from rla.core.codec.codec import PRIMITIVES
from rla.core.lattices.encoded import EncodedState
from rla.core.lattices.storable import latest

_INTS: Final = PRIMITIVES["int"]
_TYPE: Final = ObjectType.of(TOKEN_BLOCKS, latest(_INTS))


def last_block(state: EncodedState) -> int:
    return int(_INTS.decode(state)) if type(state) is bytes else 0


async def next_block(client: Caller, last: int) -> int:
    """A block above `last`, and above all that were drawn before this call."""

    def following(state: EncodedState, client: str) -> EncodedState:
        return _INTS.write(max(last, last_block(state)) + 1)

    call = UpdateAndQuery(TOKEN_BLOCKS, _TYPE, following, Basis.ALL_WRITES)
    return last_block((await client.submit(call)).state)
