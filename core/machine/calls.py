"""Calls: what a user asks of a state machine, and how long the user waits for the result."""

import math
from typing import Generic, NamedTuple, Protocol, TypeVar

from rla.core.errors import InvalidValue

R = TypeVar("R")
K_co = TypeVar("K_co", covariant=True)
R_co = TypeVar("R_co", covariant=True)


class Call(Generic[R_co]):
    """Something to ask of a client, with the type of its result. Transports only pass it on."""

    __slots__ = ()


class Caller(Protocol):
    """What a handle needs of a client, whatever its transport."""

    async def submit(self, call: Call[R], /) -> R:
        """Hand `call` to the client's state machine, and wait for its `Return`."""
        ...


class Waiter(NamedTuple, Generic[K_co]):
    """A call that has yet to return."""

    number: int
    call: K_co
    began: float
    deadline: float = math.inf


def in_seconds(timeout: float | None) -> float:
    if timeout is not None and not (isinstance(timeout, int | float) and timeout > 0):
        raise InvalidValue(f"a timeout is a positive number of seconds or None, not {timeout!r}")
    return timeout or math.inf
