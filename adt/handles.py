"""The paper's four L-ADTs as ready-made objects."""

from collections.abc import Iterable, Set
from typing import Generic, TypeVar

from rla.adt.guard import guard
from rla.adt.replicated import OfADT, Replicated
from rla.adt.standard import ConflictADT, FlagADT, MaxADT, SetADT
from rla.core import Caller, InvalidValue
from rla.core.codec.hints import ValueType

T = TypeVar("T")


class MaxRegister(OfADT[T | None]):
    """The greatest value ever written. `T` must be ordered."""

    __slots__ = ("_type",)

    def __init__(self, client: Caller, name: str, values: ValueType[T]) -> None:
        self._type: MaxADT[T] = MaxADT(values)
        super().__init__(client, name, self._type)

    async def write(self, value: T) -> None:
        """Raise the register to `value`, if that is greater."""
        await self._apply(self._type.write(value))

    async def read(self) -> T | None:
        """The greatest value written, or None."""
        return await self._read()

    async def wait_for(self, threshold: T) -> T:
        """Wait until the register is at `threshold` or above, and return its value."""
        self._type.write(threshold)  # refuses None
        reached = await self._wait_for(threshold)
        assert reached is not None
        return reached


class GrowSet(OfADT[Set[T]]):
    """A set that elements are added to, and never removed from."""

    __slots__ = ("_type",)

    def __init__(self, client: Caller, name: str, values: ValueType[T]) -> None:
        self._type: SetADT[T] = SetADT(values)
        super().__init__(client, name, self._type)

    async def add(self, value: T) -> None:
        """Add one element. If the name is deleted meanwhile, this may create the set again."""
        await self._apply(self._type.add(value))

    async def update(self, values: Iterable[T]) -> None:
        """Add many elements at once: a read sees all of them or none."""
        if isinstance(values, str | bytes | bytearray) or not isinstance(values, Iterable):
            raise InvalidValue("update() takes a collection of elements: for one, use add()")
        await self._apply(self._type.add(*values))

    async def read(self) -> Set[T]:
        """The elements, as an immutable set that equals the `set` of them."""
        return await self._read()

    async def wait_for(self, threshold: Set[T]) -> Set[T]:
        """Wait until the set has all of `threshold`, and return it."""
        return await self._wait_for(threshold)


class AbortFlag(OfADT[bool]):
    """A flag that can be raised, and never lowered."""

    __slots__ = ()

    def __init__(self, client: Caller, name: str) -> None:
        super().__init__(client, name, FlagADT())

    async def abort(self) -> None:
        """Raise the flag."""
        await self._apply(FlagADT().abort())

    async def check(self) -> bool:
        """Whether the flag is raised."""
        return await self._read()

    async def wait(self) -> None:
        """Wait until the flag is raised."""
        await self._wait_for(True)


class ConflictDetector(Generic[T]):
    """Tells whether callers have offered different values."""

    __slots__ = ("_object", "_type")

    def __init__(self, client: Caller, name: str, values: ValueType[T]) -> None:
        self._type: ConflictADT[T] = ConflictADT(values)
        self._object = Replicated(client, name, self._type)
        guard(self, client)

    async def check(self, value: T) -> bool:
        """True only if two different values were offered. Of two calls with different values,
        at least one returns True."""
        return await self._object.apply(self._type.check(value))

    def __repr__(self) -> str:
        return f"<ConflictDetector {self._object._remote.name!r}>"
