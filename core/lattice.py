"""Join-semilattices: all that `propose` needs to know of an object (the paper's Section 2)."""

from typing import Protocol, TypeVar

S = TypeVar("S")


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
