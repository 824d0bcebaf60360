"""Join-semilattices: all that `propose` needs to know of an object (the paper's Section 2)."""

from typing import Generic, Protocol, TypeVar

from rla.core.frozen import frozen

S = TypeVar("S")
A = TypeVar("A")
B = TypeVar("B")


class Lattice(Protocol[S]):
    """A join-semilattice with a least element. States are immutable and compare with `==`."""

    @property
    def bottom(self) -> S:
        """The least state."""
        ...

    def join(self, a: S, b: S, /) -> S:
        """The least upper bound: associative, commutative and idempotent."""
        ...


def leq(lattice: Lattice[S], a: S, b: S) -> bool:
    """Whether a ⊑ b in `lattice`."""
    return lattice.join(a, b) == b


@frozen
class PairLattice(Generic[A, B]):
    """The product of lattices that a cluster cannot hold, such as one of configurations."""

    first: Lattice[A]
    second: Lattice[B]

    @property
    def bottom(self) -> tuple[A, B]:
        return self.first.bottom, self.second.bottom

    def join(self, a: tuple[A, B], b: tuple[A, B], /) -> tuple[A, B]:
        return self.first.join(a[0], b[0]), self.second.join(a[1], b[1])
