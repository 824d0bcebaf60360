"""One connection's bytes: a bounded queue that nobody waits on, and the loops that move them."""

import socket
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Final

import trio

from rla.transports.liveness import Liveness

_RECEIVE_BYTES: Final = 1 << 16
_WRITE_BYTES: Final = 1 << 16  # small enough that a slow link shows progress every few ticks


class Link:
    def __init__(self, liveness: Liveness) -> None:
        self.queued_bytes = 0
        self.liveness = liveness
        self.greeted = False  # whether a whole message has come on this connection
        self._queue: list[bytes] = []
        self._filled = trio.lowlevel.ParkingLot()
        self._plain: socket.socket | None = None

    def put(self, data: bytes) -> None:
        # Where nothing is ahead of it, write at once: waking the writer costs as much as a step.
        if self._plain and self._filled:
            with suppress(OSError):  # full or broken: the writer waits, or reports it
                data = data[self._plain.send(data) :]
            if not data:
                return
        self._queue.append(data)
        self.queued_bytes += len(data)
        self._filled.unpark()

    def take(self) -> bytes:
        data, self._queue, self.queued_bytes = b"".join(self._queue), [], 0
        return data

    @trio.lowlevel.enable_ki_protection
    async def write_to(self, stream: trio.abc.Stream) -> None:
        while True:
            if not self._queue:
                await self._filled.park()
            data = memoryview(self.take())
            # A short write shows nothing: buffers take it whether or not the peer is there.
            while len(data) > _WRITE_BYTES:
                await stream.send_all(data[:_WRITE_BYTES])
                data, self.liveness.progressed = data[_WRITE_BYTES:], True
            await stream.send_all(data)

    @contextmanager
    def on(self, stream: trio.abc.Stream) -> Iterator[Callable[[], Awaitable[bytes | bytearray]]]:
        """Attach to a stream, and give the way to receive from it."""
        if not isinstance(stream, trio.SocketStream):
            yield partial(stream.receive_some, _RECEIVE_BYTES)
            return
        self._plain = plain = socket.socket(fileno=stream.socket.fileno())
        try:
            plain.setblocking(False)
            yield partial(_receive, plain)
        finally:
            self._plain = None
            plain.detach()  # the descriptor is still the stream's to close


async def _receive(plain: socket.socket) -> bytes:
    """Waits first and reads after, where a stream would try a read that nearly always fails."""
    while True:
        await trio.lowlevel.wait_readable(plain)
        try:
            return plain.recv(_RECEIVE_BYTES)
        except BlockingIOError:
            pass
