"""Errors that say where in a value they arose: `Settings.limits['eu'][2]: expected int`."""

from collections.abc import Callable, Iterable
from typing import Any

from rla.core.errors import InvalidValue


class InvalidPart(InvalidValue):
    """An InvalidValue about a part of a value or of a type. `within` makes them."""

    path: str
    problem: str


def within(error: InvalidValue, step: str, owner: str = "value") -> InvalidPart:
    """`error`, as seen from one level up. The outermost `owner` begins the path."""
    path, problem = (error.path, error.problem) if isinstance(error, InvalidPart) else ("", error)
    outer = InvalidPart(f"{owner}{step}{path}: {problem}")
    outer.path, outer.problem = step + path, str(problem)
    return outer


def each(convert: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Convert the items of a collection, naming the position of one that is refused."""
    done: list[Any] = []
    try:
        for item in items:
            done.append(convert(item))
    except InvalidValue as error:
        raise within(error, f"[{len(done)}]") from None
    return done
