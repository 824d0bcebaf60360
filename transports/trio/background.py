"""Tasks and listening sockets that last as long as an `async with` block."""

import ipaddress
import re
import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

import trio

from rla.core import InvalidValue
from rla.core.machine.address import join_address, split_address


@asynccontextmanager
async def background() -> AsyncIterator[trio.Nursery]:
    """A nursery that is cancelled when the block ends. A lone error comes out as itself, not in
    a group, so that a plain `except` around the block catches it."""
    try:
        async with trio.open_nursery(strict_exception_groups=True) as nursery:
            yield nursery
            nursery.cancel_scope.cancel()
    except BaseExceptionGroup as group:
        if len(group.exceptions) > 1:
            raise
        error = next(iter(group.exceptions))
    else:
        return
    raise error


@asynccontextmanager
async def shielded_background() -> AsyncIterator[trio.Nursery]:
    """As `background`, but its tasks go on while a cancellation from outside unwinds the block."""
    scope = trio.CancelScope(shield=True)
    send, receive = trio.open_memory_channel[trio.Nursery](1)

    @trio.lowlevel.enable_ki_protection
    async def keep_open() -> None:
        with scope:
            async with background() as nursery:
                send.send_nowait(nursery)
                await trio.sleep_forever()

    async with background() as outer:
        try:
            outer.start_soon(keep_open)
            yield await receive.receive()
        finally:
            scope.cancel()


async def open_listeners(
    address: str, stack: AsyncExitStack, *, beyond_loopback: bool, purpose: str = "listen"
) -> tuple[list[trio.SocketListener], str]:
    """Sockets that close with `stack`, and their address, with the port that was taken.

    ":PORT" stands for every address of the machine, in whichever of IPv4 and IPv6 it has.
    """
    is_everywhere = isinstance(address, str) and re.fullmatch(":[0-9]+", address) is not None
    host, port = split_address(f"0.0.0.0{address}" if is_everywhere else address)
    name = None if is_everywhere else host
    try:
        found = await trio.socket.getaddrinfo(
            name, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE
        )
        hosts = [str(entry[4][0]) for entry in found]
        if not (beyond_loopback or all(ipaddress.ip_address(ip).is_loopback for ip in hosts)):
            raise InvalidValue(
                f"anyone who can reach {address} could read and change the data: set up TLS, "
                "or, on a network that you trust, say so with --insecure (insecure=True)"
            )
        # With port 0 each of a name's addresses would get another port, so take only the first.
        listeners = await trio.open_tcp_listeners(port, host=name if port else hosts[0])
    except OSError as error:
        raise InvalidValue(f"cannot {purpose} at {address}: {error.strerror or error}") from error
    for listener in listeners:
        stack.callback(listener.socket.close)
    return listeners, join_address(host, listeners[0].socket.getsockname()[1])


def plain_socket(listener: trio.SocketListener, stack: AsyncExitStack) -> socket.socket:
    """The listener's socket, taken away from trio. It closes with `stack`."""
    return stack.enter_context(socket.socket(fileno=listener.socket.detach()))
