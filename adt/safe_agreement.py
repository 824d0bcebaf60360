"""Safe agreement, from two sets and a max-register: the paper's Figure 6."""

from typing import Generic, TypeVar

from rla.adt.guard import guard
from rla.adt.ladt import ProductADT
from rla.adt.replicated import Replicated
from rla.adt.standard import MaxADT, SetADT, label
from rla.core import Caller
from rla.core.cluster.protocol.calls import NewToken
from rla.core.codec.hints import ValueType

T = TypeVar("T")


class SafeAgreement(Generic[T]):
    """Agreement that may give no answer while another caller is half-way, or stopped there."""

    __slots__ = ("_all", "_client", "_doorway", "_ids", "_object", "_register")

    def __init__(self, client: Caller, name: str, values: ValueType[T]) -> None:
        self._client = client
        self._ids = SetADT(str)
        self._doorway = ProductADT(self._ids, self._ids)  # In and Out
        self._register: MaxADT[T] = MaxADT(values, any_order=True)
        self._all = ProductADT(self._doorway, self._register, name=label("SafeAgreement", values))
        self._object = Replicated(client, name, self._all)
        guard(self, client)

    async def propose(self, value: T) -> T | None:
        """Take part; each call is a participant of its own. All results but None are the same
        proposed value, and if every call returns, at least one of them is not None."""
        apply, all, doorway = self._object.apply, self._all, self._doorway
        write = self._register.write(value)
        # Refuse a wrong value now: to fail inside the doorway would block everyone for good.
        self._register.transition(None, write)
        me = self._ids.add(await self._client.submit(NewToken()))
        await apply(all.first(doorway.first(me)))  # line 1
        if await apply(all.second(self._register.read())) is None:  # line 2
            await apply(all.second(write))
        await apply(all.first(doorway.second(me)))  # line 3
        (entered, left), agreed = await self._object.read()
        return agreed if entered == left else None  # lines 4-7

    def __repr__(self) -> str:
        return f"<SafeAgreement {self._object._remote.name!r}>"
