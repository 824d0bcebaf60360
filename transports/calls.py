"""The calls that users are waiting for, and what the state machine has yet to hear of them."""

from collections.abc import Callable
from itertools import count
from typing import TypeVar, cast

from rla.core import Unavailable
from rla.core.cluster import Call, Cancelled, Return, Submitted

R = TypeVar("R")


class Calls:
    """Any thread may `add` and `cancel`: each change is one operation on a dict."""

    def __init__(self, role: str = "client") -> None:
        self.numbers = count(1)
        self.waiting: dict[int, Callable[[Return], object]] = {}
        self.submitted: dict[int, Call[object]] = {}
        self.cancelled: dict[int, Call[object]] = {}
        self._role, self._is_closed = role, False

    def add(self, number: int, call: Call[object], finish: Callable[[Return], object]) -> None:
        self.waiting[number] = finish
        if self._is_closed:  # checked second, so that `close` on another thread misses no call
            self.waiting.pop(number, None)
            raise closed(self._role)
        self.submitted[number] = call

    def cancel(self, number: int, call: Call[object]) -> None:
        self.waiting.pop(number, None)
        self.cancelled[number] = call

    def hand_over(
        self, step: Callable[[Cancelled | Submitted], None], now: Callable[[], float]
    ) -> None:
        """Tell the machine of all the calls made since the last time, which so form one batch."""
        if self.cancelled:
            cancelled = self.cancelled.copy()
            for number in cancelled:
                self.submitted.pop(number, None)
            step(Cancelled(tuple(cancelled.items())))
            for number in cancelled:
                del self.cancelled[number]
        if self.submitted:
            submitted = self.submitted.copy()
            step(Submitted(tuple(submitted.items()), now()))
            for number in submitted:
                del self.submitted[number]

    def finish(self, result: Return) -> None:
        """Safe to repeat, wherever it was interrupted."""
        if finish := self.waiting.get(result.number):
            finish(result)
            self.waiting.pop(result.number, None)

    def close(self) -> None:
        self._is_closed = True
        reason = f"the {self._role} was closed during the call; an update may still take effect"
        for number in self.waiting.copy():
            self.finish(Return(number, error=Unavailable(reason)))


def closed(role: str) -> Unavailable:
    return Unavailable(f"the {role} is closed: make calls inside its block, and before any `close`")


def outcome(call: Call[R], result: Return) -> R:
    if result.error:
        raise result.error
    return cast(R, result.value)
