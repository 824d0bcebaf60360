"""The objects under test, and the calls that keep their states moving."""

import operator
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from functools import partial
from itertools import count
from random import Random
from typing import Any, Final, NamedTuple, assert_never

from rla import adt
from rla.core import Caller, Custom
from rla.transports.client import Client
from rla.verify.history import HandleName

KEYS: Final = ("a/0", "a/1", "a/2", "b/0", "b/1", "c")  # of each `CASMap`
_POSITIONS: Final = 2
_QUERIES: Final[dict[HandleName, str]] = {
    "MaxRegister": "read",
    "GrowSet": "read",
    "AbortFlag": "check",
    "Counter": "read",
    "Register": "read",
    "Snapshot": "snapshot",
    "Map": "read",
    "CASRegister": "read",
}


UNION: Final[Custom[frozenset[int]]] = Custom("union", frozenset[int], frozenset(), operator.or_)
_CUSTOM_SET: Final = adt.LADT("CustomSet", UNION)


class _CustomSet(adt.Replicated[frozenset[int]]):
    """A set whose join is a custom one, with the methods of a `GrowSet`."""

    async def add(self, value: int) -> None:
        await self.update([value])

    async def update(self, values: Iterable[int]) -> None:
        await self.apply(_CUSTOM_SET.update(frozenset(values)))


class Action(NamedTuple):
    operation: str
    argument: object
    perform: Callable[[], Awaitable[object]]
    updates: bool
    ttl: float | None = None


class Subject:
    """An object under test: a name, and the type of handle that it is used with."""

    def __init__(
        self,
        name: str,
        kind: HandleName,
        random: Random,
        tick: float,
        *,
        raced: bool,
        is_custom: bool = False,
        is_plain: bool = False,
    ) -> None:
        """With `is_plain`, no value is cleared or expires."""
        self._is_custom, self._is_plain = is_custom, is_plain
        self._handles: dict[Caller, Any] = {}
        self.name, self.raced, self._tick = name, raced, tick
        self.kind: HandleName = kind
        self.key = f"{name} as {kind}" if raced else name  # in the history
        self.histories = [f"{self.key}[{key}]" for key in KEYS] if kind == "CASMap" else [self.key]
        self.readable = kind in _QUERIES
        self.attempted = self.acknowledged = self.refused = self.deleted = False
        self.random, self._numbers = random, count(1)
        self._values: list[int | None] = [None]
        self.last_known: int | None = None
        self._zigzag = random.random() < 0.7

    def query(self, client: Caller) -> Action:
        if self.kind == "Map" and self.random.random() < 0.3:
            key = self.random.randrange(_POSITIONS)
            return Action("get", key, partial(self.handle(client).get, key), updates=False)
        return self.read(client)

    def read(self, client: Caller) -> Action:
        operation = _QUERIES[self.kind]
        return Action(operation, None, getattr(self.handle(client), operation), updates=False)

    def watch(self, client: Caller, stale_after: float | None) -> Action:
        """Each value that a watch gives is the result of a query, and is checked as one."""
        values: AsyncIterator[object] = self.handle(client).watch(stale_after=stale_after)
        return Action(_QUERIES[self.kind], None, values.__anext__, updates=False)

    def deletion(self, client: Client) -> Action:
        if self.kind == "Map" and self.random.random() < 0.8:
            key = self.random.randrange(_POSITIONS)
            return Action("delete", key, partial(self.handle(client).delete, key), updates=True)
        self.deleted = True
        return Action("delete_name", None, partial(client.delete, self.name), updates=True)

    def update(self, client: Caller) -> Action:
        if self.kind == "Map":
            return self._map_update(self.handle(client))
        if self.kind == "CASRegister":
            return self._swap(self.handle(client))
        operation, arguments = self._next_update()
        perform = partial(getattr(self.handle(client), operation), *arguments)
        argument = arguments[0] if len(arguments) == 1 else arguments or None
        return Action(operation, argument, perform, updates=True)

    def note(self, action: Action, result: object) -> None:
        """Keep the value that a compare-and-set register was last known to have."""
        if self.kind == "CASRegister" and result is not False:
            argument = action.argument
            written = argument[1] if isinstance(argument, tuple) else argument
            self.last_known = next((it for it in (written, result) if type(it) is int), None)

    def _map_update(self, handle: adt.Map[int, int]) -> Action:
        random, value = self.random, 1000 - next(self._numbers)
        key, chance = value % _POSITIONS if self._zigzag else 0, random.random()
        if chance < 0.15:
            pairs = tuple([(key, value) for key in range(_POSITIONS)])
            return Action("update", pairs, partial(handle.update, dict(pairs)), updates=True)
        if chance < 0.35 and not self._is_plain:
            ttl = random.choice((5, 100, 300)) * self._tick
            perform = partial(handle.set, key, value, ttl)
            return Action("set_expiring", (key, value, None), perform, updates=True, ttl=ttl)
        return Action("set", (key, value), partial(handle.set, key, value), updates=True)

    def _swap(self, handle: adt.CASRegister[int]) -> Action:
        """Mostly expects one of the latest values, so that comparisons both succeed and fail."""
        chance, number = self.random.random(), next(self._numbers)
        if chance < 0.3:
            increment = partial(handle.update, lambda value: (value or 0) + 1)
            return Action("increment", None, increment, updates=True)
        new, self._values = 100 * number, [*self._values[-1:], 100 * number]
        if chance < 0.5:
            return Action("write", new, partial(handle.write, new), updates=True)
        expected = self.random.choice([self._values[0], self.last_known])
        perform = partial(handle.compare_and_set, expected, new)
        return Action("compare_and_set", (expected, new), perform, updates=True)

    def _next_update(self) -> tuple[str, tuple[object, ...]]:
        random, number = self.random, next(self._numbers)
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
                writes = random.random() < 0.95 or self._is_plain
                return ("write", (falling,)) if writes else ("clear", ())
            case "Snapshot":
                position = number % _POSITIONS if self._zigzag else random.randrange(_POSITIONS)
                return "update", (position, falling)
            case "ConflictDetector":
                return "check", (random.choice((1, 1, 2)),)
            case "CommitAdopt":
                return "propose", (random.choice((1, 1, 2)),)
            case "SafeAgreement":
                return "propose", (number,)
            case "Map" | "CASRegister" | "CASMap":
                raise AssertionError("this kind has a workload of its own")
            case _:
                assert_never(self.kind)

    def handle(self, client: Caller) -> Any:
        if client not in self._handles:
            self._handles[client] = self._new_handle(client)
        return self._handles[client]

    def _new_handle(self, client: Caller) -> Any:
        if self._is_custom:
            return _CustomSet(client, self.name, _CUSTOM_SET)
        handle = getattr(adt, self.kind)
        if self.kind in ("AbortFlag", "Counter"):
            return handle(client, self.name)
        if self.kind == "Snapshot":
            return handle(client, self.name, int, size=_POSITIONS)
        if self.kind == "Map":
            return handle(client, self.name, int, int)
        return handle(client, self.name, int)


def plain(result: object) -> object:
    """A result as the history checker takes it."""
    if isinstance(result, adt.Commit | adt.Adopt):
        return type(result).__name__.lower(), result.value
    return tuple(result.items()) if isinstance(result, Mapping) else result
