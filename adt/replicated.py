"""Any L-ADT as a replicated object: the paper's Figure 3."""

from typing import TypeVar

from rla.adt.handle import Handle, Remote
from rla.adt.ladt import LADT, Operation, expect_adt, expect_operation, is_update
from rla.core import Caller, InvalidValue, Storable

S = TypeVar("S")
R = TypeVar("R")


class OfADT(Handle[S, S]):
    __slots__ = ("_adt", "_starts_at_bottom")

    def __init__(self, client: Caller, name: str, adt: LADT[S]) -> None:
        expect_adt(adt)
        if not isinstance(adt.lattice, Storable):
            raise InvalidValue(
                f"a cluster cannot hold {adt.name}: compose its lattice from Max, SetOf, Flag, "
                "Flat, Product and MapOf, or wrap its join in Custom"
            )
        super().__init__(Remote.at(client, name, adt.name, adt.lattice))
        self._adt = adt
        self._starts_at_bottom = adt.lattice._pack(adt.initial) is None

    def _show(self, state: S) -> S:
        return state if self._starts_at_bottom else self._adt.lattice.join(self._adt.initial, state)

    async def _apply(self, operation: Operation[S, R]) -> R:
        # The paper applies τ to the last learnt state. As operations commute, that is the same as
        # joining in what τ makes of the initial state, which is small and is checked at once.
        remote, initial, transition = self._remote, self._adt.initial, operation.transition
        if is_update(operation):
            if transition:
                await remote.join(transition(initial))
            return operation.output(initial)
        delta = remote.lattice._pack(transition(initial)) if transition else None
        return operation.output(self._show(remote.lattice._unpack(await remote.learn(delta))))

    async def _wait_for(self, threshold: S) -> S:
        pack, shape = self._remote.lattice._pack, self._remote.kind.shape
        wanted = pack(threshold)
        return await self.wait_until(lambda state: shape.difference(wanted, pack(state)) is None)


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
