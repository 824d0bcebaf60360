"""asyncio as a `Loop`. It uses protocols, which every event loop has, on every system."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVarTuple, cast

from rla.transports.net.loop import Callback, Cancellable, Channel, Receiver
from rla.transports.net.sockets import RECEIVE_BYTES, tune

Ts = TypeVarTuple("Ts")


class AsyncioLoop:
    """An error in a callback is a bug, which asyncio would only log. It goes to `on_failure`."""

    def __init__(
        self, loop: asyncio.AbstractEventLoop, on_failure: Callable[[Exception], None]
    ) -> None:
        self.native, self._on_failure = loop, on_failure
        self.unfinished: set[asyncio.Future[None]] = set()  # a socket is open until its own is done

    def now(self) -> float:
        return time.monotonic()  # uvloop's clock stands still during a turn

    def later(self, delay: float, action: Callback) -> Cancellable:
        return self.native.call_later(delay, self.guarded, action)

    def from_thread(self, action: Callback) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self.native.call_soon_threadsafe(self.guarded, action)

    def dial(self, ip: str, port: int, done: Callable[[OSError | None], None]) -> Channel:
        return _ProtocolChannel(self, ip, port, done)

    def guarded(self, action: Callable[[*Ts], object], *arguments: *Ts) -> None:
        try:
            action(*arguments)
        except Exception as error:
            self._on_failure(error)

    def track(self, future: asyncio.Future[None]) -> None:
        self.unfinished.add(future)
        future.add_done_callback(self.unfinished.discard)


class _ProtocolChannel(asyncio.BufferedProtocol):
    """Buffered, since asyncio would otherwise allocate 256 kB for each read."""

    _receiver: Receiver
    _lost: asyncio.Future[None]

    def __init__(
        self, loop: AsyncioLoop, ip: str, port: int, done: Callable[[OSError | None], None]
    ) -> None:
        self._loop, self._done = loop, done
        self._buffer = memoryview(bytearray(RECEIVE_BYTES))
        self._transport: asyncio.Transport | None = None
        self._is_closed = self._is_full = False
        # Not `create_task`: the program's task factory may be eager, and so could call `done`
        # before `dial` has returned.
        self._connecting = asyncio.Task(
            self._connect(ip, port), loop=loop.native, name="rla dialling"
        )
        loop.track(self._connecting)

    async def _connect(self, ip: str, port: int) -> None:
        try:
            await self._loop.native.create_connection(lambda: self, ip, port)
        except OSError as error:
            if not (self._is_closed or self._transport):
                self._is_closed = True
                self._loop.guarded(self._done, error)

    # As a channel

    def start(self, receiver: Receiver) -> None:
        self._receiver = receiver

    def write(self, data: bytes | memoryview) -> bool:
        assert self._transport
        if self._transport.is_closing():  # `connection_lost` is on its way
            return False
        self._transport.write(data)
        return not self._is_full

    def write_eof(self) -> None:
        assert self._transport
        self._transport.write_eof()

    def set_reading(self, reading: bool) -> None:
        assert self._transport
        (self._transport.resume_reading if reading else self._transport.pause_reading)()

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            if self._transport:
                self._transport.abort()
            else:
                self._connecting.cancel()

    # As a protocol

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if self._is_closed:
            self._transport.abort()
            return
        self._lost = self._loop.native.create_future()
        self._loop.track(self._lost)
        self._transport.set_write_buffer_limits(0)  # the queue that counts is the stream's
        tune(transport.get_extra_info("socket"))
        self._loop.guarded(self._done, None)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        if not self._is_closed:
            self._loop.guarded(self._receiver.received, bytes(self._buffer[:nbytes]))

    def eof_received(self) -> None:
        self._end(None)  # asyncio would first wait for the peer to take what is unsent

    def pause_writing(self) -> None:
        self._is_full = True

    def resume_writing(self) -> None:
        self._is_full = False
        self._loop.native.call_soon(self._drain)  # asyncio is still in the middle of a write

    def connection_lost(self, exc: Exception | None) -> None:
        if hasattr(self, "_lost"):
            self._lost.set_result(None)
        self._end(exc if exc is None or isinstance(exc, OSError) else OSError(str(exc)))

    def _drain(self) -> None:
        if not (self._is_closed or self._is_full):
            self._loop.guarded(self._receiver.drained)

    def _end(self, error: OSError | None) -> None:
        if not self._is_closed:
            self.close()
            self._loop.guarded(self._receiver.ended, error)
