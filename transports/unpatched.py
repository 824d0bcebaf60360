"""Real threads, locks and sockets, also where gevent or eventlet has patched the standard library.

Their patches turn a thread into a greenlet, which runs only when the others yield, and tie each
lock and socket to one real thread. A client must renew its leases while the program computes, so it
works with the originals. They are looked up at each use, as rla may be imported before patching.
"""

import select
import selectors
import socket
import sys
import threading
import time
from collections.abc import Callable
from importlib import import_module
from typing import Any, Final, Literal

_JOIN_PAUSE_SECONDS: Final = 0.002


def patcher() -> Literal["gevent", "eventlet"] | None:
    """The library that has patched this process. Neither is ever imported here."""
    if "gevent.monkey" not in sys.modules and "eventlet.patcher" not in sys.modules:
        return None  # the usual case, which each call of a blocking client asks about
    if sys.platform == "win32":  # it has no `poll`, so there all of a client stays patched
        return None
    gevent = getattr(sys.modules.get("gevent.monkey"), "is_module_patched", None)
    if gevent and any(map(gevent, ("socket", "select", "threading"))):
        return "gevent"
    eventlet = getattr(sys.modules.get("eventlet.patcher"), "is_monkey_patched", None)
    if eventlet and any(map(eventlet, ("socket", "select", "thread"))):
        return "eventlet"
    return None


def original(module: str, name: str) -> Any:
    """What `module.name` was before any patching."""
    match patcher():
        case "gevent":
            return sys.modules["gevent.monkey"].get_original(module, name)
        case "eventlet":
            return getattr(sys.modules["eventlet.patcher"].original(module), name)
        case None:
            return getattr(sys.modules.get(module) or import_module(module), name)


def thread_id() -> int:
    """The same for all the greenlets of a real thread."""
    ident: int = original("_thread", "get_ident")()
    return ident


def start_thread(run: Callable[[], object], name: str) -> Callable[[], None]:
    """Start a real thread that does not keep the program from exiting.

    Returns a function that waits for its end, and lets other greenlets run meanwhile.
    """
    if not patcher():
        thread = threading.Thread(target=run, name=name, daemon=True)
        thread.start()
        return thread.join
    has_ended = False

    def run_to_the_end() -> None:
        nonlocal has_ended
        try:
            run()
        finally:
            has_ended = True

    def join() -> None:
        while not has_ended:
            time.sleep(_JOIN_PAUSE_SECONDS)

    original("_thread", "start_new_thread")(run_to_the_end, ())
    return join


def socket_pair() -> tuple[socket.socket, socket.socket]:
    if not patcher():
        return socket.socketpair()
    # The original `socket.socketpair` would wrap them in the patched class.
    first, second = original("_socket", "socketpair")()
    wrap = original("socket", "socket")
    return wrap(fileno=first.detach()), wrap(fileno=second.detach())


def selector() -> selectors.BaseSelector:
    return _PollSelector() if patcher() else selectors.DefaultSelector()


class _PollSelector(selectors.SelectSelector):
    """Patching removes or alters every selector of the standard library, so this one keeps only
    their bookkeeping. It waits with `poll`, since `select` takes no descriptor above 1,023."""

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        keys, poll = self.get_map(), original("select", "poll")()
        readable, writable = select.POLLIN, select.POLLOUT
        for key in keys.values():
            reads, writes = key.events & selectors.EVENT_READ, key.events & selectors.EVENT_WRITE
            poll.register(key.fd, readable * bool(reads) | writable * bool(writes))
        ready = []
        for fd, flags in poll.poll(None if timeout is None else max(timeout, 0) * 1000):
            # Any other flag is an error or a hang-up, which both reading and writing will report.
            events = selectors.EVENT_READ * bool(flags & ~writable)
            events |= selectors.EVENT_WRITE * bool(flags & ~readable)
            ready.append((keys[fd], events & keys[fd].events))
        return ready
