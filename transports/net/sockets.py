"""Channels and listeners on non-blocking sockets, for a loop that tells when a socket is ready."""

import errno
import os
import socket
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Final

from rla.transports import logs, unpatched
from rla.transports.net.keepalive import keepalive_options
from rla.transports.net.loop import Callback, Cancellable, Channel, Loop, Receiver

RECEIVE_BYTES: Final = 1 << 16
EXHAUSTED: Final = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS)
ACCEPT_AGAIN_SECONDS: Final = 0.1

_UNSENT_BYTES: Final = 1 << 14  # in the kernel; with more, a slow link would show no progress
# Some builds of Python for Linux, such as conda-forge's, lack the name of this option.
_LIMIT_UNSENT: Final = getattr(socket, "TCP_NOTSENT_LOWAT", 25 if sys.platform == "linux" else 0)

log = logs.logger("rla.network")


class SocketLoop(Loop, ABC):
    @abstractmethod
    def watch(
        self, sock: socket.socket, readable: Callback | None, writable: Callback | None
    ) -> None:
        """Call each action whenever the socket is so, in place of those given before."""

    def dial(self, ip: str, port: int, done: Callable[[OSError | None], None]) -> Channel:
        channel = SocketChannel(self)
        channel.connect(ip, port, done)
        return channel


def tune(sock: socket.socket) -> None:
    """For short messages that must leave at once, and long ones whose progress must show."""
    with suppress(OSError):  # the connection has broken already, or the system lacks the option
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if _LIMIT_UNSENT:
            sock.setsockopt(socket.IPPROTO_TCP, _LIMIT_UNSENT, _UNSENT_BYTES)


class SocketChannel:
    _sock: socket.socket
    _receiver: Receiver

    def __init__(self, loop: SocketLoop) -> None:
        self._loop = loop
        self._is_open = self._reading = False
        self._unsent: memoryview | None = None
        self._failing: Cancellable | None = None

    def adopt(self, sock: socket.socket) -> None:
        self._sock, self._is_open = sock, True
        sock.setblocking(False)
        tune(sock)

    def connect(self, ip: str, port: int, done: Callable[[OSError | None], None]) -> None:
        def connected() -> None:
            if number := self._sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                self.close()
                done(OSError(number, os.strerror(number)))
            else:
                done(None)

        try:
            family, endpoint = _endpoint(ip, port)
            self.adopt(unpatched.original("socket", "socket")(family))
            with suppress(BlockingIOError):
                self._sock.connect(endpoint)
            self._loop.watch(self._sock, None, connected)
        except OSError as error:
            self.close()
            self._failing = self._loop.later(0, partial(done, error))

    def start(self, receiver: Receiver) -> None:
        self._receiver = receiver
        self.set_reading(True)

    def set_reading(self, reading: bool) -> None:
        self._reading = reading
        self._watch()

    def write(self, data: bytes | memoryview) -> bool:
        try:
            sent = self._sock.send(data)
        except OSError:  # full or broken: `_flush` waits, or reports it
            sent = 0
        if sent == len(data):
            return True
        self._unsent = memoryview(data)[sent:]
        self._watch()
        return False

    def write_eof(self) -> None:
        with suppress(OSError):
            self._sock.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        if self._failing:
            self._failing.cancel()
        if self._is_open:
            self._is_open = False
            self._loop.watch(self._sock, None, None)
            self._sock.close()

    def _watch(self) -> None:
        if self._is_open:
            readable = self._read if self._reading else None
            self._loop.watch(self._sock, readable, self._flush if self._unsent else None)

    def _read(self) -> None:
        try:
            data = self._sock.recv(RECEIVE_BYTES)
        except BlockingIOError:
            return
        except OSError as error:
            self._end(error)
            return
        if data:
            self._receiver.received(data)
        else:
            self._end(None)

    def _flush(self) -> None:
        assert self._unsent
        try:
            self._unsent = self._unsent[self._sock.send(self._unsent) :] or None
        except BlockingIOError:
            return
        except OSError as error:
            self._read()  # the peer may have said why it left
            self._end(error)
            return
        if not self._unsent:
            self._watch()
            self._receiver.drained()

    def _end(self, error: OSError | None) -> None:
        if self._is_open:
            self.close()
            self._receiver.ended(error)


def _endpoint(ip: str, port: int) -> tuple[int, tuple[str, int] | tuple[str, int, int, int]]:
    if ":" not in ip:
        return socket.AF_INET, (ip, port)
    ip, _, zone = ip.partition("%")
    index = int(zone or 0) if zone.isdigit() or not zone else socket.if_nametoindex(zone)
    return socket.AF_INET6, (ip, port, 0, index)


class Listener:
    """Accepts connections, also after the process has had no descriptors left."""

    def __init__(
        self, loop: SocketLoop, sock: socket.socket, accept: Callable[[Channel, str], None]
    ) -> None:
        self._loop, self._sock, self._accept = loop, sock, accept
        self._pause: Cancellable | None = None
        sock.setblocking(False)
        self._listen()

    def cancel(self) -> None:
        """The socket stays open: it is the caller's."""
        if self._pause:
            self._pause.cancel()
        self._loop.watch(self._sock, None, None)

    def _listen(self) -> None:
        self._loop.watch(self._sock, self._take, None)

    def _take(self) -> None:
        try:
            sock, peer = self._sock.accept()
        except OSError as error:  # any other is about one connection, which has gone
            if error.errno in EXHAUSTED:
                log.warning("cannot accept a connection for now: %s", error.strerror)
                self.cancel()
                self._pause = self._loop.later(ACCEPT_AGAIN_SECONDS, self._listen)
            return
        with suppress(OSError):  # it has broken already, as the first read will show
            for option in keepalive_options():
                sock.setsockopt(*option)
        channel = SocketChannel(self._loop)
        channel.adopt(sock)
        self._accept(channel, peer[0])
