"""Build a history from calls as they are made."""

from collections.abc import Awaitable, Callable
from itertools import count
from typing import TypeVar

from rla.core import LimitExceeded
from rla.verify.history.call import HandleName, RecordedCall

T = TypeVar("T")


class Recorder:
    """Records the calls of any number of tasks on one thread.

    Without a `clock` it numbers starts and ends as they happen. Prefer that under virtual time,
    where many events share an instant and would all count as concurrent.
    """

    def __init__(self, clock: Callable[[], float] | None = None) -> None:
        self._clock = clock or count().__next__
        self._calls: list[RecordedCall | None] = []

    async def record(
        self,
        caller: str,
        name: str,
        kind: HandleName,
        operation: str,
        argument: object,
        perform: Callable[[], Awaitable[T]],
        describe: Callable[[T], object] | None = None,
    ) -> T:
        """Await `perform()` and pass on its result or exception.

        `describe` turns a result such as `Commit(v)` into the plain value to record.
        """
        # Entered as unknown first, so that no way of leaving this function can lose the call.
        begun = RecordedCall(caller, name, kind, operation, argument, None, self._clock(), None)
        slot = len(self._calls)
        self._calls.append(begun)
        try:
            result = await perform()
        except LimitExceeded:
            self._calls[slot] = None  # a refusal promises that nothing happened
            raise
        end = self._clock()
        seen = result if describe is None else describe(result)
        self._calls[slot] = RecordedCall(
            caller, name, kind, operation, begun.argument, seen, begun.start, end
        )
        return result

    def history(self) -> tuple[RecordedCall, ...]:
        """The calls so far. Those that timed out, were cancelled or still run are unknown."""
        return tuple([call for call in self._calls if call])
