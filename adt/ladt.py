"""Lattice abstract data types as pure values, and their composition (the paper's section 3).

The paper gives an L-ADT one transition function τ(z, a) and one output function δ(z, a). Here each
input `a` carries its own part of both, so that every operation has its own result type.
"""

from collections.abc import Callable, Iterable
from itertools import product
from typing import Generic, TypeVar

from rla.core import InvalidValue, Lattice, LawViolation, Product, Storable, check_lattice
from rla.core.codec.codec import show
from rla.core.frozen import frozen
from rla.core.lattice import PairLattice

S = TypeVar("S")
R = TypeVar("R")
A = TypeVar("A")
B = TypeVar("B")
Q = TypeVar("Q")
R_co = TypeVar("R_co", covariant=True)


@frozen
class Operation(Generic[S, R_co]):
    """An input to an L-ADT with states `S`. `LADT.update` and `LADT.query` make the usual kinds."""

    transition: Callable[[S], S] | None
    """The state after the operation, or None if it changes nothing."""

    output: Callable[[S], R_co]
    """Its result, from a state in which it has taken effect."""


def _no_output(state: object) -> None:
    """The paper's dummy response. An operation with this output need learn no state."""


def is_update(operation: Operation[S, R]) -> bool:
    return operation.output is _no_output


def expect_operation(operation: object) -> None:
    if not isinstance(operation, Operation):
        raise InvalidValue(f"expected an Operation, as an L-ADT's methods make: {show(operation)}")


def _itself(state: S) -> S:
    return state


class LADT(Generic[S]):
    """A data type whose states form a lattice, and whose operations only go up it and commute.

    Subclass it and give it a method for each operation. `name` is stored with each object: using
    that object under another name or lattice raises TypeMismatch.
    """

    def __init__(self, name: str, lattice: Lattice[S], initial: S | None = None) -> None:
        if not (isinstance(name, str) and name and name.isprintable()):
            raise InvalidValue(f"an L-ADT's name is printable text, not {show(name)}")
        if isinstance(lattice, type) or not hasattr(lattice, "bottom"):
            raise InvalidValue(f"expected a lattice such as Max(int), got {show(lattice)}")
        self._name = name
        self._lattice = lattice
        self._initial = lattice.bottom if initial is None else initial

    @property
    def name(self) -> str:
        """The name of the type."""
        return self._name

    @property
    def lattice(self) -> Lattice[S]:
        """The lattice of its states."""
        return self._lattice

    @property
    def initial(self) -> S:
        """The state of a new object: the lattice's bottom, unless another was given."""
        return self._initial

    def transition(self, state: S, operation: Operation[S, object]) -> S:
        """The paper's τ."""
        if operation.transition is None:
            return state
        return self._lattice.join(state, operation.transition(state))

    def output(self, state: S, operation: Operation[S, R]) -> R:
        """The paper's δ."""
        return operation.output(state)

    def update(self, change: S) -> Operation[S, None]:
        """The operation that joins `change` into the state, and returns nothing."""
        return Operation(lambda _: change, _no_output)

    def query(self, output: Callable[[S], R]) -> Operation[S, R]:
        """The operation that changes nothing, and returns `output` of the state."""
        return Operation(None, output)

    def read(self) -> Operation[S, S]:
        """The query that returns the whole state."""
        return Operation(None, _itself)

    def __repr__(self) -> str:
        return f"<L-ADT {self._name}>"


def expect_adt(adt: object) -> None:
    if not isinstance(adt, LADT):
        raise InvalidValue(f"expected an L-ADT such as MaxADT(int), got {show(adt)}")


class ProductADT(LADT[tuple[A, B]]):
    """Two L-ADTs as one, stored under one name and read atomically. Nest it for more than two."""

    def __init__(self, first: LADT[A], second: LADT[B], *, name: str | None = None) -> None:
        expect_adt(first)
        expect_adt(second)
        a, b = first.lattice, second.lattice
        lattice: Lattice[tuple[A, B]] = PairLattice(a, b)
        if isinstance(a, Storable) and isinstance(b, Storable):
            lattice = Product(a, b)
        name = name or f"Product[{first.name},{second.name}]"
        super().__init__(name, lattice, (first.initial, second.initial))

    def first(self, operation: Operation[A, R]) -> Operation[tuple[A, B], R]:
        """An operation of the first L-ADT, as one of the product."""
        expect_operation(operation)
        transition = _on_pairs(operation.transition, None)
        return Operation[tuple[A, B], R](transition, _of_part(operation, lambda pair: pair[0]))

    def second(self, operation: Operation[B, R]) -> Operation[tuple[A, B], R]:
        """An operation of the second L-ADT, as one of the product."""
        expect_operation(operation)
        transition = _on_pairs(None, operation.transition)
        return Operation[tuple[A, B], R](transition, _of_part(operation, lambda pair: pair[1]))

    def both(
        self, first: Operation[A, R], second: Operation[B, Q]
    ) -> Operation[tuple[A, B], tuple[R, Q]]:
        """An operation on each side, as one: no query sees either without the other."""
        expect_operation(first)
        expect_operation(second)
        return Operation(
            _on_pairs(first.transition, second.transition),
            lambda pair: (first.output(pair[0]), second.output(pair[1])),
        )


def _on_pairs(
    first: Callable[[A], A] | None, second: Callable[[B], B] | None
) -> Callable[[tuple[A, B]], tuple[A, B]] | None:
    if first is None and second is None:
        return None
    return lambda pair: (
        first(pair[0]) if first else pair[0],
        second(pair[1]) if second else pair[1],
    )


def _of_part(operation: Operation[A, R], part: Callable[[S], A]) -> Callable[[S], R]:
    if is_update(operation):
        return operation.output  # type: ignore[return-value]  # it ignores the state
    return lambda state: operation.output(part(state))


def check_adt(adt: LADT[S], operations: Iterable[Operation[S, object]]) -> None:
    """Try the lattice laws, and that `operations` commute, on the states that they reach.

    Raises LawViolation with a counterexample. An increment is one: what it adds depends on what
    came before.
    """
    inputs, lattice = list(operations), adt.lattice
    if not inputs:
        raise InvalidValue("there are no operations to check the laws on")
    once = [adt.initial, *(adt.transition(adt.initial, a) for a in inputs)]
    check_lattice(lattice, once)
    for state, a, b in product(once, inputs, inputs):
        after_a, after_b = adt.transition(state, a), adt.transition(state, b)
        in_turn = adt.transition(after_a, b)
        if in_turn != lattice.join(after_a, after_b):
            raise LawViolation(
                f"operations {inputs.index(a)} and {inputs.index(b)} of {adt.name} do not commute: "
                f"from {state!r} they reach {in_turn!r} in turn, "
                f"but {after_a!r} and {after_b!r} at once"
            )
