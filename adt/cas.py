"""The compare-and-set register. Unlike the paper's objects it needs consensus: see consensus/."""

from collections.abc import AsyncIterator, Callable
from typing import TypeVar

from rla.adt.consensus.settling import settle
from rla.adt.handle import Handle
from rla.adt.watch import Values
from rla.core import Caller, InvalidValue, LimitExceeded
from rla.core.cluster.consensus.types import register_type
from rla.core.codec import limits
from rla.core.codec.codec import Codec, show
from rla.core.codec.evolvable import value_codec
from rla.core.codec.hints import ValueType
from rla.core.codec.notation import spell
from rla.core.lattices.encoded import EncodedState

T = TypeVar("T")

_LARGEST_VALUE = limits.VALUE_BYTES - 4096  # leaves room for the ballot and the ids


def encoded(codec: Codec[T], value: T) -> bytes:
    data = codec.encode(value)
    if len(data) + data.count(0) > _LARGEST_VALUE:  # a zero is stored as two bytes
        raise LimitExceeded(f"the value takes over {_LARGEST_VALUE:,} bytes")
    return data


class CASRegister(Handle[T | None]):
    """One value, which can be changed depending on what it is.

    Each change takes effect exactly once, or raises Unavailable to say that its outcome is unknown.
    """

    __slots__ = ("_values",)

    def __init__(self, client: Caller, name: str, values: ValueType[T]) -> None:
        self._values: Codec[T] = value_codec(values)
        super().__init__(client, name, register_type(spell("CASRegister", self._values.notation)))

    async def read(self) -> T | None:
        """The value, or None."""
        return self._show((await settle(self._remote)).after)

    async def write(self, value: T) -> None:
        """Replace the value."""
        data = encoded(self._values, value)
        await settle(self._remote, lambda _: data)

    async def compare_and_set(self, expected: T | None, new: T) -> bool:
        """Write `new` if the value equals `expected`, where None stands for no value.

        False means that the call had no effect.
        """
        data = encoded(self._values, new)
        same = None if expected is None else self._values.encode(expected)
        wanted = self._show(same)  # a copy, in case the caller changes its own meanwhile

        def matches(held: bytes | None) -> bool:
            return held == same or self._show(held) == wanted

        applied = await settle(self._remote, lambda held: data if matches(held) else held)
        return matches(applied.before)

    async def update(self, function: Callable[[T | None], T]) -> T:
        """Replace the value with `function` of it, and give the new value.

        `function` may be called several times, also with values that are out of date, and it runs
        within the client. So it has to be quick, and free of effects. An error that it raises comes
        out of this call only if the value was current, and the call has then had no effect.
        """
        if not callable(function):
            raise InvalidValue(f"update() takes a function of the value, not {show(function)}")

        def rewrite(old: bytes | None) -> bytes:
            return encoded(self._values, function(self._show(old)))

        applied = await settle(self._remote, rewrite)
        return self._values.decode(applied.after or b"")

    def watch(self, *, stale_after: float | None = None) -> AsyncIterator[T | None]:
        """The present value, and then later ones as it changes, as for any other object."""
        return Values(self._remote, self._show, stale_after, is_consensus=True)

    def _show(self, state: EncodedState) -> T | None:
        return self._values.decode(state) if type(state) is bytes else None
