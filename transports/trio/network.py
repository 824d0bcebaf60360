"""Connections: dialled on demand or accepted, each with a bounded queue that nobody waits on.

Every task here is protected from KeyboardInterrupt, which trio then raises in the main task.
"""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from itertools import count
from typing import Final

import trio

from rla.core import ProtocolError
from rla.core.cluster import Disconnected, Received, Receiving, Send, split_address
from rla.core.cluster.protocol.messages import Hello
from rla.transports import logs
from rla.transports.failures import disconnection, explain, is_refusal, lacks_tls
from rla.transports.keepalive import keepalive_options
from rla.transports.liveness import PROBE_ANSWERS, Arrival, Liveness, Prognosis, Timings
from rla.transports.tls import TLS
from rla.transports.trio.background import background
from rla.transports.trio.link import Link
from rla.transports.trio.resolver import Resolver
from rla.transports.trio.streams import BROKEN, open_tcp, root_cause, secure
from rla.transports.wire.frames import Decoder, encode, is_mid_message, refusal

CONNECTIONS: Final = 4096
QUEUE_BYTES: Final = 32 << 20  # a message is dropped if this much is waiting before it

log = logs.logger("rla.network")


class Network:
    timings = Timings()

    def __init__(
        self,
        nursery: trio.Nursery,
        deliver: Callable[[Received | Receiving | Disconnected], None],
        tls: TLS | None,
        is_behind: Callable[[], bool] = lambda: False,
    ) -> None:
        self._is_behind = is_behind
        self._nursery, self._deliver, self._tls = nursery, deliver, tls
        self._links: dict[str | int, Link] = {}
        self._resolver = Resolver()
        self._numbers = count(1)
        self.accepted = 0
        self.bytes_sent = self.bytes_received = self.messages_received = self.refused = 0

    def send(self, send: Send) -> None:
        link = self._links.get(send.to)
        if link is None:
            if not isinstance(send.to, str):
                return  # that connection has closed
            link = self._links[send.to] = Link(Liveness(self.timings))
            self._nursery.start_soon(self._dial, send.to, link)
        link.liveness.sent = True
        if link.queued_bytes < QUEUE_BYTES:
            data = encode(send.message)
            self.bytes_sent += len(data)
            link.put(data)

    # Dialling

    @trio.lowlevel.enable_ki_protection
    async def _dial(self, address: str, link: Link) -> None:
        """Runs for as long as there is something to send."""
        watch = partial(self._watch_dialled, address)
        while link.queued_bytes:
            link.greeted = opened = False
            try:
                async with self._open(address) as stream:
                    link.liveness, opened = Liveness(self.timings), True
                    await self._exchange(address, link, stream, watch)
                cause: BaseException = ConnectionResetError("connection closed")
            except (*BROKEN, BaseExceptionGroup) as error:
                cause = root_cause(error)
            link.take()
            unconfirmed = self._tls is not None and opened and not link.greeted
            self._deliver(disconnection(address, cause, unconfirmed=unconfirmed))
            await trio.sleep(self.timings.redial)
        del self._links[address]

    @asynccontextmanager
    async def _open(self, address: str) -> AsyncIterator[trio.abc.Stream]:
        host, port = split_address(address)
        ips = await self._resolver.resolve(host, self.timings)
        async with await open_tcp(ips, port, self.timings.handshake) as tcp:
            yield await secure(tcp, self._tls, host, self.timings.handshake)

    @trio.lowlevel.enable_ki_protection
    async def _watch_dialled(self, address: str, link: Link) -> None:
        """Ends a connection that is no longer used, or no longer reaches its replica."""
        while (prognosis := await self._tick(link)) is not Prognosis.CLOSE:
            if prognosis is Prognosis.PROBE:
                async with background() as nursery:
                    nursery.start_soon(self._probe, address, link.liveness)
                    while (prognosis := await self._tick(link)) is Prognosis.PROBE:
                        pass
                if prognosis is Prognosis.CLOSE:
                    break
        raise TimeoutError

    @trio.lowlevel.enable_ki_protection
    async def _probe(self, address: str, liveness: Liveness) -> None:
        """Tries until the replica has answered on a connection of the probe's own."""
        while True:
            try:
                async with self._open(address) as stream:
                    decoder = Decoder()
                    for asked in range(PROBE_ANSWERS):
                        await trio.sleep(self.timings.probe_pause if asked else 0)
                        with trio.fail_after(self.timings.handshake):
                            await _greet(stream, decoder)
                    liveness.bypassed = True
                    return
            except BROKEN:
                await trio.sleep(self.timings.probe_pause)

    # Accepting

    @trio.lowlevel.enable_ki_protection
    async def accept(self, tcp: trio.SocketStream) -> None:
        peer, stream = next(self._numbers), None
        self.accepted += 1
        try:
            for option in keepalive_options():
                tcp.setsockopt(*option)
            stream = await secure(tcp, self._tls, None, self.timings.handshake)
            if self.accepted > CONNECTIONS:
                raise ProtocolError(f"the replica is at its limit of {CONNECTIONS} connections")
            link = self._links[peer] = Link(Liveness(self.timings))
            await self._exchange(peer, link, stream, self._watch_accepted)
        except ProtocolError as error:
            await self._refuse(tcp, stream, str(error))
        except (*BROKEN, BaseExceptionGroup) as error:
            cause = root_cause(error)
            if stream is None and lacks_tls(cause):
                await self._refuse(tcp, tcp, "this replica requires TLS")
            elif stream is None and is_refusal(cause):
                await self._refuse(tcp, None, explain(cause))
        finally:
            self.accepted -= 1
        if self._links.pop(peer, None):
            self._deliver(Disconnected(peer))

    @trio.lowlevel.enable_ki_protection
    async def _watch_accepted(self, link: Link) -> None:
        """Ends a connection that never speaks. After that, only TCP's keepalive ends it: a client
        that was merely suspended must still find news of the cluster waiting."""
        while not link.greeted:
            if await self._tick(link) is Prognosis.CLOSE:
                raise TimeoutError

    async def _refuse(
        self, tcp: trio.SocketStream, stream: trio.abc.Stream | None, reason: str
    ) -> None:
        self.refused += 1
        with trio.move_on_after(1), suppress(*BROKEN):
            log.warning("closed a connection from %s: %s", tcp.socket.getpeername()[0], reason)
            if stream:
                await stream.send_all(refusal(reason))
            await tcp.send_eof()
            async for _ in tcp:  # to close on unread data would discard what we just sent
                pass

    # Both

    async def _exchange(
        self,
        source: str | int,
        link: Link,
        stream: trio.abc.Stream,
        watch: Callable[[Link], Awaitable[None]],
    ) -> None:
        decoder, arrival, liveness = Decoder(), Arrival(self.timings), link.liveness
        with link.on(stream) as receive:
            async with background() as nursery:
                nursery.start_soon(link.write_to, stream)
                nursery.start_soon(watch, link)
                while True:
                    while self._is_behind():
                        liveness.progressed = True  # the silence is ours, and not the peer's
                        await trio.sleep(0.01)
                    if not (data := await receive()):
                        break
                    liveness.progressed = True
                    self.bytes_received += len(data)
                    if messages := decoder.feed(data):
                        link.greeted = True
                        arrival.complete()
                    for message in messages:
                        self.messages_received += 1
                        self._deliver(Received(source, message))
                    if is_mid_message(decoder) and arrival.is_due(trio.current_time()):
                        self._deliver(Receiving(source))

    async def _tick(self, link: Link) -> Prognosis:
        await trio.sleep(self.timings.tick)
        return link.liveness.tick()


async def _greet(stream: trio.abc.Stream, decoder: Decoder) -> None:
    """Returns once the replica has answered."""
    await stream.send_all(encode(Hello(0, None)))
    async for data in stream:
        if decoder.feed(data):
            return
    raise ConnectionResetError
