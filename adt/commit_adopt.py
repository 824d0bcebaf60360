"""Commit-adopt, from a conflict detector, a max-register and an abort flag (Figure 5)."""

from typing import Generic, TypeVar

from rla.adt.guard import guard
from rla.adt.ladt import ProductADT
from rla.adt.replicated import Replicated
from rla.adt.standard import ConflictADT, FlagADT, MaxADT, label
from rla.core import Caller
from rla.core.codec.hints import ValueType
from rla.core.frozen import frozen

T = TypeVar("T")


@frozen
class Commit(Generic[T]):
    """Every other caller returns this same value, as a Commit or as an Adopt."""

    value: T


@frozen
class Adopt(Generic[T]):
    """Some caller proposed this value. If anyone commits, it is this value."""

    value: T


class CommitAdopt(Generic[T]):
    """One attempt at agreement. If all callers propose the same value, all commit it."""

    __slots__ = ("_all", "_detector", "_flag", "_object", "_register", "_rest")

    def __init__(self, client: Caller, name: str, values: ValueType[T]) -> None:
        self._detector: ConflictADT[T] = ConflictADT(values)
        self._register: MaxADT[T] = MaxADT(values, any_order=True)
        self._flag = FlagADT()
        self._rest = ProductADT(self._register, self._flag)
        self._all = ProductADT(self._detector, self._rest, name=label("CommitAdopt", values))
        self._object = Replicated(client, name, self._all)
        guard(self, client)

    async def propose(self, value: T) -> Commit[T] | Adopt[T]:
        """Take part. Each call is a participant of its own."""
        apply, all, rest = self._object.apply, self._all, self._rest
        if not await apply(all.first(self._detector.check(value))):  # line 1
            await apply(all.second(rest.first(self._register.write(value))))  # line 2
            aborted = await apply(all.second(rest.second(self._flag.read())))
            return Adopt(value) if aborted else Commit(value)  # lines 3-4
        await apply(all.second(rest.second(self._flag.abort())))  # line 6
        written = await apply(all.second(rest.first(self._register.read())))  # line 7
        return Adopt(value if written is None else written)  # lines 8-9

    def __repr__(self) -> str:
        return f"<CommitAdopt {self._object._remote.name!r}>"
