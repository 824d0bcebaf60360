"""Waking one real thread from others."""

import threading
from contextlib import suppress

from rla.transports import unpatched


class Bell:
    """Not an `Event`: Ctrl-C can leave the lock of one held, and another thread stuck on it."""

    __slots__ = ("_silent",)

    def __init__(self) -> None:
        self._silent: threading.Lock = unpatched.original("_thread", "allocate_lock")()
        self._silent.acquire()

    def ring(self) -> None:
        if self._silent.locked():
            with suppress(RuntimeError):  # another thread has just rung it
                self._silent.release()

    def wait(self, timeout: float = -1) -> bool:
        """Whether it has rung since the last wait."""
        return self._silent.acquire(timeout=timeout)
