"""Accepting connections as trio streams, also while the process has no descriptors left."""

from collections.abc import Awaitable, Callable, Iterable

import trio

from rla.transports import logs
from rla.transports.net.sockets import ACCEPT_AGAIN_SECONDS, EXHAUSTED

log = logs.logger("rla.network")


async def serve_listeners(
    handler: Callable[[trio.SocketStream], Awaitable[None]],
    listeners: Iterable[trio.SocketListener],
) -> None:
    """In place of trio's, which logs each failed accept from the event loop, and can block it."""

    async def handle(stream: trio.SocketStream) -> None:
        with stream.socket:
            await handler(stream)

    async def accept(listener: trio.SocketListener) -> None:
        with listener.socket:
            while True:
                try:
                    nursery.start_soon(handle, await listener.accept())
                except OSError as error:
                    if error.errno not in EXHAUSTED:
                        raise
                    log.warning("cannot accept a connection for now: %s", error.strerror)
                    await trio.sleep(ACCEPT_AGAIN_SECONDS)

    async with trio.open_nursery() as nursery:
        for listener in listeners:
            nursery.start_soon(accept, listener)
