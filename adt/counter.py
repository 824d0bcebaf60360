"""A counter that goes up and down."""

from rla.adt.handle import Handle
from rla.core import Caller, MapOf, Max, Product
from rla.core.cluster.protocol.calls import Basis
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.codec.values import codec_for
from rla.core.collections.persistent import PersistentMap
from rla.core.frozen import frozen
from rla.core.lattices.encoded import EncodedState
from rla.core.lattices.storable import decode_state

_LATTICE = MapOf(str, Product(Max(int), Max(int)))  # client -> all it added, all it took away
_TYPE = ObjectType.of("Counter", _LATTICE)
_CLIENTS, _TOTALS = codec_for(str), codec_for(int)


@frozen
class _Add:
    """Raises the client's own total, so that delivering it twice changes nothing."""

    amount: int

    def __call__(self, state: EncodedState, client: str) -> EncodedState:
        # Works on the encoded state for speed, since this runs for every call in a batch.
        key, side = _CLIENTS.write(client), self.amount < 0
        totals = state.get(key) if isinstance(state, PersistentMap) else None
        old = totals[side] if isinstance(totals, tuple) else None
        new = _TOTALS.encode(abs(self.amount) + (_TOTALS.decode(old) if type(old) is bytes else 0))
        return PersistentMap({key: (None, new) if side else (new, None)})


class Counter(Handle[int]):
    """A sum. It keeps about 35 bytes for each client that ever added to it, so share clients."""

    __slots__ = ()

    def __init__(self, client: Caller, name: str) -> None:
        super().__init__(client, name, _TYPE)

    async def add(self, amount: int = 1) -> None:
        """Add `amount`, which may be negative. It counts once, however often it is resent."""
        _TOTALS.encode(amount)
        if amount:
            await self._remote.update(_Add(amount), Basis.OWN_WRITES)

    async def read(self) -> int:
        """The sum of all that was added."""
        return await self._read()

    def _show(self, state: EncodedState) -> int:
        return sum((up or 0) - (down or 0) for up, down in decode_state(_LATTICE, state).values())
