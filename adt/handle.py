"""What all handles share: a name at a cluster, and ways to read it and to wait on it."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable
from typing import Generic, TypeVar

from rla.adt.guard import guard
from rla.adt.remote import Remote
from rla.adt.watch import Values
from rla.core import Caller, InvalidValue
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.codec.codec import show
from rla.core.lattices.encoded import EncodedState

V = TypeVar("V")


class Handle(ABC, Generic[V]):
    """A named object, whose encoded states `_show` turns into the user's values `V`."""

    __slots__ = ("_remote",)

    def __init__(self, client: Caller, name: str, object_type: ObjectType) -> None:
        self._remote = Remote(client, name, object_type)
        guard(self, client)

    @abstractmethod
    def _show(self, state: EncodedState) -> V: ...

    async def _read(self) -> V:
        return self._show((await self._remote.read()).state)

    def watch(self, *, stale_after: float | None = None) -> AsyncIterator[V]:
        """The present value, and then later ones as the object changes, for ever.

        Each is what a read gave; changes in quick succession may come as one. It needs no closing.

        With `stale_after`, it raises Unavailable once so many seconds pass in which no quorum has
        confirmed that the last value is current. It also does if a read finds no quorum, or if the
        cluster is gone for good. The iterator can then be used again.
        """
        return Values(self._remote, self._show, stale_after)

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
