"""Any L-ADT on the paper's own `propose`: Figure 3, line by line."""

from collections.abc import Iterator
from typing import Generic, TypeVar, cast

from rla.adt.ladt import LADT, Operation, expect_adt, expect_operation
from rla.core import InvalidValue, Lattice, Proposer
from rla.core.codec.codec import show
from rla.core.configuration import C, ConfigurationLattice
from rla.core.lattice import PairLattice

S = TypeVar("S")
R = TypeVar("R")


class Reconfigurable(Generic[S, C]):
    """An interval-linearizable object, on a node that runs `adt.lattice`.

    If `adt` has a `ConfigurationADT` among its parts, that part is the nodes' own configuration:
    its queries give the real members and quorums, and its changes reconfigure.
    """

    def __init__(self, node: Proposer[S, C], adt: LADT[S]) -> None:
        expect_adt(adt)
        if not hasattr(node, "propose"):
            raise InvalidValue(f"expected a node, as Group.node and node give, got {show(node)}")
        if len(list(_configurations(adt.lattice, adt.initial))) > 1:
            raise InvalidValue(f"{adt.name} has more than one ConfigurationADT: nodes have one")
        self._node, self._adt = node, adt
        self._learnt = adt.initial  # (O_p, C_p)

    async def apply(self, operation: Operation[S, R]) -> R:
        """Carry out one of the L-ADT's operations."""
        expect_operation(operation)
        adt, lattice = self._adt, self._adt.lattice
        proposal = adt.transition(self._learnt, operation)
        before, after = (next(_configurations(lattice, s), None) for s in (self._learnt, proposal))
        change = None if after == before else cast(C, after)
        learnt = await self._node.propose(proposal, change)  # lines 1 and 3
        state = _under(lattice, learnt.object, learnt.configuration)
        self._learnt = lattice.join(self._learnt, state)  # calls may return out of order
        return adt.output(state, operation)  # lines 2 and 4


def _configurations(lattice: Lattice[S], state: S) -> Iterator[object]:
    """The parts of a state that belong to a ConfigurationADT."""
    if isinstance(lattice, ConfigurationLattice):
        yield state
    elif isinstance(lattice, PairLattice):
        first, second = cast(tuple[object, object], state)
        yield from _configurations(lattice.first, first)
        yield from _configurations(lattice.second, second)


def _under(lattice: Lattice[S], state: S, configuration: object) -> S:
    """`state`, with `configuration` as the part that belongs to a ConfigurationADT."""
    if isinstance(lattice, ConfigurationLattice):
        return cast(S, configuration)
    if isinstance(lattice, PairLattice):
        sides = zip(
            (lattice.first, lattice.second), cast(tuple[object, object], state), strict=True
        )
        return cast(S, tuple(_under(side, part, configuration) for side, part in sides))
    return state
