"""The objects under test, and the calls that keep their states moving."""

from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from itertools import count
from random import Random
from typing import Any, Final, NamedTuple, assert_never

from rla import adt
from rla.core import Caller
from rla.verify.history import HandleName

_POSITIONS: Final = 2
_QUERIES: Final[dict[HandleName, str]] = {
    "MaxRegister": "read",
    "GrowSet": "read",
    "AbortFlag": "check",
    "Counter": "read",
    "Register": "read",
    "Snapshot": "snapshot",
}


class Action(NamedTuple):
    operation: str
    argument: object
    perform: Callable[[], Awaitable[object]]
    updates: bool


class Subject:
    """An object under test: a name, and the type of handle that it is used with."""

    def __init__(self, name: str, kind: HandleName, random: Random, *, raced: bool) -> None:
        self.name, self.raced = name, raced
        self.kind: HandleName = kind
        self.key = f"{name} as {kind}" if raced else name  # in the history
        self.readable = kind in _QUERIES
        self.attempted = self.acknowledged = self.refused = False
        self._random, self._numbers = random, count(1)
        self._zigzag = random.random() < 0.7

    def query(self, client: Caller) -> Action:
        operation = _QUERIES[self.kind]
        return Action(operation, None, getattr(self._handle(client), operation), updates=False)

    def watch(self, client: Caller, stale_after: float | None) -> Action:
        """Each value that a watch gives is the result of a query, and is checked as one."""
        values: AsyncIterator[object] = self._handle(client).watch(stale_after=stale_after)
        return Action(_QUERIES[self.kind], None, values.__anext__, updates=False)

    def update(self, client: Caller) -> Action:
        operation, arguments = self._next_update()
        perform = partial(getattr(self._handle(client), operation), *arguments)
        argument = arguments[0] if len(arguments) == 1 else arguments or None
        return Action(operation, argument, perform, updates=True)

    def _next_update(self) -> tuple[str, tuple[object, ...]]:
        random, number = self._random, next(self._numbers)
        # Of two writes with one sequence number the greater value wins. Make it the earlier.
        falling = 1000 - number
        match self.kind:
            case "MaxRegister":
                # Rising in the long run, but with some writes below an earlier one.
                return "write", (2 * number + 5 * (self._zigzag and number % 2 == 0),)
            case "GrowSet":
                return (
                    ("add", (number,))
                    if random.random() < 0.8
                    else ("update", ((number, -number),))
                )
            case "AbortFlag":
                return "abort", ()
            case "Counter":
                return "add", (random.choice((1, 1, 10, -100)),)
            case "Register":
                return ("write", (falling,)) if random.random() < 0.95 else ("clear", ())
            case "Snapshot":
                position = number % _POSITIONS if self._zigzag else random.randrange(_POSITIONS)
                return "update", (position, falling)
            case "ConflictDetector":
                return "check", (random.choice((1, 1, 2)),)
            case "CommitAdopt":
                return "propose", (random.choice((1, 1, 2)),)
            case "SafeAgreement":
                return "propose", (number,)
            case "Map" | "CASRegister":
                raise NotImplementedError("the simulator has no workload for this kind")
            case _:
                assert_never(self.kind)

    def _handle(self, client: Caller) -> Any:
        handle = getattr(adt, self.kind)
        if self.kind in ("AbortFlag", "Counter"):
            return handle(client, self.name)
        if self.kind == "Snapshot":
            return handle(client, self.name, int, size=_POSITIONS)
        return handle(client, self.name, int)


def plain(result: object) -> object:
    """A result as the history checker takes it."""
    if isinstance(result, adt.Commit | adt.Adopt):
        return type(result).__name__.lower(), result.value
    return result
