"""The one call that a node takes."""

from collections.abc import Awaitable, Callable
from typing import Generic

from rla.core.configuration import C
from rla.core.frozen import frozen
from rla.core.knowledge import S, State
from rla.core.machine.calls import Call


@frozen
class Propose(Call[State[S, C]]):
    state: S
    configuration: C | None
    seconds: float  # until it times out


@frozen
class Node(Generic[S, C]):
    """A `Proposer`, on any driver that runs a node."""

    _submit: Callable[[Propose[S, C]], Awaitable[State[S, C]]]
    _seconds: float

    async def propose(self, state: S, configuration: C | None = None) -> State[S, C]:
        return await self._submit(Propose(state, configuration, self._seconds))
