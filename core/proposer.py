"""Where the paper's `propose` meets the transports that run it and the objects built on it."""

from typing import Protocol

from rla.core.configuration import C
from rla.core.knowledge import S, State


class Proposer(Protocol[S, C]):
    """A running process, whatever its transport. Any number of tasks may share it."""

    async def propose(self, state: S, configuration: C | None = None) -> State[S, C]:
        """Learn a state that includes this proposal, and all that was learnt before the call.

        Once it returns a configuration, the replicas that this removed can be switched off.
        After Unavailable or a cancellation, the proposal may still take effect.
        """
        ...


class StateCodec(Protocol[S, C]):
    """States as bytes, for a lattice or a configuration whose type is not storable."""

    def encode(self, state: State[S, C], /) -> bytes:
        """The bytes to send and to store. Equal states need not give equal bytes."""
        ...

    def decode(self, data: bytes, /) -> State[S, C]:
        """A state equal to the one that was encoded. It may raise anything for other bytes."""
        ...
