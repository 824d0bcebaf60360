"""Routines: small state machines that run inside a client, and make calls of their own.

A handle is a coroutine in its caller's task. It can do nothing between calls, nothing once it is
cancelled, and it knows nothing of other tasks. What needs one of these is a routine: the proposer
of a compare-and-set register, the renewal of a lease, and `all_of`. So they work under every
transport.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple, Protocol, TypeVar, cast

from attrs import field

from rla.core.cluster.protocol.calls import Freshness
from rla.core.collections.persistent import PersistentMap
from rla.core.errors import RlaError
from rla.core.frozen import evolve, frozen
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
        """A logical clock: the greatest version that some replica is known to have reached. It is
        0 until quorums have been heard from, since one replica alone may be far behind."""
        ...

    @property
    def epoch(self) -> int:
        """The greatest that the client has heard of."""
        ...

    @property
    def runs(self) -> int:
        """A number that changes whenever the client learns that a replica has started."""
        ...

    def call(self, call: Call[object]) -> int:
        """Gives the number that the `Return` will have."""
        ...

    def cancel(self, number: int) -> None:
        """Cancel one of the routine's own calls. It is told of no result."""
        ...

    def reply(self, result: Return) -> None:
        """End a `Delegate` call, if anyone still waits for it."""
        ...


def post(host: Host, call: Call[None]) -> None:
    """Make a call that ends at once, and whose result the routine has no use for."""
    host.cancel(host.call(call))


class Routine(Protocol):
    """An immutable value. In a step it is first given the news, and then asked to `proceed`."""

    @property
    def idle_bytes(self) -> int | None:
        """None while it has work. Otherwise how much it holds, which the client may then forget at
        any time, or 0 if nothing is worth keeping."""
        ...

    def asked(self, number: int, request: object, host: Host, /) -> "Routine":
        """The number is 0 for a hint from a replica, which needs no reply."""
        ...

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


def all_of(calls: Iterable[Call[R]]) -> Delegate[list[R]]:
    """Makes several calls at once, each with its own timeout. Once all have ended, it gives their
    results or raises the first error. A handle cannot do this itself, as it cannot start tasks."""
    return Delegate("", _AllOf, _AllOf, tuple(calls), patient=True)


class _Group(NamedTuple):
    calls: tuple[int, ...]
    results: PersistentMap[int, object] = PersistentMap()
    error: RlaError | None = None


@frozen
class _AllOf:
    """Every `all_of` of one client."""

    groups: PersistentMap[int, _Group] = PersistentMap()  # by the number of the `all_of`
    group_of: PersistentMap[int, int] = PersistentMap()  # for each open call
    cancelling: tuple[int, ...] = ()

    @property
    def idle_bytes(self) -> int | None:
        return None if self.groups else 0

    def asked(self, number: int, request: object, host: Host, /) -> "_AllOf":
        calls = {host.call(call): number for call in cast("tuple[Call[object], ...]", request)}
        added = evolve(self, group_of=self.group_of.update(calls))
        return added._with(number, _Group(tuple(calls)), host)

    def answered(self, result: Return, host: Host, /) -> "_AllOf":
        if (number := self.group_of.get(result.number)) is None:
            return self
        calls, results, error = self.groups[number]
        group = _Group(calls, results.set(result.number, result.value), error or result.error)
        return evolve(self, group_of=self.group_of.delete(result.number))._with(number, group, host)

    def _with(self, number: int, group: _Group, host: Host) -> "_AllOf":
        if len(group.results) < len(group.calls):
            return evolve(self, groups=self.groups.set(number, group))
        host.reply(Return(number, [group.results[call] for call in group.calls], group.error))
        return evolve(self, groups=self.groups.delete(number))

    def cancelled(self, number: int, /) -> "_AllOf":
        calls = self.groups.get(number, _Group(())).calls
        groups, group_of = self.groups.delete(number), self.group_of.update({}, calls)
        return _AllOf(groups, group_of, self.cancelling + calls)

    def proceed(self, host: Host, /) -> "_AllOf":
        for call in self.cancelling:
            host.cancel(call)
        return _AllOf(self.groups, self.group_of)
