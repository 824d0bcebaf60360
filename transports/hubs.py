"""Waking greenlets from a real thread.

Under gevent and eventlet, each real thread has a *hub*: the event loop that switches between its
greenlets. Their locks are not to be trusted across real threads. So another thread only ever posts
an action to a hub, and the hub's own thread carries it out.
"""

import os
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any, Final
from weakref import WeakKeyDictionary

from rla.transports import unpatched
from rla.transports.net.loop import Callback


class Hub(ABC):
    def __init__(self, library: str, semaphores: str) -> None:
        self.process = os.getpid()
        self._spawn = import_module(library).spawn
        self.new_semaphore = import_module(semaphores).Semaphore

    @abstractmethod
    def post(self, action: Callback) -> None:
        """Have the hub call `action`, which must not wait. Any thread may call this."""

    def spawn(self, action: Callback) -> None:
        """Have a new greenlet of the hub call `action`. Any thread may call this."""
        self.post(lambda: self._spawn(action))


class _GeventHub(Hub):
    def __init__(self, native: Any) -> None:
        super().__init__("gevent", "gevent.lock")
        self._loop = native.loop

    def post(self, action: Callback) -> None:
        with suppress(ValueError):  # the loop was destroyed with its thread
            self._loop.run_callback_threadsafe(action)


class _EventletHub(Hub):
    """eventlet has no call for other threads, so its hub listens on a socket of ours."""

    def __init__(self, native: Any) -> None:
        super().__init__("eventlet", "eventlet.semaphore")
        self._posted: deque[Callback] = deque()
        self._ear, self._bell = unpatched.socket_pair()
        self._ear.setblocking(False)
        self._bell.setblocking(False)
        native.mark_as_reopened(self._ear.fileno())  # it may know an earlier owner of the number
        native.add(native.READ, self._ear.fileno(), self._hear, _ignore, _ignore)

    def post(self, action: Callback) -> None:
        self._posted.append(action)
        with suppress(BlockingIOError):  # full, and so ringing already
            self._bell.send(b"!")

    def _hear(self, fd: int) -> None:
        if self.process == os.getpid():  # a forked child must not take what is its parent's
            with suppress(BlockingIOError):
                self._ear.recv(4096)
            while self._posted:
                self._posted.popleft()()


def _ignore(*arguments: object) -> None:
    pass


class GreenBell:
    """A `Bell` for a greenlet: while it waits, the others of its thread run."""

    def __init__(self, hub: Hub) -> None:
        self._hub, self._rings = hub, hub.new_semaphore(0)

    def ring(self) -> None:
        self._hub.post(self._rings.release)

    def wait(self, timeout: float) -> bool:
        return bool(self._rings.acquire(timeout=timeout))


_HUBS: Final = WeakKeyDictionary[object, Hub]()  # by the library's own
_MAIN: Final[dict[int, Hub]] = {}  # by process


def current_hub() -> Hub | None:
    """This thread's, if the process is patched."""
    kind: Callable[[Any], Hub]
    match unpatched.patcher():
        case "gevent":
            kind, native = _GeventHub, import_module("gevent").get_hub()
        case "eventlet":
            kind, native = _EventletHub, import_module("eventlet.hubs").get_hub()
        case None:
            return None
    hub = _HUBS.get(native)
    if hub is None or hub.process != os.getpid():
        hub = _HUBS[native] = kind(native)
        if is_main_thread():
            _MAIN[hub.process] = hub
    return hub


def main_hub() -> Hub | None:
    """The main thread's, once that thread has asked for its `current_hub`."""
    return _MAIN.get(os.getpid())


def is_main_thread() -> bool:
    """After a fork, `threading` may have the parent's id. On Linux it is also the process's."""
    return threading.get_native_id() in (os.getpid(), threading.main_thread().native_id)
