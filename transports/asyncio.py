"""A client for asyncio programs.

    async with connect(["10.0.0.5:7401"]) as client:
        await MaxRegister(client, "epoch", int).write(7)

Its connections are the trio client's, on a background thread.
"""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

from rla.core import RlaError
from rla.core.cluster import Call
from rla.transports import trio as over_trio
from rla.transports.bridge import Bridge, Job
from rla.transports.client import Client
from rla.transports.tls import TLS

__all__ = ["TLS", "connect"]

R = TypeVar("R")


@asynccontextmanager
async def connect(
    addresses: Iterable[str], *, tls: TLS | None = None, timeout: float | None = 10.0
) -> AsyncIterator[Client]:
    """A client of the cluster at `addresses`, for any number of tasks of the running event loop.

    A call that gets no quorum within `timeout` seconds raises Unavailable. A call may also be
    cancelled. In both cases the client stays usable, and the outcome of an update is unknown.
    """
    loop = _running_loop()
    if loop is None:
        raise RlaError("asyncio is not running here: use rla.transports.trio or .blocking")
    bridge = Bridge(over_trio.connect(addresses, tls=tls, timeout=timeout))
    bridge.thread.start()
    try:
        await asyncio.wrap_future(bridge.opened)
        yield _AsyncioClient(bridge, loop)
    finally:
        if not bridge.stranded:
            bridge.close()
            await asyncio.wrap_future(bridge.closed)  # if this is cancelled, the thread still ends
            bridge.thread.join()


def _running_loop() -> asyncio.AbstractEventLoop | None:
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None


class _AsyncioClient(Client):
    def __init__(self, bridge: Bridge, loop: asyncio.AbstractEventLoop) -> None:
        self._bridge, self._loop = bridge, loop
        self._jobs: list[Job[Any]] = []
        self._finished: deque[asyncio.Event] = deque()
        self._collecting = False

    async def submit(self, call: Call[R], /) -> R:
        self._bridge.refuse_if_stranded()
        if _running_loop() is not self._loop:
            raise RlaError(
                "this client belongs to another event loop: use it only in the asyncio loop that "
                "connected it, or connect again here"
            )
        finished = asyncio.Event()
        job = Job(call, lambda: self._report(finished))
        self._jobs.append(job)
        if len(self._jobs) == 1:
            self._loop.call_soon(self._hand_over)
        try:
            await finished.wait()
        except asyncio.CancelledError:
            self._bridge.cancel(job)
            raise
        return job.result()

    def _hand_over(self) -> None:
        """Runs after the tasks that were ready together, so that their calls form one batch."""
        jobs, self._jobs = self._jobs, []
        self._bridge.submit(jobs)

    def _report(self, finished: asyncio.Event) -> None:
        """Runs on the client's thread. The results of a batch share one wake-up of the loop."""
        self._finished.append(finished)
        if not self._collecting:
            self._collecting = True
            with suppress(RuntimeError):  # the loop has closed, so nobody is waiting
                self._loop.call_soon_threadsafe(self._collect)

    def _collect(self) -> None:
        self._collecting = False
        while self._finished:
            self._finished.popleft().set()
