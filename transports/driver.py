"""The part of a transport that is the same in all of them.

A driver holds a state machine's latest state, and carries out its effects in order:

    effect      the driver                              the transport then
    Send        calls `send`                            gives `step` a `Received` or `Disconnected`
    Store       calls `store`                           gives `step` a `Synced`
    SetTimer    calls `later`, and steps on `Elapsed`
    Return      ends the `submit` that waits for it

No message overtakes the `Store` that it depends on, because the machines themselves withhold it
until `Synced`. So nothing here waits for the disk.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Generic, TypeVar, assert_never

import sniffio

from rla.core import InvalidValue, RlaError
from rla.core.cluster import (
    Call,
    ClientEffect,
    ClientEvent,
    Elapsed,
    ReplicaEffect,
    ReplicaEvent,
    Return,
    Send,
    SetTimer,
    Store,
)
from rla.transports.calls import Calls, outcome
from rla.transports.machine import M, role_of

if TYPE_CHECKING:
    import asyncio

    import trio

R = TypeVar("R")


class Driver(Generic[M]):
    """Runs a client, a replica or a node, whose latest state is `state`. Use it from one thread.

    It does nothing until `perform` is given the effects that came with the first state.
    """

    def __init__(
        self,
        state: M,
        *,
        now: Callable[[], float],
        later: Callable[[float, Callable[[], None]], object],
        send: Callable[[Send], object],
        store: Callable[[Store], object] | None = None,
    ) -> None:
        """`now` gives seconds on a monotonic clock, and `later(seconds, action)` runs `action` once
        that time has passed. `send` and `store` begin to carry out an effect; a machine that has
        no disk needs no `store`. None of them may wait, or call the driver before it returns."""
        self.state: M = state
        self._now, self._later, self._send, self._store = now, later, send, store or _no_disk
        self._role = role_of(state)
        self._calls = Calls(self._role)
        self._is_closed = False

    def step(self, event: ClientEvent | ReplicaEvent) -> None:
        """Report what happened on a connection or on the disk. After a ProtocolError the state is
        as it was: close the connection that the message came on."""
        if not self._is_closed:
            # Only a machine that stores is told `Synced`, and only one that takes calls of them.
            self.state, effects = self.state.step(event)  # type: ignore[arg-type, assignment]
            self.perform(effects)

    def perform(self, effects: Iterable[ClientEffect | ReplicaEffect]) -> None:
        """Carry out the machine's first effects. `step` does so for all later ones."""
        for effect in effects:
            if isinstance(effect, Send):
                self._send(effect)
            elif isinstance(effect, Return):
                self._calls.finish(effect)
            elif isinstance(effect, Store):
                self._store(effect)
            elif isinstance(effect, SetTimer):
                due = self._now() + effect.delay
                self._later(effect.delay, partial(self._elapse, effect.timer, due))
            else:
                assert_never(effect)

    async def submit(self, call: Call[R], /) -> R:
        """Make a call on a client or a node, under trio or asyncio. The calls of tasks that are
        ready together reach the machine as one batch."""
        if self._role == "replica":
            raise InvalidValue("a replica takes no calls: make them through a client")
        calls, returned = self._calls, _new_event()
        results: list[Return] = []

        def finish(result: Return) -> None:
            results.append(result)
            returned.set()

        number, is_first = next(calls.numbers), not calls.submitted
        calls.add(number, call, finish)
        if is_first:
            self._later(0, self._hand_over)
        try:
            await returned.wait()
        finally:
            if not results:  # at once, since the task may be about to close the driver
                calls.cancel(number, call)
                self._hand_over()
        return outcome(call, results[0])

    def close(self) -> None:
        """Calls under way, and later ones, raise Unavailable. Events and timers are now ignored."""
        self._is_closed = True
        self._calls.close()

    def _hand_over(self) -> None:
        self._calls.hand_over(self.step, self._now)

    def _elapse(self, timer: str, due: float) -> None:
        if self._is_closed:
            return
        if (now := self._now()) < due:  # uvloop counts whole milliseconds, and so can be early
            self._later(due - now, partial(self._elapse, timer, due))
        else:
            self.step(Elapsed(timer, now))


def _no_disk(store: Store) -> None:
    raise InvalidValue("this state machine keeps its state on a disk: give its Driver store=")


def _new_event() -> "asyncio.Event | trio.Event":
    """Imports only the event loop that is running."""
    try:
        library = sniffio.current_async_library()
    except sniffio.AsyncLibraryNotFoundError:
        library = None
    if library == "trio":
        import trio

        return trio.Event()
    if library == "asyncio":
        import asyncio

        return asyncio.Event()
    raise RlaError("a Driver's calls need trio or asyncio, and neither is running here")
