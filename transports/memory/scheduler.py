"""Virtual time, and coroutines that run in it in an order that never varies."""

import heapq
from collections.abc import Awaitable, Callable, Coroutine, Generator
from itertools import count
from typing import Any, Generic, TypeVar, cast

import sniffio

from rla.core import InvalidValue, RlaError, Unavailable

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

_EVENTS_PER_TURN = 20
_PACE = 10
"""While a call waits under a real event loop, virtual time runs at most this much faster than the
loop's. Otherwise the call would time out before another task got to end a partition."""


class Scheduler:
    def __init__(self) -> None:
        self.now = 0.0
        self.current: Task[Any] | None = None
        self.failed: list[Task[Any]] = []  # and not awaited since
        self._agenda: list[tuple[float, int, Callable[..., object], tuple[Any, ...]]] = []
        self._order = count()

    def after(self, delay: float, action: Callable[..., object], *arguments: Any) -> None:
        heapq.heappush(self._agenda, (self.now + delay, next(self._order), action, arguments))

    def step(self) -> None:
        if not self._agenda:
            raise Unavailable("nothing is left to happen, so what is awaited never will")
        self.now, _, action, arguments = heapq.heappop(self._agenda)
        action(*arguments)


class Future(Generic[T]):
    """A result to come. Awaited from outside the scheduler, it runs the scheduler until then."""

    def __init__(self, scheduler: Scheduler, *, paced: bool = False) -> None:
        self._scheduler = scheduler
        self._paced = paced
        self.outcome: tuple[T | None, BaseException | None] | None = None
        self.waiters: list[Task[Any]] = []

    def finish(self, value: T | None = None, error: BaseException | None = None) -> None:
        if self.outcome:
            return
        self.outcome = value, error
        for task in self.waiters:
            self._scheduler.after(0, task._resume, self)

    def result(self) -> T:
        assert self.outcome
        value, error = self.outcome
        if error:
            raise error
        return cast(T, value)

    def __await__(self) -> Generator[Any, Any, T]:
        if self._scheduler.current is None:
            yield from self._drive().__await__()
        elif self.outcome is None:
            yield self
        return self.result()

    async def _drive(self) -> None:
        scheduler, pause = self._scheduler, 0.0
        while self.outcome is None:
            await _let_others_run(pause if self._paced and pause >= 0.001 else 0)
            began = scheduler.now
            for _ in range(_EVENTS_PER_TURN):
                if self.outcome is None and scheduler.now - began < 0.01:
                    scheduler.step()
            pause = (scheduler.now - began) / _PACE


async def _let_others_run(seconds: float) -> None:
    try:
        library = sniffio.current_async_library()
    except sniffio.AsyncLibraryNotFoundError:
        return
    if library == "trio":
        import trio

        await trio.sleep(seconds)
    else:
        import asyncio

        await asyncio.sleep(seconds)


class _Stop(BaseException):
    pass


class Task(Generic[T_co]):
    """A coroutine that `Cluster.spawn` started. Await it for its result."""

    def __init__(self, scheduler: Scheduler, awaitable: Awaitable[T_co]) -> None:
        if not isinstance(awaitable, Awaitable):
            raise InvalidValue(f"expected something to await, such as f(), got {awaitable!r}")
        self._scheduler = scheduler
        self._coroutine = (
            awaitable if isinstance(awaitable, Coroutine) else _as_coroutine(awaitable)
        )
        self._future: Future[T_co] = Future(scheduler)
        self._awaiting: Future[Any] | None = None
        scheduler.after(0, self._resume, None)

    @property
    def done(self) -> bool:
        """Whether it has returned, failed or been cancelled."""
        return self._future.outcome is not None

    def cancel(self) -> None:
        """Stop it where it waits. Awaiting it then raises Unavailable."""
        if not self.done:
            self._advance(_Stop())

    def __await__(self) -> Generator[Any, Any, T_co]:
        try:
            return (yield from self._future.__await__())
        finally:
            if self in self._scheduler.failed:
                self._scheduler.failed.remove(self)

    def _resume(self, awaited: Future[Any] | None) -> None:
        if awaited is self._awaiting and not self.done:
            self._advance(None)

    def _advance(self, error: BaseException | None) -> None:
        scheduler, coroutine = self._scheduler, self._coroutine
        outer, scheduler.current = scheduler.current, self
        try:
            awaited = coroutine.throw(error) if error else coroutine.send(None)
            while not isinstance(awaited, Future):
                awaited = coroutine.throw(RlaError(_FOREIGN))
            self._awaiting = awaited
            awaited.waiters.append(self)
        except StopIteration as stop:
            self._future.finish(stop.value)
        except _Stop:
            self._future.finish(error=Unavailable("the task was cancelled"))
        except Exception as failure:
            scheduler.failed.append(self)
            self._future.finish(error=failure)
        finally:
            scheduler.current = outer


def result_of(task: Task[T]) -> T:
    """What a task that is done returned. Raises what it raised."""
    return task._future.result()


_FOREIGN = "a task in virtual time awaited something outside it: use the cluster's sleep and spawn"


async def _as_coroutine(awaitable: Awaitable[T]) -> T:
    return await awaitable
