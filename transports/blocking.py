"""A client for programs with threads and no event loop.

    with connect(["10.0.0.5:7401"]) as client:
        epoch = MaxRegister(client, "epoch", int)
        client.run(epoch.write(7), timeout=2)

A handle awaits nothing but `submit`. Here `submit` blocks instead of suspending, so `run` takes a
handle's coroutine from start to end in one step, on the calling thread.
"""

import inspect
import threading
import time
from collections.abc import AsyncIterable, Awaitable, Iterable, Iterator
from contextlib import contextmanager
from typing import Final, Generic, TypeVar

from rla.core import InvalidValue, RlaError, Unavailable
from rla.core.cluster import Call
from rla.core.cluster.client.timeouts import in_seconds
from rla.transports import trio as over_trio
from rla.transports.bridge import Bridge, Job
from rla.transports.client import Client
from rla.transports.tls import TLS

__all__ = ["TLS", "BlockingClient", "TimedOut", "connect"]

R = TypeVar("R")

_NAP_SECONDS: Final = 0.5  # a Ctrl-C that comes just as a wait begins is seen only when it ends


@contextmanager
def connect(
    addresses: Iterable[str], *, tls: TLS | None = None, timeout: float | None = 10.0
) -> Iterator["BlockingClient"]:
    """A client of the cluster at `addresses`. Any one live replica is enough to find the rest.

    A call that gets no quorum within `timeout` seconds raises Unavailable. So do the calls that
    other threads are still making when the block ends.
    """
    bridge = Bridge(over_trio.connect(addresses, tls=tls, timeout=timeout))
    try:
        bridge.thread.start()
        bridge.opened.result()
        yield BlockingClient(bridge)
    finally:
        if not bridge.stranded:
            bridge.close()
            if bridge.thread.ident:
                bridge.thread.join()
                bridge.closed.result()


class _ThisThread(threading.local):
    deadline: float | None = None  # None outside `run`


_this_thread = _ThisThread()


class TimedOut(Unavailable):
    """The `timeout` of `run` or `iterate` passed. The cluster may be well, with nothing to say."""


class _Expired(BaseException):
    """Not an Exception, so that a retry loop inside `run` cannot outlast the timeout."""


class BlockingClient(Client):
    """What `connect` gives. Any number of threads may share it, and their calls are batched."""

    def __init__(self, bridge: Bridge) -> None:
        self._bridge = bridge

    def run(self, work: Awaitable[R], /, *, timeout: float | None = None) -> R:
        """The result of a handle's method, or of an async function that awaits only such methods.

        Raises TimedOut if all of it takes more than `timeout` seconds; the client's own timeout
        for a quorum holds as well. After that, or after Ctrl-C, the client stays usable, and the
        outcome of an update is unknown.
        """
        if not inspect.isawaitable(work):
            raise InvalidValue(f"run takes a call, as in run(handle.read()), not {work!r}")
        steps, outer = work.__await__(), _this_thread.deadline
        try:
            _this_thread.deadline = time.monotonic() + in_seconds(timeout)
            next(steps)
        except StopIteration as stop:
            result: R = stop.value
            return result
        except _Expired:
            raise TimedOut(
                f"the call timed out after {timeout:g} s. An update may still take effect."
            ) from None
        finally:
            _this_thread.deadline = outer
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
        deadline = _this_thread.deadline
        if deadline is None:
            raise RlaError(
                "a blocking client cannot be awaited: write client.run(handle.read()), or connect "
                "with rla.transports.asyncio or rla.transports.trio"
            )
        self._bridge.refuse_if_stranded()
        if time.monotonic() >= deadline:
            raise _Expired
        pending, finished = threading.Lock(), False
        pending.acquire()
        job = Job(call, pending.release)
        try:
            self._bridge.submit([job])
            while not finished and (left := deadline - time.monotonic()) > 0:
                finished = pending.acquire(timeout=min(left, _NAP_SECONDS))
        finally:
            if not finished:
                self._bridge.cancel(job)
        if not finished:
            raise _Expired
        return job.result()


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
