"""Checks that a lattice or a quorum system of your own obeys the laws the protocol relies on."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from copy import copy
from itertools import combinations_with_replacement, product
from typing import TypeVar

from rla.core.configuration import C, quorums, subsets
from rla.core.errors import InvalidValue, LawViolation
from rla.core.lattice import Lattice

S = TypeVar("S")


def check_lattice(lattice: Lattice[S], samples: Iterable[S]) -> None:
    """Try the laws on every triple of `samples`. Raises LawViolation with a counterexample."""
    states = list(samples)
    _check_join(lattice.join, states)
    join, bottom = _watched(lattice.join), lattice.bottom
    for a in (bottom, *states):
        if join(bottom, a) != a or join(a, bottom) != a:
            raise LawViolation(f"bottom is not the least state: joining it changes {a!r}")


def check_configurations(samples: Iterable[C]) -> None:
    """Try the lattice laws on `samples`, and the quorum laws on their joins of up to three."""
    states = list(samples)
    for state in states:
        try:
            hash(state)
        except TypeError as error:
            raise LawViolation(f"{state!r} must be immutable and hashable: {error}") from None
    _check_join(lambda a, b: a.join(b), states)
    everyone = frozenset(id for state in states for id in state.members)
    for joined in {a.join(b).join(c) for a, b, c in combinations_with_replacement(states, 3)}:
        found = set(quorums(joined))
        if joined.members and not found:
            raise LawViolation(f"{joined!r} has members but no quorum")
        strangers = everyone - joined.members
        for some in subsets(joined.members):
            if joined.is_quorum(some | strangers) != (some in found):
                raise LawViolation(f"{sorted(strangers)} are no members of {joined!r}, yet count")
        for quorum in found:
            if any(quorum | {member} not in found for member in joined.members):
                raise LawViolation(f"a superset of the quorum {set(quorum)} is none in {joined!r}")
            if (rest := joined.members - quorum) in found:
                raise LawViolation(
                    f"the quorums {sorted(quorum)} and {sorted(rest)} are disjoint in {joined!r}"
                )


def _watched(join: Callable[[S, S], S]) -> Callable[[S, S], S]:
    """A join that changes its arguments can make every other law seem to hold."""

    def checked(a: S, b: S) -> S:
        before = [state if isinstance(state, Hashable) else copy(state) for state in (a, b)]
        joined = join(a, b)
        if [a, b] != before:
            raise LawViolation(f"join changes its arguments, {before[0]!r} and {before[1]!r}")
        return joined

    return checked


def _check_join(join: Callable[[S, S], S], states: Sequence[S]) -> None:
    if not states:
        raise InvalidValue("there are no samples to check the laws on")
    join = _watched(join)
    for a in states:
        if join(a, a) != a:
            raise LawViolation(f"join is not idempotent on {a!r}")
    for a, b in product(states, repeat=2):
        if join(a, b) != join(b, a):
            raise LawViolation(f"join is not commutative on {a!r} and {b!r}")
    for a, b, c in product(states, repeat=3):
        if join(join(a, b), c) != join(a, join(b, c)):
            raise LawViolation(f"join is not associative on {a!r}, {b!r} and {c!r}")
