"""Drives a state machine from a `Loop`: its connections, its timers, its calls and its disk."""

import secrets
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import count
from typing import Final, Generic, assert_never

from rla.core.cluster import (
    Cancelled,
    ClientState,
    Elapsed,
    Return,
    Send,
    SetTimer,
    Store,
    Submitted,
    Synced,
)
from rla.transports.machine import M, MachineEffects, MachineEvent
from rla.transports.net.alarms import log_contact
from rla.transports.net.calls import Calls
from rla.transports.net.disk import Disk
from rla.transports.net.loop import Cancellable, Loop
from rla.transports.net.network import Network
from rla.transports.net.resolver import NameService, system_name_service
from rla.transports.tls import TLS

LINGER_SECONDS: Final = 0.25


class Driver(Generic[M]):
    """Without a `disk`, the machine must ask for no `Store`."""

    def __init__(
        self,
        loop: Loop,
        started: tuple[M, MachineEffects],
        tls: TLS | None,
        *,
        calls: Calls | None = None,
        disk: Disk | None = None,
        names: NameService = system_name_service,
    ) -> None:
        self.loop, self.calls, self._disk = loop, calls or Calls(), disk
        self.network = Network(loop, self.step, tls, names, disk.excess if disk else int)
        self._timers: dict[int, Cancellable] = {}
        self._timer_numbers = count()
        self.state, effects = started
        self.perform(effects)

    def step(self, event: MachineEvent) -> None:
        self.state, effects = self.state.step(event)  # type: ignore[arg-type]  # see Machine
        self.perform(effects)

    def perform(self, effects: MachineEffects) -> None:
        for effect in effects:
            if isinstance(effect, Send):
                self.network.send(effect)
            elif isinstance(effect, Return):
                self.calls.finish(effect)
            elif isinstance(effect, Store):
                assert self._disk
                self._disk.store(effect)
            elif isinstance(effect, SetTimer):
                self._set_timer(effect.timer, self.loop.now() + effect.delay, effect.delay)
            else:
                assert_never(effect)

    def hand_over(self) -> None:
        """Tell the machine of all the calls made since the last time, which so form one batch."""
        calls = self.calls
        if calls.cancelled:
            cancelled = calls.cancelled.copy()
            for number in cancelled:
                calls.submitted.pop(number, None)
            self.step(Cancelled(tuple(cancelled.items())))
            for number in cancelled:
                del calls.cancelled[number]
        if calls.submitted:
            submitted = calls.submitted.copy()
            self.step(Submitted(tuple(submitted.items()), self.loop.now()))
            for number in submitted:
                del calls.submitted[number]

    def synced(self, event: Synced) -> None:
        self.step(event)
        self.network.resume()

    def close(self) -> None:
        """Fail the calls under way. The machine takes no further step."""
        self.calls.close()
        self.calls.submitted.clear()
        self.calls.cancelled.clear()
        self.network.close()
        while self._timers:
            self._timers.popitem()[1].cancel()

    def _set_timer(self, name: str, due: float, delay: float) -> None:
        number = next(self._timer_numbers)
        self._timers[number] = self.loop.later(delay, partial(self._elapse, number, name, due))

    def _elapse(self, number: int, name: str, due: float) -> None:
        del self._timers[number]
        before, now = self.state, self.loop.now()
        if now < due:  # uvloop counts whole milliseconds, and so can be early
            self._set_timer(name, due, due - now)
        else:
            self.step(Elapsed(name, now))
            log_contact(before, self.state)


def new_client(seeds: Iterable[str], timeout: float | None) -> tuple[ClientState, MachineEffects]:
    """With an identity of its own."""
    return ClientState.start(seeds, entropy=secrets.randbits(128), timeout=timeout)


def lingering(driver: Driver[ClientState]) -> Iterator[float]:
    """The pauses to make before closing a client, so that work which outlasts its call can end."""
    deadline = driver.loop.now() + LINGER_SECONDS
    driver.hand_over()
    while driver.state.is_proposing and driver.loop.now() < deadline:
        yield 0.002
