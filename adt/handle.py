"""What all handles share: a name at a cluster, and ways to read it and to wait on it."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable
from typing import Generic, Self, TypeVar

from attrs import frozen

from rla.core import Caller, InvalidValue, Storable
from rla.core.cluster.protocol.calls import (
    AwaitChange,
    Basis,
    Change,
    Constant,
    ObjectCall,
    Versions,
)
from rla.core.cluster.protocol.object_type import ObjectType, check_name
from rla.core.encoding.codec import show
from rla.core.encoding.lattices import EncodedState

S = TypeVar("S")
V = TypeVar("V")


@frozen
class Remote(Generic[S]):
    """A named object, in terms of its lattice's states."""

    client: Caller
    name: str
    lattice: Storable[S]
    kind: ObjectType

    @classmethod
    def at(cls, client: Caller, name: str, label: str, lattice: Storable[S]) -> Self:
        if not hasattr(client, "submit"):
            raise InvalidValue(f"expected a connected client, got {show(client)}")
        check_name(name)
        return cls(client, name, lattice, ObjectType.of(label, lattice))

    async def learn(self, delta: EncodedState = None) -> EncodedState:
        """The paper's `propose`, on encoded states."""
        constant = None if delta is None else Constant(delta)
        return await self.client.submit(ObjectCall(self.name, self.kind, constant))

    async def join(self, change: S) -> None:
        delta = self.lattice._pack(change)
        if delta is not None:
            await self.update(Constant(delta), Basis.NOTHING)

    async def update(self, change: Change, basis: Basis) -> None:
        await self.client.submit(ObjectCall(self.name, self.kind, change, basis, query=False))


class Handle(ABC, Generic[S, V]):
    """An object whose states `S` are shown to the user as values `V`."""

    __slots__ = ("_remote",)

    def __init__(self, remote: Remote[S]) -> None:
        self._remote = remote

    @abstractmethod
    def _show(self, state: S) -> V: ...

    async def _read(self) -> V:
        return self._show(self._remote.lattice._unpack(await self._remote.learn()))

    def watch(self) -> AsyncIterator[V]:
        """The present value, and then later ones as the object changes, for ever.

        Each is what a read gave; changes in quick succession may come as one. It needs no closing.
        A read that finds no quorum raises Unavailable, after which the iterator can be used again.
        """
        return _Watch(self._remote, self._show)

    async def wait_until(self, condition: Callable[[V], bool]) -> V:
        """The first value that `watch` gives for which `condition` holds, however late that is."""
        if not callable(condition):
            raise InvalidValue(f"a condition is a function of the value, not {show(condition)}")
        values = self.watch()
        while not condition(value := await anext(values)):
            pass
        return value

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._remote.name!r}>"


class _Watch(Generic[S, V]):
    """Not a generator, so that it can be dropped, or used again after a timeout."""

    def __init__(self, remote: Remote[S], show: Callable[[S], V]) -> None:
        self._remote, self._show = remote, show
        self._seen: Versions = frozenset()
        self._stale = True
        self._last: tuple[EncodedState] | None = None

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> V:
        remote = self._remote
        while True:
            if not self._stale:
                self._seen = await remote.client.submit(AwaitChange(remote.name, self._seen))
                self._stale = True
            state = await remote.learn()
            self._stale = False
            if self._last is None or remote.kind.shape.difference(state, self._last[0]) is not None:
                self._last = (state,)
                return self._show(remote.lattice._unpack(state))
