"""A `Driver` with our own connections, the timers of a `Loop`, and perhaps a disk."""

import secrets
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import count
from typing import TYPE_CHECKING

from rla.core.cluster import ClientState, Synced
from rla.core.cluster.client.machine import start_client
from rla.transports.calls import Calls
from rla.transports.driver import Driver
from rla.transports.machine import M, MachineEffects
from rla.transports.net.alarms import log_contact
from rla.transports.net.loop import Cancellable, Loop
from rla.transports.net.network import Network
from rla.transports.net.resolver import NameService, system_name_service
from rla.transports.tls import TLS
from rla.transports.tuning import PRODUCTION, Tuning

if TYPE_CHECKING:  # a client has no disk, and so loads no SQLite
    from rla.transports.net.disk import Disk


class TcpDriver(Driver[M]):
    """Each kind of client waits in the way that is cheapest for it. So it does not `submit`, but
    adds to `calls`, and then has them handed over."""

    def __init__(
        self,
        loop: Loop,
        started: tuple[M, MachineEffects],
        tls: TLS | None,
        *,
        calls: Calls | None = None,
        disk: "Disk | None" = None,
        names: NameService = system_name_service,
        tuning: Tuning = PRODUCTION,
    ) -> None:
        state, effects = started
        self.loop, self.tuning = loop, tuning
        excess = disk.excess if disk else int
        self.network = Network(loop, self.step, tls, names=names, excess=excess, tuning=tuning)
        self._timers: dict[int, Cancellable] = {}
        self._timer_numbers = count()
        send, store = self.network.send, disk.store if disk else None
        super().__init__(state, now=loop.now, later=self._set_timer, send=send, store=store)
        self.calls = self._calls = calls or self._calls
        self.hand_over = partial(self.calls.hand_over, self.step, loop.now)
        self.perform(effects)

    def synced(self, event: Synced) -> None:
        self.step(event)
        self.network.resume()

    def close(self) -> None:
        super().close()
        self.calls.submitted.clear()
        self.calls.cancelled.clear()
        self.network.close()
        while self._timers:
            self._timers.popitem()[1].cancel()

    def _set_timer(self, delay: float, action: Callable[[], None]) -> None:
        number = next(self._timer_numbers)
        self._timers[number] = self.loop.later(delay, partial(self._go_off, number, action))

    def _go_off(self, number: int, action: Callable[[], None]) -> None:
        del self._timers[number]
        before = self.state
        action()
        log_contact(before, self.state)


def new_client(
    seeds: Iterable[str], timeout: float | None, tuning: Tuning
) -> tuple[ClientState, MachineEffects]:
    """With an identity of its own."""
    return start_client(seeds, secrets.randbits(128), timeout, tuning.sizes)


def lingering(driver: TcpDriver[ClientState]) -> Iterator[float]:
    """The pauses to make before closing a client, so that work which outlasts its call can end."""
    deadline = driver.loop.now() + driver.tuning.linger_seconds
    driver.hand_over()
    while driver.state.is_proposing and driver.loop.now() < deadline:
        yield 0.002
