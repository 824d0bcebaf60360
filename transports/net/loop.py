"""What the network needs of an event loop. No method waits, or calls back before it returns."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

Callback: TypeAlias = Callable[[], object]


class Cancellable(Protocol):
    def cancel(self) -> object:
        """No callback follows. Cancelling twice, or after the end, does no harm."""


class Receiver(Protocol):
    def received(self, data: bytes) -> None: ...

    def drained(self) -> None:
        """What a `write` had to keep has now left."""

    def ended(self, error: OSError | None) -> None:
        """The channel is closed: by the peer, if there is no error."""


class Channel(Protocol):
    """A TCP connection."""

    def start(self, receiver: Receiver) -> None:
        """Begin reading."""

    def write(self, data: bytes | memoryview) -> bool:
        """Whether all of it has left. If not, write no more until `drained`."""
        ...

    def write_eof(self) -> None: ...

    def set_reading(self, reading: bool) -> None: ...

    def close(self) -> None:
        """At once, also while connecting. No callback follows."""


class Loop(Protocol):
    def now(self) -> float:
        """Seconds on a monotonic clock."""
        ...

    def later(self, delay: float, action: Callback) -> Cancellable:
        """Even with no delay, sockets and other tasks have a turn first."""
        ...

    def from_thread(self, action: Callback) -> None:
        """The one method for other threads. It does nothing once the loop has ended."""

    def dial(self, ip: str, port: int, done: Callable[[OSError | None], None]) -> Channel:
        """If `done` is given no error, it must start the channel or close it."""
        ...
