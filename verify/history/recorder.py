"""Build a history from calls as they are made."""

from collections.abc import Awaitable, Callable
from itertools import count
from typing import TypeVar

from attrs import evolve

from rla.core import RlaError, Unavailable
from rla.verify.history.call import HandleName, RecordedCall, members
from rla.verify.history.value import HistoryError, Value, freeze

T = TypeVar("T")


class Recorder:
    """Records the calls of any number of tasks on one thread.

    Without a `clock` it numbers starts and ends as they happen. Prefer that under virtual time,
    where many events share an instant and would all count as concurrent.
    """

    def __init__(self, clock: Callable[[], float] | None = None) -> None:
        self._clock = clock or count().__next__
        self._calls: list[RecordedCall | None] = []
        self._expiring: dict[tuple[str, Value], int] = {}  # the slot of each name and entry

    def now(self) -> float:
        """Read the history's clock. Without a `clock`, each reading takes a number of its own."""
        return self._clock()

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
        if operation == "set_expiring":
            self._expiring[name, members(begun.argument)[:2]] = slot
        try:
            result = await perform()
        except RlaError as error:
            if not isinstance(error, Unavailable):
                self._calls[slot] = None  # any other error promises that nothing happened
            raise
        end = self._clock()
        seen = result if describe is None else describe(result)
        # `note_expiry` may have changed the argument meanwhile.
        argument = (self._calls[slot] or begun).argument
        ended = RecordedCall(caller, name, kind, operation, argument, seen, begun.start, end)
        self._calls[slot] = ended
        return result

    def enter(
        self,
        caller: str,
        name: str,
        kind: HandleName,
        operation: str,
        result: object,
        start: float,
        end: float | None,
        argument: object = None,
    ) -> None:
        """Add what was no call of its own, such as a backup's read of one object."""
        call = RecordedCall(caller, name, kind, operation, argument, result, start, end)
        self._calls.append(call)

    def withdraw(self, name: str, operation: str, argument: object) -> None:
        """Leave out the last such call: it raised an error of its caller's, and had no effect."""
        for slot in reversed(range(len(self._calls))):
            call = self._calls[slot]
            if call and (call.name, call.operation, call.argument) == (name, operation, argument):
                self._calls[slot] = None
                return
        raise HistoryError(f"no {operation} of {argument!r} has begun on {name!r}")

    def note_expiry(
        self,
        name: str,
        key: object,
        value: object,
        *,
        earliest: float | None = None,
        latest: float | None = None,
    ) -> None:
        """Fill in the times of the last `set_expiring` of this entry, which may still be running.

        A time that is not given stays as it was. A call that was refused stays out of the history.
        """
        slot = self._expiring.get((name, freeze((key, value))))
        if slot is None:
            raise HistoryError(f"no set_expiring of {value!r} at {key!r} has begun on {name!r}")
        if call := self._calls[slot]:
            old = (*members(call.argument), None)
            times = (old[2] if earliest is None else earliest, old[3] if latest is None else latest)
            self._calls[slot] = evolve(call, argument=(*old[:2], *times))

    def history(self) -> tuple[RecordedCall, ...]:
        """The calls so far. Those that timed out, were cancelled or still run are unknown."""
        return tuple([call for call in self._calls if call])
