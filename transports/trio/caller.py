"""Calls from trio's tasks to a state machine that runs on trio."""

from functools import partial
from typing import Generic, TypeVar

import trio

from rla.core.cluster import Call, Return
from rla.transports.calls import outcome
from rla.transports.machine import M
from rla.transports.net.driver import TcpDriver

R = TypeVar("R")


class _Waiting:
    """A task in `submit`. Lighter than an event, of which there would be one for every call."""

    __slots__ = ("result", "task")

    def __init__(self) -> None:
        self.task = trio.lowlevel.current_task()
        self.result: Return

    def finish(self, result: Return) -> None:
        self.result = result
        trio.lowlevel.reschedule(self.task)


class TrioCaller(Generic[M]):
    """Runs until `nursery` ends."""

    def __init__(self, nursery: trio.Nursery, driver: TcpDriver[M]) -> None:
        self._driver, self._calls = driver, driver.calls
        self._work = trio.lowlevel.ParkingLot()
        nursery.start_soon(self._hand_over)

    @trio.lowlevel.enable_ki_protection
    async def submit(self, call: Call[R], /) -> R:
        """Hand `call` to the state machine, and wait for its `Return`."""
        number, waiting = next(self._calls.numbers), _Waiting()
        is_first = not self._calls.submitted
        self._calls.add(number, call, waiting.finish)
        if is_first:
            self._work.unpark()
        await trio.lowlevel.wait_task_rescheduled(partial(self._abort, number, call))
        return outcome(call, waiting.result)

    def _abort(self, number: int, call: Call[object], _: object) -> trio.lowlevel.Abort:
        self._calls.cancel(number, call)
        self._work.unpark()
        return trio.lowlevel.Abort.SUCCEEDED

    @trio.lowlevel.enable_ki_protection
    async def _hand_over(self) -> None:
        """Runs after the tasks that were ready together, so that their calls form one batch."""
        while True:
            self._driver.hand_over()
            await self._work.park()
