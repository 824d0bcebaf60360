"""A trio client on a thread of its own, for the transports of programs that do not run trio.

Only calls cross over. A handle's own code, and every callback of the user's, stays on the caller's
thread, where it cannot hold up the connections.
"""

import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, suppress
from typing import Any, Final, Generic, TypeVar

import trio

from rla.core import RlaError, Unavailable
from rla.core.cluster import Call
from rla.transports.client import Client
from rla.transports.trio.background import background

R = TypeVar("R")

_CLOSED: Final = "the client is closed: use it inside the block that `connect` opens"
_INTERRUPTED: Final = "the client was closed during the call; an update may still take effect"


class Job(Generic[R]):
    """A call on its way. `notify` is called once, on any thread, when `result` is ready.

    Not a `Future`: Ctrl-C can leave the lock of one held, and the client's thread stuck on it.
    """

    __slots__ = ("_error", "_notify", "_value", "call", "scope")

    def __init__(self, call: Call[R], notify: Callable[[], object]) -> None:
        self.call, self._notify = call, notify
        self.scope = trio.CancelScope()
        self._value: R
        self._error: Exception | None = None

    async def carry_out(self, client: Client) -> None:
        self._error = Unavailable(_INTERRUPTED)
        try:
            with self.scope:
                self._value, self._error = await client.submit(self.call), None
        except Exception as error:
            self._error = error
        finally:
            self._notify()

    def refuse(self) -> None:
        self._error = Unavailable(_CLOSED)
        self._notify()

    def result(self) -> R:
        if self._error:
            raise self._error
        return self._value


class Bridge:
    """Any thread may call its methods."""

    def __init__(self, connection: AbstractAsyncContextManager[Client]) -> None:
        self.opened: Future[None] = Future()
        self.closed: Future[None] = Future()  # with the error, if the client failed once open
        for future in (self.opened, self.closed):
            future.set_running_or_notify_cancel()  # so that no waiter can cancel it
        self._connection = connection
        self._process = os.getpid()
        self._lock = threading.Lock()  # for the next two
        self._inbox: list[Job[Any]] = []
        self._closing = False
        self._token: trio.lowlevel.TrioToken | None = None
        self._work = trio.lowlevel.ParkingLot()
        # A daemon, so that a program that never closes its client can still exit.
        self.thread = threading.Thread(target=self._run, name="rla client", daemon=True)

    @property
    def stranded(self) -> bool:
        """Whether the thread will never run again: in a forked child, or as Python shuts down."""
        return os.getpid() != self._process or sys.is_finalizing()

    def refuse_if_stranded(self) -> None:
        if self.stranded:
            raise RlaError(
                "a client does not survive a fork, or the end of its program: "
                "in a child process, connect again"
            )

    def submit(self, jobs: Sequence[Job[Any]]) -> None:
        """Jobs given together, or while the thread is busy, reach the client as one batch."""
        with self._lock:
            if not self._closing:
                self._inbox += jobs
                self._soon(self._work.unpark_all)
                return
        for job in jobs:
            job.refuse()

    def cancel(self, job: Job[Any]) -> None:
        self._soon(job.scope.cancel)

    def close(self) -> None:
        """Fail the calls under way and have the thread end. `closed` tells when it has."""
        with self._lock:
            self._closing = True
            self._soon(self._work.unpark_all)

    def _soon(self, action: Callable[[], object]) -> None:
        if self._token:
            with suppress(trio.RunFinishedError):
                self._token.run_sync_soon(action, idempotent=True)

    def _run(self) -> None:
        failure = None
        try:
            trio.run(self._serve)
        except BaseException as error:
            failure = error
        self.close()
        for job in self._inbox:
            job.refuse()
        if failure:
            (self.closed if self.opened.done() else self.opened).set_exception(failure)
        if not self.closed.done():
            self.closed.set_result(None)

    async def _serve(self) -> None:
        self._token = trio.lowlevel.current_trio_token()
        async with self._connection as client, background() as nursery:
            self.opened.set_result(None)
            while not self._closing:
                with self._lock:
                    jobs, self._inbox = self._inbox, []
                for job in jobs:
                    nursery.start_soon(job.carry_out, client)
                await self._work.park()
