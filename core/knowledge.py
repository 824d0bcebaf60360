"""The paper's triple (v, obj, T), its order ⊑*, its join and `decide`."""

from typing import Generic, Self, TypeVar

from attrs import field

from rla.core.configuration import C, Configuration, includes
from rla.core.frozen import frozen
from rla.core.lattice import Lattice, leq
from rla.core.view import View

S = TypeVar("S")

# For constructors: pyright does not infer a class's own type variables through a class method.
A = TypeVar("A")
D = TypeVar("D", bound=Configuration)


@frozen
class State(Generic[S, C]):
    """What is proposed and learnt: an object state with a configuration."""

    object: S
    configuration: C


@frozen
class Knowledge(Generic[S, C]):
    """All that a process has heard. It only grows, and every message carries it."""

    lattice: Lattice[S] = field(eq=False, repr=False)
    committed: State[S, C]  # v: the greatest state known to be learnt
    candidate: S  # obj: the join of all object states known to be proposed
    pending: frozenset[C]  # T: proposed configurations that `committed` does not include

    @staticmethod
    def initial(lattice: Lattice[A], configuration: D) -> "Knowledge[A, D]":
        """What every process knows at the start."""
        return Knowledge(lattice, State(lattice.bottom, configuration), lattice.bottom, frozenset())

    def join(self, other: Self) -> Self:
        """The paper's `updateState`, lines 18 to 20."""
        view = self._view.join(other._view)
        committed = self.lattice.join(self.committed.object, other.committed.object)
        candidate = self.lattice.join(self.candidate, other.candidate)
        return type(self)(self.lattice, State(committed, view.committed), candidate, view.pending)

    def __le__(self, other: Self) -> bool:
        """The partial order ⊑*."""
        later = other.committed.configuration
        return (
            other.has_committed(self.committed)
            and leq(self.lattice, self.candidate, other.candidate)
            and all(includes(later, u) or u in other.pending for u in self.pending)
        )

    def decide(self) -> State[S, C]:
        """The state to learn if nobody knows more."""
        return State(self.candidate, self._view.target)

    def has_committed(self, state: State[S, C]) -> bool:
        """Whether state ⊑ v."""
        return leq(self.lattice, state.object, self.committed.object) and includes(
            self.committed.configuration, state.configuration
        )

    @property
    def _view(self) -> View[C]:
        return View(self.committed.configuration, self.pending)
