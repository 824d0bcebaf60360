"""Any L-ADT as a named object of a cluster: the paper's Figure 3."""

from typing import TypeVar

from rla.adt.handle import Handle
from rla.adt.ladt import LADT, Operation, expect_adt, expect_operation, is_update
from rla.core import Caller, InvalidValue, Storable
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.lattices.encoded import EncodedState
from rla.core.lattices.storable import decode_state, encode_state

S = TypeVar("S")
R = TypeVar("R")


class OfADT(Handle[S]):
    __slots__ = ("_adt", "_lattice", "_starts_at_bottom")

    def __init__(self, client: Caller, name: str, adt: LADT[S]) -> None:
        expect_adt(adt)
        if not isinstance(adt.lattice, Storable):
            raise InvalidValue(
                f"a cluster cannot hold {adt.name}: compose its lattice from Max, SetOf, Flag, "
                "Flat, Product and MapOf, or wrap its join in Custom"
            )
        super().__init__(client, name, ObjectType.of(adt.name, adt.lattice))
        self._adt = adt
        self._lattice: Storable[S] = adt.lattice
        self._starts_at_bottom = encode_state(self._lattice, adt.initial) is None

    def _show(self, state: EncodedState) -> S:
        shown = decode_state(self._lattice, state)
        return shown if self._starts_at_bottom else self._lattice.join(self._adt.initial, shown)

    async def _apply(self, operation: Operation[S, R]) -> R:
        # The paper applies τ to the last learnt state. As operations commute, that is the same as
        # joining in what τ makes of the initial state, which is small and is checked at once.
        initial, transition = self._adt.initial, operation.transition
        delta = encode_state(self._lattice, transition(initial)) if transition else None
        if is_update(operation):
            await self._remote.join(delta)
            return operation.output(initial)
        return operation.output(self._show(await self._remote.learn(delta)))

    async def _wait_for(self, threshold: S) -> S:
        lattice, difference = self._lattice, self._remote.type.lattice.difference
        wanted = encode_state(lattice, threshold)
        return await self.wait_until(lambda s: difference(wanted, encode_state(lattice, s)) is None)


class Replicated(OfADT[S]):
    """An object of any L-ADT. Updates and queries are linearizable; operations that are both are
    interval-linearizable, so that concurrent ones may each see the other."""

    __slots__ = ()

    async def apply(self, operation: Operation[S, R]) -> R:
        """Carry out one of the L-ADT's operations."""
        expect_operation(operation)
        return await self._apply(operation)

    async def read(self) -> S:
        """The whole state, at one instant."""
        return await self._read()

    async def wait_for(self, threshold: S) -> S:
        """Wait until the state includes `threshold`, and return it."""
        return await self._wait_for(threshold)
