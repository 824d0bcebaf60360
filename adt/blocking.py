"""Every handle of `rla.adt` under the same name, with plain calls, for a blocking client.

    client = rla.transports.blocking.connect()
    if AbortFlag(client, "stop").check():
        ...

A method that waits for a change also takes `timeout`, in seconds, and then raises TimedOut. No
object's logic is here: each method runs the async handle's method of the same name.
"""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Set
from contextlib import contextmanager
from datetime import timedelta
from types import TracebackType
from typing import Generic, TypeVar, overload

from rla import adt as aio
from rla.adt.ladt import LADT, Operation
from rla.adt.twin import Block, BlockingCaller, Twin, WatchedTwin
from rla.core.codec.hints import ValueType

__all__ = [
    "AbortFlag",
    "BlockingCaller",
    "CASMap",
    "CASRegister",
    "CommitAdopt",
    "ConflictDetector",
    "Counter",
    "Election",
    "GrowSet",
    "Held",
    "Lock",
    "Map",
    "MaxRegister",
    "Register",
    "Replicated",
    "SafeAgreement",
    "Snapshot",
]

T = TypeVar("T")
R = TypeVar("R")
K = TypeVar("K")
V = TypeVar("V")


class AbortFlag(WatchedTwin[aio.AbortFlag, bool], of=aio.AbortFlag):
    def __init__(self, client: BlockingCaller, name: str) -> None:
        super().__init__(client, aio.AbortFlag(client, name))

    def abort(self) -> None:
        self._run(self._async.abort())

    def check(self) -> bool:
        return self._run(self._async.check())

    def wait(self, *, timeout: float | None = None) -> None:
        self._run(self._async.wait(), timeout=timeout)


class CommitAdopt(Twin[aio.CommitAdopt[T]], of=aio.CommitAdopt):
    def __init__(self, client: BlockingCaller, name: str, values: ValueType[T]) -> None:
        super().__init__(client, aio.CommitAdopt(client, name, values))

    def propose(self, value: T) -> aio.Commit[T] | aio.Adopt[T]:
        return self._run(self._async.propose(value))


class ConflictDetector(Twin[aio.ConflictDetector[T]], of=aio.ConflictDetector):
    def __init__(self, client: BlockingCaller, name: str, values: ValueType[T]) -> None:
        super().__init__(client, aio.ConflictDetector(client, name, values))

    def check(self, value: T) -> bool:
        return self._run(self._async.check(value))


class Counter(WatchedTwin[aio.Counter, int], of=aio.Counter):
    def __init__(self, client: BlockingCaller, name: str) -> None:
        super().__init__(client, aio.Counter(client, name))

    def add(self, amount: int = 1) -> None:
        self._run(self._async.add(amount))

    def read(self) -> int:
        return self._run(self._async.read())


class GrowSet(WatchedTwin[aio.GrowSet[T], Set[T]], of=aio.GrowSet):
    def __init__(self, client: BlockingCaller, name: str, values: ValueType[T]) -> None:
        super().__init__(client, aio.GrowSet(client, name, values))

    def add(self, value: T) -> None:
        self._run(self._async.add(value))

    def update(self, values: Iterable[T]) -> None:
        self._run(self._async.update(values))

    def read(self) -> Set[T]:
        return self._run(self._async.read())

    def wait_for(self, threshold: Set[T], *, timeout: float | None = None) -> Set[T]:
        return self._run(self._async.wait_for(threshold), timeout=timeout)


class Map(WatchedTwin[aio.Map[K, V], Mapping[K, V]], Generic[K, V], of=aio.Map):
    def __init__(
        self, client: BlockingCaller, name: str, keys: ValueType[K], values: ValueType[V]
    ) -> None:
        super().__init__(client, aio.Map(client, name, keys, values))

    def set(self, key: K, value: V, ttl: float | timedelta | None = None) -> None:
        self._run(self._async.set(key, value, ttl))

    def update(self, mapping: Mapping[K, V]) -> None:
        self._run(self._async.update(mapping))

    def delete(self, key: K) -> None:
        self._run(self._async.delete(key))

    @overload
    def get(self, key: K) -> V | None: ...

    @overload
    def get(self, key: K, default: T) -> V | T: ...

    def get(self, key: K, default: object = None) -> object:
        return self._run(self._async.get(key, default))

    def read(self) -> Mapping[K, V]:
        return self._run(self._async.read())

    def changes(
        self, *, stale_after: float | None = None, timeout: float | None = None
    ) -> Iterator[aio.Changes[K, V]]:
        return self._client.iterate(self._async.changes(stale_after=stale_after), timeout=timeout)


class MaxRegister(WatchedTwin[aio.MaxRegister[T], T | None], of=aio.MaxRegister):
    def __init__(self, client: BlockingCaller, name: str, values: ValueType[T]) -> None:
        super().__init__(client, aio.MaxRegister(client, name, values))

    def write(self, value: T) -> None:
        self._run(self._async.write(value))

    def read(self) -> T | None:
        return self._run(self._async.read())

    def wait_for(self, threshold: T, *, timeout: float | None = None) -> T:
        return self._run(self._async.wait_for(threshold), timeout=timeout)


class Register(WatchedTwin[aio.Register[T], T | None], of=aio.Register):
    def __init__(
        self, client: BlockingCaller, name: str, values: ValueType[T], *, was: object = None
    ) -> None:
        super().__init__(client, aio.Register(client, name, values, was=was))

    def write(self, value: T) -> None:
        self._run(self._async.write(value))

    def clear(self) -> None:
        self._run(self._async.clear())

    def read(self) -> T | None:
        return self._run(self._async.read())


class Replicated(WatchedTwin[aio.Replicated[T], T], of=aio.Replicated):
    def __init__(self, client: BlockingCaller, name: str, adt: LADT[T]) -> None:
        super().__init__(client, aio.Replicated(client, name, adt))

    def apply(self, operation: Operation[T, R]) -> R:
        return self._run(self._async.apply(operation))

    def read(self) -> T:
        return self._run(self._async.read())

    def wait_for(self, threshold: T, *, timeout: float | None = None) -> T:
        return self._run(self._async.wait_for(threshold), timeout=timeout)


class SafeAgreement(Twin[aio.SafeAgreement[T]], of=aio.SafeAgreement):
    def __init__(self, client: BlockingCaller, name: str, values: ValueType[T]) -> None:
        super().__init__(client, aio.SafeAgreement(client, name, values))

    def propose(self, value: T) -> T | None:
        return self._run(self._async.propose(value))


class Snapshot(WatchedTwin[aio.Snapshot[T], tuple[T | None, ...]], of=aio.Snapshot):
    def __init__(
        self, client: BlockingCaller, name: str, values: ValueType[T], *, size: int
    ) -> None:
        super().__init__(client, aio.Snapshot(client, name, values, size=size))

    def update(self, index: int, value: T) -> None:
        self._run(self._async.update(index, value))

    def snapshot(self) -> tuple[T | None, ...]:
        return self._run(self._async.snapshot())


class CASRegister(WatchedTwin[aio.CASRegister[T], T | None], of=aio.CASRegister):
    def __init__(self, client: BlockingCaller, name: str, values: ValueType[T]) -> None:
        super().__init__(client, aio.CASRegister(client, name, values))

    def read(self) -> T | None:
        return self._run(self._async.read())

    def write(self, value: T) -> None:
        self._run(self._async.write(value))

    def compare_and_set(self, expected: T | None, new: T) -> bool:
        return self._run(self._async.compare_and_set(expected, new))

    def update(self, function: Callable[[T | None], T]) -> T:
        return self._run(self._async.update(function))


class CASMap(Twin[aio.CASMap[K, V]], Generic[K, V], of=aio.CASMap):
    def __init__(
        self, client: BlockingCaller, name: str, keys: ValueType[K], values: ValueType[V]
    ) -> None:
        super().__init__(client, aio.CASMap(client, name, keys, values))

    @overload
    def get(self, key: K) -> V | None: ...

    @overload
    def get(self, key: K, default: T) -> V | T: ...

    def get(self, key: K, default: object = None) -> object:
        return self._run(self._async.get(key, default))

    def entry(self, key: K) -> aio.Entry[V] | None:
        return self._run(self._async.entry(key))

    def set(
        self,
        key: K,
        value: V,
        ttl: float | timedelta | None = None,
        *,
        if_version: int | None = None,
    ) -> int:
        return self._run(self._async.set(key, value, ttl, if_version=if_version))

    def delete(self, key: K, *, if_version: int | None = None) -> bool:
        return self._run(self._async.delete(key, if_version=if_version))

    def touch(self, key: K, ttl: float | timedelta, *, if_version: int | None = None) -> bool:
        return self._run(self._async.touch(key, ttl, if_version=if_version))

    def update(
        self, key: K, function: Callable[[V | None], V], ttl: float | timedelta | None = None
    ) -> V:
        return self._run(self._async.update(key, function, ttl))

    def entries(self, prefix: K | None = None) -> Mapping[K, aio.Entry[V]]:
        return self._run(self._async.entries(prefix))

    def watch(
        self, key: K, stale_after: float | None = None, *, timeout: float | None = None
    ) -> Iterator[aio.Entry[V] | None]:
        return self._client.iterate(self._async.watch(key, stale_after), timeout=timeout)

    def changes(
        self,
        prefix: K | None = None,
        stale_after: float | None = None,
        *,
        timeout: float | None = None,
    ) -> Iterator[aio.Changes[K, V]]:
        return self._client.iterate(self._async.changes(prefix, stale_after), timeout=timeout)


class Held(Twin[aio.Held], of=aio.Held):
    @property
    def token(self) -> int:
        """The fencing token: greater than that of every earlier holder of this name."""
        return self._async.token

    def check(self) -> None:
        self._run(self._async.check())

    def wait_lost(self, *, timeout: float | None = None) -> None:
        self._run(self._async.wait_lost(), timeout=timeout)

    def release(self) -> None:
        self._run(self._async.release())


class Lock(Twin[aio.Lock], of=aio.Lock):
    def __init__(self, client: BlockingCaller, name: str, ttl: float | timedelta = 10) -> None:
        super().__init__(client, aio.Lock(client, name, ttl))

    @overload
    def acquire(self, timeout: None = None) -> Held: ...

    @overload
    def acquire(self, timeout: float) -> Held | None: ...

    def acquire(self, timeout: float | None = None) -> Held | None:
        held = self._run(self._async.acquire(timeout))
        return Held(self._client, held) if held else None

    def release(self) -> None:
        self._run(self._async.release())

    def __enter__(self) -> Held:
        return Held(self._client, self._run(self._async.__aenter__()))

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._run(self._async.__aexit__(kind, error, traceback))


class Election(WatchedTwin[aio.Election[T], T | None], of=aio.Election):
    def __init__(
        self, client: BlockingCaller, name: str, values: ValueType[T], ttl: float | timedelta = 10
    ) -> None:
        super().__init__(client, aio.Election(client, name, values, ttl))

    @contextmanager
    def campaign(self, value: T, timeout: float | None = None) -> Generator[Held, None, None]:
        """For `with`: wait to become the leader, and resign at the end of the block. Raises
        TimedOut if others have led for `timeout` seconds, which may be 0."""
        with Block(self._client, self._async.campaign(value, timeout)) as held:
            yield Held(self._client, held)

    def leader(self) -> T | None:
        return self._run(self._async.leader())
