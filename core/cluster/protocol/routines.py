"""Routines: small state machines that run inside a client, and make calls of their own.

A handle is a coroutine in its caller's task. It can do nothing between calls, nothing once it is
cancelled, and it knows nothing of other tasks. What needs one of these is a routine: the proposer
of a compare-and-set register, and the renewal of a lease. So they work under every transport.
"""

from collections.abc import Callable, Hashable
from typing import Protocol, TypeVar

from attrs import field, frozen

from rla.core.cluster.protocol.calls import Freshness
from rla.core.machine.calls import Call
from rla.core.machine.effects import Return

R = TypeVar("R")


class Host(Protocol):
    """The client, as a routine sees it during one step."""

    @property
    def now(self) -> float:
        """The latest time that the client knows of. It is exact when a call begins or a `Sleep`
        ends, and otherwise a little early."""
        ...

    @property
    def identity(self) -> int: ...

    @property
    def calls(self) -> int:
        """How many calls this client's routines have made."""
        ...

    @property
    def clock(self) -> int:
        """A logical clock: the greatest version that some replica is known to have reached."""
        ...

    @property
    def runs(self) -> int:
        """A number that changes whenever the client learns that a replica has started."""
        ...

    def call(self, call: Call[object]) -> int:
        """Gives the number that the `Return` will have."""
        ...

    def cancel(self, number: int) -> None:
        """Cancel a `Sleep`."""
        ...

    def reply(self, result: Return) -> None:
        """End a `Delegate` call, if anyone still waits for it."""
        ...


class Routine(Protocol):
    """An immutable value. In a step it is first given the news, and then asked to `proceed`."""

    @property
    def idle_bytes(self) -> int | None:
        """None while it has work. Otherwise how much it holds, which the client may then forget at
        any time, or 0 if nothing is worth keeping."""
        ...

    def asked(self, number: int, request: object, host: Host, /) -> "Routine": ...

    def answered(self, result: Return, host: Host, /) -> "Routine": ...

    def cancelled(self, number: int, /) -> "Routine": ...

    def proceed(self, host: Host, /) -> "Routine": ...


@frozen
class Delegate(Call[R]):
    """Hands `request` to the client's routine under `key`, which `start` makes if need be."""

    name: str  # of the object, for errors
    key: Hashable
    start: Callable[[], Routine] = field(eq=False)
    request: object
    updates: bool = False
    freshness: Freshness | None = None  # takes the place of the client's timeout
    patient: bool = False  # whether it has no timeout at all
    insistent: bool = False
    """Whether the request is made even if the call is cancelled first. It may be made twice."""


@frozen
class Sleep(Call[float]):
    """Gives the time on the client's clock, once some has passed."""

    seconds: float = 0.0
