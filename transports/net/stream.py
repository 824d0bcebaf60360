"""One connection's bytes, through TLS if there is any, with a queue that nobody waits on."""

import ssl
from abc import ABC, abstractmethod
from collections import deque
from typing import Final

from rla.core import ProtocolError
from rla.transports.net.cipher import Cipher
from rla.transports.net.failures import is_refusal, lacks_tls
from rla.transports.net.liveness import Liveness, Timings
from rla.transports.net.loop import Callback, Cancellable, Channel, Loop
from rla.transports.tls import TLS

_WRITE_BYTES: Final = 1 << 16  # small enough that a slow link shows progress every few ticks


class Stream(ABC):
    """It takes bytes from the start, and sends them once it is open. It is used only once."""

    def __init__(self, loop: Loop, timings: Timings) -> None:
        self.loop, self.timings = loop, timings
        self.liveness = Liveness(timings)
        self.queued_bytes = 0
        self.is_open = False  # the handshakes have ended
        self.channel: Channel | None = None
        self.awaited: Cancellable | None = None  # a stream waits for one thing at a time
        self.cipher: Cipher | None = None
        self._queue: deque[bytes | memoryview] = deque()
        self._records = b""  # of TLS's own, which go before the queue
        self._is_full = False  # the channel takes no more until it has drained

    @abstractmethod
    def on_open(self) -> None: ...

    @abstractmethod
    def on_data(self, data: bytes) -> None:
        """May raise ProtocolError."""

    @abstractmethod
    def on_failure(self, cause: OSError | ProtocolError) -> None:
        """Must see to it that the stream is closed."""

    def attach(self, channel: Channel, tls: TLS | None, host: str | None) -> None:
        """`host` is the one that was dialled, or None for a connection that was accepted."""
        self.channel = channel
        channel.start(self)
        if tls is None:
            self._open()
            return
        self.after(self.timings.handshake, self.time_out)
        try:
            self.cipher = Cipher(tls, host)
        except (ssl.SSLError, ValueError) as error:  # no certificate could name this host
            self.on_failure(ProtocolError(f"TLS: {error}"))
        else:
            self.received(b"")

    def after(self, seconds: float, action: Callback) -> None:
        """In place of whatever was awaited."""
        self.stop_waiting()
        self.awaited = self.loop.later(seconds, action)

    def stop_waiting(self) -> None:
        if self.awaited:
            self.awaited.cancel()

    def time_out(self) -> None:
        self.on_failure(TimeoutError())

    def put(self, data: bytes) -> None:
        if self.is_open and not self._is_full and len(data) <= _WRITE_BYTES:
            self._write(data)  # nothing is ahead of it, since the queue fills the channel first
        else:
            self._queue.append(data)
            self.queued_bytes += len(data)
            self._flush()

    def close(self) -> None:
        self.stop_waiting()
        if self.channel:
            self.channel.close()
        self.channel, self.is_open, self.queued_bytes = None, False, 0
        self._queue.clear()

    def say_last(self, data: bytes) -> None:
        """Send `data`, if there is room, and then the end of the stream."""
        assert self.channel
        if data and not self._is_full:
            self._write(data)
        self.channel.write_eof()
        self.is_open = False

    # As the channel's receiver

    def received(self, data: bytes) -> None:
        self.liveness.progressed = True
        if cipher := self.cipher:
            try:
                data = cipher.decrypt(data)
            except ssl.SSLError as error:
                self._fail_in_tls(cipher, error)
                return
            if records := cipher.output():
                self._records += records
                self._flush()
            if cipher.is_established and not self.is_open:
                self._open()
        if data and self.is_open:
            try:
                self.on_data(data)
            except ProtocolError as error:
                self.on_failure(error)

    def drained(self) -> None:
        self._is_full = False
        self._flush()

    def ended(self, error: OSError | None) -> None:
        if error is None and self.cipher and not self.cipher.is_established:
            error = ssl.SSLEOFError()
        self.on_failure(error or ConnectionResetError("connection closed"))

    def _fail_in_tls(self, cipher: Cipher, error: ssl.SSLError) -> None:
        if not cipher.is_established and is_refusal(error) and not lacks_tls(error):
            self._records += cipher.output()
            self._flush()
        if cipher.is_established and not self.is_open:  # the peer's verdict came in the same read
            self._records, self.is_open = b"", True
        self.on_failure(error)

    def _open(self) -> None:
        self.stop_waiting()
        self.is_open, self.liveness = True, Liveness(self.timings)
        self._flush()
        self.on_open()

    def _flush(self) -> None:
        if self._records and self.channel and not self._is_full:
            records, self._records = self._records, b""
            self._is_full = not self.channel.write(records)
        while self._queue and self.is_open and not self._is_full:
            parts, size = [], 0
            while self._queue and size < _WRITE_BYTES:
                part, room = memoryview(self._queue.popleft()), _WRITE_BYTES - size
                if len(part) > room:
                    self._queue.appendleft(part[room:])
                parts.append(part[:room])
                size += len(parts[-1])
            self.queued_bytes -= size
            self._write(b"".join(parts))
            # A short write shows nothing: buffers take it whether or not the peer is there.
            self.liveness.progressed |= size == _WRITE_BYTES

    def _write(self, data: bytes) -> None:
        assert self.channel
        if self.cipher:
            try:
                data = self.cipher.encrypt(data)
            except ssl.SSLError:  # the peer has ended TLS; reading reports that
                return
        self._is_full = not self.channel.write(data)
