"""A blocking client of a cluster in memory, for unit tests of code that has no event loop."""

import math
from typing import Final

from rla.core import RlaError, Unavailable
from rla.core.cluster import Call, Return
from rla.transports.memory.nodes import MemoryClient
from rla.transports.memory.scheduler import Scheduler, Task, result_of
from rla.transports.synchronous import BlockingClient

_LONGEST_WAIT: Final = 600.0  # virtual seconds, lest a test that waits in vain never end


class BlockingMemoryClient(BlockingClient):
    """Virtual time passes while one of its calls waits."""

    def __init__(self, scheduler: Scheduler, node: MemoryClient) -> None:
        self._scheduler, self.node = scheduler, node

    def close(self) -> None:
        self.node.crash()

    def _now(self) -> float:
        return self._scheduler.now

    def _call(self, call: Call[object], deadline: float) -> Return | None:
        scheduler = self._scheduler
        task = Task(scheduler, self._result(call))
        until = deadline if deadline < math.inf else scheduler.now + _LONGEST_WAIT
        scheduler.after(max(0.0, until - scheduler.now), int)  # so that no step goes past it
        try:
            while not task.done and scheduler.now < until:
                scheduler.step()
            if task.done:
                return result_of(task)
        finally:
            task.cancel()
        if deadline == math.inf:
            raise Unavailable(f"still waiting after {_LONGEST_WAIT:g} virtual seconds")
        return None

    async def _result(self, call: Call[object]) -> Return:
        try:
            return Return(0, await self.node.submit(call))
        except RlaError as error:
            return Return(0, error=error)
