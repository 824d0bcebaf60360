"""trio as a `Loop`. Its tasks are protected from Ctrl-C, which trio raises in the main task."""

import socket
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

import trio

from rla.transports.net.loop import Callback, Cancellable
from rla.transports.net.resolver import NameService, system_name_service
from rla.transports.net.sockets import SocketLoop


class TrioLoop(SocketLoop):
    """Runs until `nursery` ends."""

    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery, self._token = nursery, trio.lowlevel.current_trio_token()
        self._clock = trio.lowlevel.current_clock()
        self._watches: dict[tuple[socket.socket, bool], tuple[Callback, trio.CancelScope]] = {}

    def now(self) -> float:
        return self._clock.current_time()

    def later(self, delay: float, action: Callback) -> Cancellable:
        self._nursery.start_soon(_run_timer, scope := trio.CancelScope(), delay, action)
        return scope

    def from_thread(self, action: Callback) -> None:
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(self._adopt, action)

    def watch(
        self, sock: socket.socket, readable: Callback | None, writable: Callback | None
    ) -> None:
        for for_writing, action in (False, readable), (True, writable):
            old = self._watches.get(key := (sock, for_writing))
            if old and old[0] == action:
                continue
            if old:
                self._watches.pop(key)[1].cancel()
            if action:
                self._watches[key] = action, (scope := trio.CancelScope())
                self._nursery.start_soon(_run_watch, scope, sock, for_writing, action)

    def _adopt(self, action: Callback) -> None:
        """An error in a callback of the token's would end the whole program."""
        with suppress(RuntimeError):  # the nursery has ended
            self.later(0, action)


@trio.lowlevel.enable_ki_protection
async def _run_timer(scope: trio.CancelScope, delay: float, action: Callback) -> None:
    with scope:
        await trio.sleep(delay)
        if not scope.cancel_called:
            action()


@trio.lowlevel.enable_ki_protection
async def _run_watch(
    scope: trio.CancelScope, sock: socket.socket, for_writing: bool, action: Callback
) -> None:
    wait = trio.lowlevel.wait_writable if for_writing else trio.lowlevel.wait_readable
    with scope:
        while not scope.cancel_called:
            await wait(sock)
            if not scope.cancel_called:
                action()


def name_service() -> NameService:
    """The one that the program has given trio, or else the system's."""
    custom = trio.socket.set_custom_hostname_resolver(None)  # trio has no other way to read it
    trio.socket.set_custom_hostname_resolver(custom)
    if custom is None:
        return system_name_service
    token = trio.lowlevel.current_trio_token()

    def ask(host: str) -> Iterable[tuple[object, ...]]:
        question = partial(trio.socket.getaddrinfo, host, 0, type=socket.SOCK_STREAM)
        try:
            return [entry[4] for entry in trio.from_thread.run(question, trio_token=token)]
        except trio.Cancelled:
            raise OSError("the program has ended") from None

    return ask
