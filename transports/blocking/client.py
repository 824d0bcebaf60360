"""The blocking client, which starts an engine in each process that uses it.

A handle awaits nothing but `submit`. Here `submit` blocks instead of suspending, so `run` takes a
handle's coroutine from start to end in one step, on the calling thread.
"""

import inspect
import os
import sys
import time
import weakref
from collections.abc import AsyncIterable, Awaitable, Iterable, Iterator
from contextvars import ContextVar
from typing import Final, Generic, Literal, Self, TypeVar

from rla.core import InvalidValue, RlaError, Unavailable
from rla.core.cluster import Call
from rla.core.cluster.client.timeouts import in_seconds
from rla.core.cluster.protocol.routines import Delegate
from rla.core.cluster.unrun import guard_calls
from rla.transports.blocking.engine import Engine
from rla.transports.blocking.plain import PlainCalls
from rla.transports.client import Client
from rla.transports.environment import seeds_of, tls_of
from rla.transports.net.calls import closed, outcome
from rla.transports.net.driver import new_client
from rla.transports.tls import TLS

R = TypeVar("R")

# None outside `run`. Greenlets would share a thread-local that was made before gevent's patching.
_DEADLINE: Final = ContextVar[float | None]("rla deadline", default=None)


def connect(
    addresses: str | Iterable[str] | None = None,
    *,
    tls: TLS | Literal[False] | None = None,
    timeout: float | None = 10.0,
) -> "BlockingClient":
    """A client of the cluster at `addresses`. Any one live replica is enough to find the rest.

    `addresses` may be one string with commas, and defaults to RLA_CLUSTER. `tls` defaults to the
    files in RLA_TLS_CA, RLA_TLS_CERT and RLA_TLS_KEY, if set; False ignores them. A call that gets
    no quorum within `timeout` seconds raises Unavailable.

    It has no socket and no thread until its first call or its `with`, so it can be made at module
    level. In a forked child it connects again, as a new client.
    """
    in_seconds(timeout)
    return BlockingClient(seeds_of(addresses), tls_of(tls), timeout)


class TimedOut(Unavailable):
    """The `timeout` of `run` or `iterate` passed. The cluster may be well, with nothing to say."""


class _Expired(BaseException):
    """Not an Exception, so that a retry loop inside `run` cannot outlast the timeout."""


@guard_calls
class BlockingClient(Client):
    """What `connect` gives. Any number of threads may share it, and their calls are batched."""

    def __init__(self, seeds: tuple[str, ...], tls: TLS | None, timeout: float | None) -> None:
        self._seeds, self._tls, self._timeout = seeds, tls, timeout
        self._engines: dict[int, Engine] = {}  # by process: a server's own fork may run no hooks
        self._is_closed = False
        _CLIENTS.add(self)
        weakref.finalize(self, _stop, self._engines).atexit = False

    @property
    def plain(self) -> PlainCalls:
        """The client's own operations as plain calls, as in `client.plain.names()`."""
        return PlainCalls(self, self.run)

    def close(self) -> None:
        """End this process's connections. Calls under way, and later ones, raise Unavailable."""
        self._is_closed = True
        if engine := _stop(self._engines):
            engine.join()
            failure, engine.failure = engine.failure, None
            if failure:
                raise failure

    def __enter__(self) -> Self:
        self._engine()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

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
            _DEADLINE.set(time.monotonic() + in_seconds(timeout))
            next(steps)
        except StopIteration as stop:
            result: R = stop.value
            return result
        except _Expired:
            raise TimedOut(
                f"the call timed out after {timeout:g} s. An update may still take effect."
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
        engine = self._engine()
        if engine.is_run_by_this_thread():  # its loop cannot go on until we return
            with BlockingClient(self._seeds, self._tls, self._timeout) as spare:
                return await spare.submit(call)
        if isinstance(call, Delegate) and call.insistent:
            deadline = max(deadline, time.monotonic() + 0.1)
        result = engine.call(call, deadline) if time.monotonic() < deadline else None
        if result is None:
            raise _Expired
        return outcome(call, result)

    def _engine(self) -> Engine:
        if sys.is_finalizing():
            raise RlaError("a client does not survive the end of its program")
        if self._is_closed:
            raise closed("client")
        if engine := self._engines.get(process := os.getpid()):
            return engine
        # Started before it is shown, so that no interruption leaves one here without its thread.
        new = Engine(new_client(self._seeds, self._timeout), self._tls)
        try:
            new.start()
            return self._engines.setdefault(process, new)
        finally:
            if self._engines.get(process) is not new or self._is_closed:
                new.stop()


def _stop(engines: dict[int, Engine]) -> Engine | None:
    engine = None if sys.is_finalizing() else engines.get(os.getpid())
    if engine:
        engine.stop()
    return engine


def _forget_the_parent() -> None:
    """Or the child's copies would keep open the connections that the parent closes."""
    for client in _CLIENTS:
        while client._engines:
            client._engines.popitem()[1].abandon()


_CLIENTS: Final = weakref.WeakSet[BlockingClient]()
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_forget_the_parent)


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
