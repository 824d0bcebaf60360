"""What a client for code with no event loop has, whether it is over TCP or in memory.

A handle awaits nothing but `submit`. Here `submit` blocks instead of suspending, so `run` takes a
handle's coroutine from start to end in one step, on the calling thread.
"""

import inspect
from abc import abstractmethod
from collections.abc import AsyncIterable, Awaitable, Coroutine, Generator, Iterator
from contextvars import ContextVar
from typing import Any, Final, Generic, NoReturn, Self, TypeVar

from rla.core import InvalidValue, RlaError, TimedOut
from rla.core.cluster import Call, Return
from rla.core.cluster.protocol.calls import WithTimeout, untimed
from rla.core.cluster.protocol.routines import Delegate
from rla.core.machine.calls import in_seconds
from rla.core.machine.pending_calls import guard_calls
from rla.transports.calls import outcome
from rla.transports.client import Client
from rla.transports.plain import PlainCalls

R = TypeVar("R")

# None outside `run`. Greenlets would share a thread-local that was made before gevent's patching.
_DEADLINE: Final = ContextVar[float | None]("rla deadline", default=None)


class _Expired(BaseException):
    """Not an Exception, so that a retry loop inside `run` cannot outlast the timeout."""


class _Finished(Coroutine[object, object, None]):
    """Stands for a call that has been made, so that code for any `Client` can await it."""

    def __await__(self) -> Generator[object, None, None]:
        yield from ()

    def send(self, value: object, /) -> NoReturn:
        raise StopIteration

    def throw(self, error: Any, /, *details: Any) -> NoReturn:  # pyright: ignore[reportIncompatibleMethodOverride]
        raise error

    def close(self) -> None:
        pass


@guard_calls
class BlockingClient(Client):
    """What `connect` gives. Any number of threads may share it, and their calls are batched."""

    @abstractmethod
    def _now(self) -> float: ...

    @abstractmethod
    def _call(self, call: Call[object], deadline: float) -> Return | None:
        """None if the deadline passes first."""

    @abstractmethod
    def close(self) -> None:
        """End this process's connections. Calls under way, and later ones, raise Unavailable."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def with_timeout(self, seconds: float | None) -> "BlockingClient":
        """The same connection, as a client whose calls have that timeout. None means no timeout.
        Closing either client closes both."""
        return _TimedBlockingClient(self, in_seconds(seconds))

    @property
    def plain(self) -> PlainCalls:
        """The client's own operations as plain calls, as in `client.plain.names()`."""
        return PlainCalls(self, self.run)

    def delete(self, name: str | None = None, *, prefix: str | None = None) -> "_Finished":  # pyright: ignore[reportIncompatibleMethodOverride]
        """Delete an object of any type, if there is one, or all whose names start with `prefix`.

        It needs no `run`. Having no result, it could otherwise be left undone unnoticed.
        """
        deletion = super().delete(name, prefix=prefix)
        if _DEADLINE.get() is None:
            self.run(deletion)
        else:  # within `run`, whose timeout holds for this too
            next(deletion.__await__(), None)
        return _Finished()

    def run(self, work: Awaitable[R], /, *, timeout: float | None = None) -> R:
        """The result of a handle's method, or of an async function that awaits only such methods.

        Raises TimedOut if all of it takes more than `timeout` seconds; the client's own timeout
        for a quorum holds as well. After that, or after Ctrl-C, the client stays usable, and the
        outcome of an update is unknown.
        """
        if not inspect.isawaitable(work):
            raise InvalidValue(f"run takes a call, as in run(handle.read()), not {work!r}")
        steps, outer = work.__await__(), _DEADLINE.get()
        try:
            _DEADLINE.set(self._now() + in_seconds(timeout))
            next(steps)
        except StopIteration as stop:
            result: R = stop.value
            return result
        except _Expired:
            raise TimedOut(
                f"timed out after {timeout:g} s. If this was an update, it may still take effect."
            ) from None
        finally:
            _DEADLINE.set(outer)
            steps.close()
        raise RlaError("run has no event loop: inside it, await only handles of blocking clients")

    def iterate(self, values: AsyncIterable[R], /, *, timeout: float | None = None) -> Iterator[R]:
        """The values of a handle's `watch()`, for a plain `for` loop.

        Waiting more than `timeout` seconds for one raises TimedOut; the iterator can go on.
        """
        if not isinstance(values, AsyncIterable):
            raise InvalidValue(f"iterate takes a handle's watch(), not {values!r}")
        in_seconds(timeout)
        return _Iteration(self, values, timeout)

    async def submit(self, call: Call[R], /) -> R:
        """What handles use. It blocks, and so works only inside `run`."""
        deadline = _DEADLINE.get()
        if deadline is None:
            raise RlaError(
                "a blocking client cannot be awaited: write client.run(handle.read()), or connect "
                "with rla.transports.asyncio or rla.transports.trio"
            )
        if isinstance(inner := untimed(call), Delegate) and inner.insistent:
            deadline = max(deadline, self._now() + 0.1)
        if (result := self._call(call, deadline)) is None:
            raise _Expired
        return outcome(call, result)


class _TimedBlockingClient(BlockingClient):
    def __init__(self, client: BlockingClient, timeout: float) -> None:
        self._client, self._timeout = client, timeout

    def _now(self) -> float:
        return self._client._now()

    def _call(self, call: Call[object], deadline: float) -> Return | None:
        return self._client._call(WithTimeout(call, self._timeout), deadline)

    def close(self) -> None:
        self._client.close()

    def with_timeout(self, seconds: float | None) -> BlockingClient:
        return self._client.with_timeout(seconds)


class _Iteration(Generic[R]):
    """Not a generator, which a timeout would end."""

    def __init__(
        self, client: BlockingClient, values: AsyncIterable[R], timeout: float | None
    ) -> None:
        self._client, self._values, self._timeout = client, aiter(values), timeout

    def __iter__(self) -> Iterator[R]:
        return self

    def __next__(self) -> R:
        try:
            return self._client.run(anext(self._values), timeout=self._timeout)
        except StopAsyncIteration:
            raise StopIteration from None
