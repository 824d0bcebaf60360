"""A counter that goes up and down."""

from collections.abc import Mapping
from typing import TypeAlias

from attrs import frozen
from immutables import Map

from rla.adt.handle import Handle, Remote
from rla.core import Caller, MapOf, Max, Product
from rla.core.cluster.protocol.calls import Basis
from rla.core.encoding.lattices import EncodedState
from rla.core.encoding.values import codec_for

Totals: TypeAlias = Mapping[str, tuple[int | None, int | None]]

_LATTICE = MapOf(str, Product(Max(int), Max(int)))  # client -> all it added, all it took away
_CLIENTS, _TOTALS = codec_for(str), codec_for(int)


@frozen
class _Add:
    """Raises the client's own total, so that delivering it twice changes nothing."""

    amount: int

    def __call__(self, state: EncodedState, client: str) -> EncodedState:
        # On the encoded state, as this runs once for each of a batch's many calls.
        key, side = _CLIENTS.write(client), self.amount < 0
        old = state[key][side] if state and key in state else None
        new = _TOTALS.encode(abs(self.amount) + (_TOTALS.decode(old) if old else 0))
        return Map({key: (None, new) if side else (new, None)})


class Counter(Handle[Totals, int]):
    """A sum. It keeps about 35 bytes for each client that ever added to it, so share clients."""

    __slots__ = ()

    def __init__(self, client: Caller, name: str) -> None:
        super().__init__(Remote.at(client, name, "Counter", _LATTICE))

    async def add(self, amount: int = 1) -> None:
        """Add `amount`, which may be negative. It counts once, however often it is resent."""
        _TOTALS.encode(amount)
        if amount:
            await self._remote.update(_Add(amount), Basis.OWN_WRITES)

    async def read(self) -> int:
        """The sum of all that was added."""
        return await self._read()

    def _show(self, state: Totals) -> int:
        return sum((up or 0) - (down or 0) for up, down in state.values())
