"""Connections: dialled on demand or accepted, each with a bounded queue that nobody waits on."""

import os
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from typing import Final

import trio

from rla.core import ProtocolError
from rla.core.cluster import Disconnected, Received, Send, split_address
from rla.transports import logs
from rla.transports.tls import TLS
from rla.transports.trio.background import background
from rla.transports.trio.link import Link
from rla.transports.wire.frames import Decoder, encode, refusal

CONNECTIONS: Final = 4096
QUEUE_BYTES: Final = 32 << 20  # a message is dropped if this much is waiting before it
HANDSHAKE_SECONDS: Final = 5.0
SILENCE_SECONDS: Final = 20.0  # a live replica answers a heartbeat every second
REDIAL_SECONDS: Final = 0.1

_KEEPALIVE: Final = {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 6}
_BROKEN: Final = (OSError, trio.BrokenResourceError, trio.TooSlowError, ProtocolError)

log = logs.logger("rla.network")


class Network:
    def __init__(
        self,
        nursery: trio.Nursery,
        deliver: Callable[[Received | Disconnected], None],
        tls: TLS | None,
        is_behind: Callable[[], bool] = lambda: False,
    ) -> None:
        self._is_behind = is_behind
        self._nursery, self._deliver, self._tls = nursery, deliver, tls
        self._links: dict[str | int, Link] = {}
        self._numbers = count(1)
        self.accepted = 0
        self.bytes_sent = self.bytes_received = self.messages_received = self.refused = 0

    def send(self, send: Send) -> None:
        link = self._links.get(send.to)
        if link is None:
            if not isinstance(send.to, str):
                return  # that connection has closed
            link = self._links[send.to] = Link()
            self._nursery.start_soon(self._dial, send.to, link)
        if link.queued_bytes < QUEUE_BYTES:
            data = encode(send.message)
            self.bytes_sent += len(data)
            link.put(data)

    async def _dial(self, address: str, link: Link) -> None:
        """Runs for as long as there is something to send. Each attempt resolves the host anew."""
        host, port = split_address(address)
        while link.queued_bytes:
            link.greeted = False
            try:
                with trio.fail_after(HANDSHAKE_SECONDS):
                    tcp = await trio.open_tcp_stream(host, port)
                async with tcp:
                    await self._exchange(address, link, await self._secure(tcp, host))
                cause: BaseException = ConnectionResetError("connection closed")
            except (*_BROKEN, BaseExceptionGroup) as error:
                cause = _root_cause(error)
            hung_up = isinstance(cause, ConnectionResetError | BrokenPipeError)
            if self._tls and hung_up and not link.greeted:
                # In TLS 1.3 a client's handshake ends before its certificate has been judged.
                cause = ProtocolError(
                    "TLS: the replica hung up; it may not accept this certificate"
                )
            link.take()
            refused = isinstance(cause, ProtocolError | ssl.SSLError)
            self._deliver(Disconnected(address, _explain(cause), refused))
            await trio.sleep(REDIAL_SECONDS)
        del self._links[address]

    async def accept(self, tcp: trio.SocketStream) -> None:
        peer, stream = next(self._numbers), None
        self.accepted += 1
        try:
            tcp.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, True)
            for option, value in _KEEPALIVE.items():
                if hasattr(socket, option):
                    tcp.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
            stream = await self._secure(tcp, None)
            if self.accepted > CONNECTIONS:
                raise ProtocolError(f"the replica is at its limit of {CONNECTIONS} connections")
            link = self._links[peer] = Link()
            await self._exchange(peer, link, stream)
        except ProtocolError as error:
            await self._refuse(tcp, stream, str(error))
        except (*_BROKEN, BaseExceptionGroup) as error:
            cause = _root_cause(error)
            if stream is None and isinstance(cause, ssl.SSLError):
                plain = cause.reason == "WRONG_VERSION_NUMBER"
                reason = "this replica requires TLS" if plain else _explain(cause)
                await self._refuse(tcp, tcp if plain else None, reason)
        finally:
            self.accepted -= 1
        if self._links.pop(peer, None):
            self._deliver(Disconnected(peer))

    async def _refuse(
        self, tcp: trio.SocketStream, stream: trio.abc.Stream | None, reason: str
    ) -> None:
        self.refused += 1
        with trio.move_on_after(1), suppress(*_BROKEN):
            log.warning("closed a connection from %s: %s", tcp.socket.getpeername()[0], reason)
            if stream:
                await stream.send_all(refusal(reason))
            await tcp.send_eof()
            async for _ in tcp:  # to close on unread data would discard what we just sent
                pass

    async def _secure(self, tcp: trio.SocketStream, host: str | None) -> trio.abc.Stream:
        if self._tls is None:
            return tcp
        context = self._tls._dialling if host else self._tls._accepting
        stream = trio.SSLStream(
            tcp, context, server_hostname=host, server_side=not host, https_compatible=True
        )  # messages are framed, so a cut-off stream needs no closing handshake to be noticed
        with trio.fail_after(HANDSHAKE_SECONDS):
            await stream.do_handshake()
        return stream

    async def _exchange(self, source: str | int, link: Link, stream: trio.abc.Stream) -> None:
        decoder = Decoder()
        with link.on(stream) as receive:
            async with background() as nursery:
                nursery.start_soon(link.write_to, stream)
                # A client that was merely suspended must still find news of the cluster waiting.
                nursery.start_soon(_watch, link, isinstance(source, int))
                while data := await receive():
                    link.alive = True
                    self.bytes_received += len(data)
                    for message in decoder.feed(data):
                        self.messages_received += 1
                        link.greeted = True
                        self._deliver(Received(source, message))
                    while self._is_behind():
                        await trio.sleep(0.01)


async def _watch(link: Link, accepted: bool) -> None:
    """Ends a connection that is no longer used, or whose other end has vanished."""
    while True:
        link.alive = False
        await trio.sleep(SILENCE_SECONDS)
        if accepted and link.greeted:
            return  # from here on, TCP's keepalive notices a vanished peer
        if not link.alive:
            raise trio.TooSlowError


def _root_cause(error: BaseException) -> BaseException:
    """What broke a connection. Reading and writing can fail at once, which makes a group; anything
    in it that is not a broken connection is raised again."""
    if isinstance(error, BaseExceptionGroup):
        if others := error.split(_BROKEN)[1]:
            raise others
        return _root_cause(error.exceptions[0])
    wraps = isinstance(error, OSError | trio.BrokenResourceError)
    return _root_cause(error.__cause__) if wraps and error.__cause__ else error


def _explain(error: BaseException) -> str:
    match error:
        case ssl.SSLCertVerificationError():
            return f"TLS: the peer's certificate is not accepted: {error.verify_message}"
        case ssl.SSLError(reason="WRONG_VERSION_NUMBER"):
            return "TLS: the replica does not use it"
        case ssl.SSLError():
            return f"TLS: {(error.reason or str(error)).lower().replace('_', ' ')}"
        case socket.gaierror():
            return "unknown host"
        case OSError(errno=int(number)):
            return os.strerror(number).lower()
        case trio.TooSlowError():
            return "no answer"
    return str(error) or "connection lost"
