"""Canonical codecs for unions.

Equal values must have equal bytes, so no two members may hold values that are equal. The exception
is among `bool`, `int` and `float`, where a number is written as the first of them that equals it.
"""

import typing
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import combinations
from typing import Any, Final

from rla.core.codec import hints
from rla.core.codec.codec import Codec, converted, fixed_tuple, optional, show
from rla.core.codec.notation import derived, readable
from rla.core.codec.paths import InvalidPart
from rla.core.errors import InvalidValue

_NUMBERS: Final = (int, bool, float)


def first_accepting(
    members: Sequence[Callable[[Any], Any]], value: object, expected: str
) -> tuple[int, Any]:
    """The position of the first function that does not refuse `value`, and its result."""
    inside: list[InvalidPart] = []
    for index, member in enumerate(members):
        try:
            return index, member(value)
        except InvalidPart as error:
            inside.append(error)
        except InvalidValue:
            continue
    if inside:  # the value has the outline of some member, whose complaint says more
        raise max(inside, key=lambda error: len(error.path))
    raise InvalidValue(f"expected {expected}, got {type(value).__name__} {show(value)}")


def union(members: Sequence[tuple[Any, Codec[Any]]]) -> Codec[Any]:
    """Takes annotations with their codecs. Each has an optional slot, and a value fills one."""
    members = sorted(members, key=lambda member: (member[0] is float, member[1].notation))
    _check_disjoint(members)
    codecs = [codec for _, codec in members]
    numbers = [cls for cls in _NUMBERS if any(hint is cls for hint, _ in members)]
    slots = fixed_tuple([optional(codec) for codec in codecs])
    notation = derived("union", slots.notation)
    writers, expected = [codec.write for codec in codecs], readable(notation)

    def take(value: Any) -> tuple[Any, ...]:
        index, _ = first_accepting(writers, value, expected)
        if len(numbers) > 1 and type(value) in _NUMBERS:
            value = next(_equal_numbers(value, numbers))
            index, _ = first_accepting(writers, value, expected)
        return tuple([value if at == index else None for at in range(len(codecs))])

    def build(parts: tuple[Any, ...]) -> Any:
        (value,) = [part for part in parts if part is not None]
        return value

    return converted(notation, slots, take, build, ordered=False)


def _equal_numbers(value: float, classes: Sequence[type]) -> Iterator[object]:
    for cls in classes:
        try:
            if cls(value) == value:
                yield cls(value)
        except OverflowError:
            continue


def _check_disjoint(members: Sequence[tuple[Any, Codec[Any]]]) -> None:
    for (a, first), (b, second) in combinations(members, 2):
        if _kinds(a) & _kinds(b) and not (a in _NUMBERS and b in _NUMBERS):
            raise InvalidValue(
                f"a {readable(first.notation)} may equal a {readable(second.notation)}, "
                "so their union cannot be an element or a key"
            )
        if first.notation == second.notation:
            raise InvalidValue(f"two members of a union are both {readable(first.notation)}")


_KINDS: Final[Mapping[type, type]] = {
    **dict.fromkeys([int, float, Decimal], float),
    **{cls: cls for cls in (str, bytes, tuple, frozenset)},
}


def _kinds(annotation: Any) -> set[object]:
    """Values of different kinds are never equal."""
    origin, args = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Annotated:
        return _kinds(args[0])
    if origin is typing.Literal or hints.is_union(annotation):
        parts = map(type, args) if origin is typing.Literal else args
        return {kind for part in parts for kind in _kinds(part)}
    cls = origin or annotation
    bases = getattr(cls, "__mro__", ())
    return {next((_KINDS[base] for base in bases if base in _KINDS), cls)}


def literal_check(allowed: Sequence[object]) -> Callable[[Any], Any]:
    """The identity on a `Literal`'s values, which refuses all others."""

    def check(value: object) -> object:
        if not any(type(value) is type(option) and value == option for option in allowed):
            raise InvalidValue(f"expected one of {show(list(allowed))}, got {show(value)}")
        return value

    return check
