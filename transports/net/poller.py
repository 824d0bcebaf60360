"""The least event loop that will do. Threads may take turns at running it, one at a time."""

import heapq
import selectors
import socket
import time
from collections import deque
from contextlib import suppress
from itertools import count
from typing import TypeAlias

from rla.transports import unpatched
from rla.transports.net.loop import Callback, Cancellable
from rla.transports.net.sockets import SocketLoop

Ready: TypeAlias = list[tuple[selectors.SelectorKey, int]]


class _Timer:
    __slots__ = ("action",)

    def __init__(self, action: Callback) -> None:
        self.action: Callback | None = action

    def cancel(self) -> None:
        self.action = None


class _Watched:
    __slots__ = ("readable", "writable")
    readable: Callback | None
    writable: Callback | None


class Poller(SocketLoop):
    """Its waits block the real thread, also under gevent and eventlet."""

    def __init__(self) -> None:
        self._selector = unpatched.selector()
        self._watched: dict[socket.socket, _Watched] = {}
        self._timers: list[tuple[float, int, _Timer]] = []
        self._order = count()
        self._posted: deque[Callback] = deque()
        self._ear, self._bell = unpatched.socket_pair()
        # Without it, a late `wake` might write to a reused descriptor.
        self._bell_lock = unpatched.original("_thread", "RLock")()
        self._ear.setblocking(False)
        self._bell.setblocking(False)
        self.watch(self._ear, self._hear, None)

    def now(self) -> float:
        return time.monotonic()

    def later(self, delay: float, action: Callback) -> Cancellable:
        timer = _Timer(action)
        heapq.heappush(self._timers, (time.monotonic() + delay, next(self._order), timer))
        return timer

    def from_thread(self, action: Callback) -> None:
        self._posted.append(action)
        self.wake()

    def wake(self) -> None:
        """End the present `wait`, or else the next. Any thread may call this."""
        with self._bell_lock, suppress(OSError):  # full, and so ringing already; or closed
            self._bell.send(b"!")

    def watch(
        self, sock: socket.socket, readable: Callback | None, writable: Callback | None
    ) -> None:
        events = selectors.EVENT_READ * bool(readable) | selectors.EVENT_WRITE * bool(writable)
        known = self._watched.get(sock)
        watched = known or _Watched()
        watched.readable, watched.writable = readable, writable  # `dispatch` may yet come to it
        if known and events:
            self._selector.modify(sock, events, watched)
        elif known:
            self._selector.unregister(sock)
            del self._watched[sock]
        elif events:
            self._watched[sock] = watched
            self._selector.register(sock, events, watched)

    def wait(self, timeout: float | None = None) -> Ready:
        """Until there is something to `dispatch`. Nothing is lost if this is interrupted."""
        if self._timers:
            left = self._timers[0][0] - time.monotonic()
            if timeout is None or left < timeout:
                timeout = left
        return self._selector.select(timeout)

    def dispatch(self, ready: Ready) -> None:
        """Sockets come first, so that no timer finds overdue an answer that has arrived."""
        for key, events in ready:
            watched: _Watched = key.data
            if events & selectors.EVENT_READ and watched.readable:
                watched.readable()
            if events & selectors.EVENT_WRITE and watched.writable:
                watched.writable()
        timers, now = self._timers, time.monotonic()
        if timers and timers[0][0] <= now:
            due = []  # apart, so that a timer that one of them sets waits for the next turn
            while timers and timers[0][0] <= now:
                due.append(heapq.heappop(timers)[2])
            for timer in due:
                if timer.action:
                    timer.action()

    def close(self) -> None:
        """Also closes the sockets that are still watched."""
        with self._bell_lock:
            self.abandon()

    def abandon(self) -> None:
        """`close` for a forked child: it takes no lock, and changes nothing for the parent."""
        with suppress(OSError):  # no child inherits a kqueue
            self._selector.close()
        for sock in (self._bell, *self._watched):
            sock.close()

    def _hear(self) -> None:
        with suppress(BlockingIOError):
            self._ear.recv(4096)
        for _ in range(len(self._posted)):
            self._posted.popleft()()
