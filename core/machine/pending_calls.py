"""Calls for a blocking client that refuse to pass for their results.

A coroutine is always true, so `if flag.check():` with `client.run` forgotten would always pass.
"""

import inspect
from collections.abc import Callable, Coroutine, Generator
from functools import wraps
from typing import Any, NoReturn, ParamSpec, TypeVar

from rla.core.errors import RlaError

R = TypeVar("R")
P = ParamSpec("P")
K = TypeVar("K", bound=type)


class PendingCall(Coroutine[Any, Any, R]):
    """A coroutine in all but that it cannot be tested or compared."""

    __slots__ = ("_name", "_steps")

    def __init__(self, steps: Coroutine[Any, Any, R], name: str) -> None:
        self._steps, self._name = steps, name

    def __await__(self) -> Generator[Any, None, R]:
        return self._steps.__await__()

    def send(self, value: Any, /) -> Any:
        return self._steps.send(value)

    def throw(self, *error: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self._steps.throw(*error)

    def close(self) -> None:
        self._steps.close()

    def __bool__(self) -> bool:
        # From Python 3.12, asyncio tests a task's coroutine whenever it describes the task.
        frame = inspect.currentframe()
        asker = frame and frame.f_back
        if asker and asker.f_globals.get("__name__") == "asyncio.base_tasks":
            return True
        return self._refuse()

    def __eq__(self, other: object) -> bool:
        return self is other if isinstance(other, PendingCall) else self._refuse()

    def __hash__(self) -> int:
        return id(self)

    def __repr__(self) -> str:
        return f"<{self._name}(), not yet run>"

    def _refuse(self) -> NoReturn:
        self.close()
        raise RlaError(
            f"{self._name}() has not been run, so it has no result: give it to client.run, or "
            "make plain calls with rla.adt.blocking and client.plain"
        )


def guard_calls(cls: K) -> K:
    """Have each public async method of `cls`, inherited ones too, give a `PendingCall`."""
    for name, method in inspect.getmembers(cls, inspect.iscoroutinefunction):
        if not name.startswith("_") and name != "submit":  # only handles call that
            setattr(cls, name, _guarded(method, f"{cls.__name__}.{name}"))
    return cls


def _guarded(method: Callable[P, Coroutine[Any, Any, R]], name: str) -> Callable[P, PendingCall[R]]:
    @wraps(method)
    def call(*arguments: P.args, **keywords: P.kwargs) -> PendingCall[R]:
        return PendingCall(method(*arguments, **keywords), name)

    return call
