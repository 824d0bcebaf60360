"""Opening a stream, with TCP's handshake and then TLS's, and telling what broke one."""

import socket
import ssl
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Final, cast

import trio

from rla.core import ProtocolError
from rla.transports.failures import is_refusal, lacks_tls
from rla.transports.tls import TLS, accepting_context, certified_name, dialling_context
from rla.transports.trio.background import background

BROKEN: Final = (OSError, trio.BrokenResourceError, trio.TooSlowError, ProtocolError)

_HEAD_START_SECONDS: Final = 0.25  # of each IP address over the next, as in RFC 8305


async def open_tcp(ips: Sequence[str], port: int, seconds: float) -> trio.SocketStream:
    """A connection to whichever of a host's IP addresses accepts first."""
    sockets: list[trio.socket.SocketType] = []
    connected: list[trio.socket.SocketType] = []
    errors: list[OSError] = []

    @trio.lowlevel.enable_ki_protection
    async def attempt(ip: str, failed: trio.Event) -> None:
        try:
            numeric = await trio.socket.getaddrinfo(ip, port, type=socket.SOCK_STREAM)
            family, *_, endpoint = numeric[0]
            sockets.append(sock := trio.socket.socket(family))
            await sock.connect(endpoint)
        except OSError as error:
            errors.append(error)
            failed.set()
            if len(errors) == len(ips):
                nursery.cancel_scope.cancel()
        else:
            connected.append(sock)
            nursery.cancel_scope.cancel()

    try:
        async with background() as nursery:
            for ip in ips:
                nursery.start_soon(attempt, ip, failed := trio.Event())
                with trio.move_on_after(_HEAD_START_SECONDS if ip != ips[-1] else 0):
                    await failed.wait()
            await trio.sleep(seconds)
        if not connected:
            raise errors[0] if errors else TimeoutError
        stream = trio.SocketStream(connected[0])
        sockets.remove(connected[0])
        return stream
    finally:
        for sock in sockets:
            sock.close()


class _AlertKeeper:
    """Stands in for a context, to keep hold of the buffer that TLS writes to.

    When a handshake fails, OpenSSL leaves an alert there, which trio does not send. Without the
    alert, the peer could not tell a refusal from a forwarder that hangs up.
    """

    def __init__(self, context: ssl.SSLContext) -> None:
        self._context = context
        self.outgoing = ssl.MemoryBIO()

    def wrap_bio(
        self, incoming: ssl.MemoryBIO, outgoing: ssl.MemoryBIO, **options: Any
    ) -> ssl.SSLObject:
        self.outgoing = outgoing
        return self._context.wrap_bio(incoming, outgoing, **options)


async def secure(
    tcp: trio.SocketStream, tls: TLS | None, host: str | None, seconds: float
) -> trio.abc.Stream:
    """`host` is the one that was dialled, or None for a connection that was accepted."""
    if tls is None:
        return tcp
    keeper = _AlertKeeper(dialling_context(tls) if host else accepting_context(tls))
    stream = trio.SSLStream(
        tcp,
        cast(ssl.SSLContext, keeper),
        server_hostname=host and certified_name(host),
        server_side=not host,
        https_compatible=True,  # messages are framed, so a cut-off stream is noticed anyway
    )
    with trio.fail_after(seconds):
        try:
            await stream.do_handshake()
        except trio.BrokenResourceError as error:
            if is_refusal(cause := root_cause(error)) and not lacks_tls(cause):
                with suppress(trio.BrokenResourceError):
                    await tcp.send_all(keeper.outgoing.read())
            raise
    return stream


def root_cause(error: BaseException) -> BaseException:
    """What broke a connection, as one of Python's own errors or a ProtocolError.

    Reading and writing can fail at once, which makes a group. A refusal in it says the most, and
    anything in it that is not a broken connection is raised again.
    """
    if isinstance(error, BaseExceptionGroup):
        if others := error.split(BROKEN)[1]:
            raise others
        return max(map(root_cause, error.exceptions), key=is_refusal)
    if isinstance(error, trio.TooSlowError):
        return TimeoutError()
    wraps = isinstance(error, OSError | trio.BrokenResourceError)
    return root_cause(error.__cause__) if wraps and error.__cause__ else error
