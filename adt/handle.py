"""What all handles share: a name at a cluster, and ways to read it and to wait on it."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable
from typing import Generic, Self, TypeVar

from attrs import frozen

from rla.core import Caller, InvalidValue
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

V = TypeVar("V")


@frozen
class Remote:
    """A named object, in terms of encoded states."""

    client: Caller
    name: str
    type: ObjectType

    def __attrs_post_init__(self) -> None:
        if not hasattr(self.client, "submit"):
            raise InvalidValue(f"expected a connected client, got {show(self.client)}")
        check_name(self.name)

    async def learn(self, delta: EncodedState = None) -> EncodedState:
        """The paper's `propose`."""
        constant = None if delta is None else Constant(delta)
        return await self.client.submit(ObjectCall(self.name, self.type, constant))

    async def join(self, delta: EncodedState) -> None:
        if delta is not None:
            await self.update(Constant(delta), Basis.NOTHING)

    async def update(self, change: Change, basis: Basis) -> None:
        await self.client.submit(ObjectCall(self.name, self.type, change, basis, query=False))


class Handle(ABC, Generic[V]):
    """A named object, whose encoded states `_show` turns into the user's values `V`."""

    __slots__ = ("_remote",)

    def __init__(self, client: Caller, name: str, object_type: ObjectType) -> None:
        self._remote = Remote(client, name, object_type)

    @abstractmethod
    def _show(self, state: EncodedState) -> V: ...

    async def _read(self) -> V:
        return self._show(await self._remote.learn())

    def watch(self) -> AsyncIterator[V]:
        """The present value, and then later ones as the object changes, for ever.

        Each is what a read gave; changes in quick succession may come as one. It needs no closing.
        A read that finds no quorum raises Unavailable, after which the iterator can be used again.
        """
        return Values(self._remote, self._show)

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


class Values(Generic[V]):
    """What `watch` gives. Not a generator, so that it can be used again after a timeout."""

    def __init__(self, remote: Remote, show: Callable[[EncodedState], V]) -> None:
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
            if (
                self._last is None
                or remote.type.lattice.difference(state, self._last[0]) is not None
            ):
                self._last = (state,)
                return self._show(state)
