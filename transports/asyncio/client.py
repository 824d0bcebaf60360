"""A cluster's client over TCP, on asyncio."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from functools import partial
from typing import Literal, Self, TypeVar

from rla.core import RlaError
from rla.core.cluster import Call, Return
from rla.transports.asyncio.loop import AsyncioLoop
from rla.transports.calls import outcome
from rla.transports.client import Client
from rla.transports.environment import seeds_of, tls_of
from rla.transports.net.driver import TcpDriver, lingering, new_client
from rla.transports.tls import TLS
from rla.transports.tuning import PRODUCTION, Tuning

R = TypeVar("R")


@asynccontextmanager
async def connect(
    addresses: str | Iterable[str] | None = None,
    *,
    tls: TLS | Literal[False] | None = None,
    timeout: float | None = 10.0,
) -> AsyncIterator[Client]:
    """A client of the cluster at `addresses`, for any number of tasks of the running event loop.

    `addresses` may be one string with commas, and defaults to RLA_CLUSTER. `tls` defaults to the
    files in RLA_TLS_CA, RLA_TLS_CERT and RLA_TLS_KEY, if set; False ignores them.

    A call that gets no quorum within `timeout` seconds raises Unavailable. A call may also be
    cancelled. In both cases the client stays usable, and the outcome of an update is unknown.
    """
    if _running_loop() is None:
        raise RlaError("asyncio is not running here: use rla.transports.trio or .blocking")
    async with AsyncioClient(seeds_of(addresses), tls_of(tls), timeout) as client:
        yield client


def _running_loop() -> asyncio.AbstractEventLoop | None:
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None


class AsyncioClient(Client):
    """It runs from the moment that it is made, and closes at the end of its `async with`."""

    def __init__(
        self,
        seeds: Iterable[str],
        tls: TLS | None,
        timeout: float | None,
        tuning: Tuning = PRODUCTION,
    ) -> None:
        self._loop = AsyncioLoop(asyncio.get_running_loop(), self._fail)
        self._driver = TcpDriver(self._loop, new_client(seeds, timeout, tuning), tls, tuning=tuning)
        self._is_due = self._is_closed = False
        self._was_lone = False  # whether the last call had the client to itself
        self._failure: Exception | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if kind is GeneratorExit:  # the block was never left, and its loop may be gone
            self._close()
        else:
            await self._leave()

    async def submit(self, call: Call[R], /) -> R:
        loop, calls = self._loop.native, self._driver.calls
        if _running_loop() is not loop:
            raise RlaError(
                "this client belongs to another event loop: use it only in the asyncio loop that "
                "connected it, or connect again here"
            )
        number = next(calls.numbers)
        result: asyncio.Future[Return] = loop.create_future()
        is_lone = self._was_lone and not calls.waiting
        calls.add(number, call, partial(_finish, result))
        try:
            if is_lone:  # no other call is likely to join it, and a turn of the loop takes time
                self._hand_over()
                if result.done():  # other tasks must still get their turn
                    await asyncio.sleep(0)
            else:
                self._hand_over_soon()
            return outcome(call, await result)
        except asyncio.CancelledError:
            calls.cancel(number, call)
            self._hand_over_soon()
            raise

    def _hand_over_soon(self) -> None:
        """After the tasks that are ready now, so that their calls form one batch."""
        if not self._is_due:
            self._is_due = True
            self._loop.native.call_soon(self._hand_over)

    def _hand_over(self) -> None:
        self._is_due, self._was_lone = False, len(self._driver.calls.waiting) == 1
        if not self._is_closed:
            self._loop.guarded(self._driver.hand_over)

    async def _leave(self) -> None:
        try:
            for pause in () if self._is_closed else lingering(self._driver):
                await asyncio.sleep(pause)
        finally:
            self._close()
        if self._loop.unfinished:
            await asyncio.wait(self._loop.unfinished)
        if self._failure:
            raise self._failure

    def _fail(self, error: Exception) -> None:
        self._failure = self._failure or error
        self._close()

    def _close(self) -> None:
        self._is_closed = True
        if not self._loop.native.is_closed():
            self._driver.close()


def _finish(future: asyncio.Future[Return], result: Return) -> None:
    if not future.done():  # else its task is cancelled, and has yet to run
        future.set_result(result)
