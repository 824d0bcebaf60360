"""The operations that every client has, whatever its transport."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

from rla.core import InvalidValue, Member
from rla.core.cluster import Call
from rla.core.cluster.admin import catalogue, enlistment, reconfiguration
from rla.core.cluster.protocol.calls import GetContact, WithTimeout
from rla.core.machine.calls import in_seconds

R = TypeVar("R")


class Client(ABC):
    """A connection to a cluster, to give to handles. Any number of tasks may share it.

    A transport subclasses this and implements `submit`.
    """

    @abstractmethod
    async def submit(self, call: Call[R], /) -> R:
        """Hand `call` to the client's state machine, and wait for its `Return`."""

    def with_timeout(self, seconds: float | None) -> "Client":
        """The same connection, as a client whose calls have that timeout. None means no timeout."""
        return _TimedClient(self, in_seconds(seconds))

    async def in_contact(self) -> bool:
        """Whether a quorum has answered within the last three seconds or so. It returns at once,
        except that a new client first waits that long to find out."""
        return await self.submit(GetContact())

    async def members(self) -> tuple[Member, ...]:
        """The cluster's replicas, in order of address."""
        return await reconfiguration.members(self)

    async def reconfigure(
        self,
        *,
        add: Iterable[str] = (),
        remove: Iterable[str] = (),
        votes: Mapping[str, int] | None = None,
        progress: Callable[[int], object] | None = None,
    ) -> tuple[Member, ...]:
        """Add blank replicas by address, remove members by address or id, and change their votes.

        An unsafe change raises MembershipError, with nothing changed. When this returns, with the
        new members, the removed replicas can be switched off. `progress` is called now and then
        with the number of objects moved so far.
        """
        return await reconfiguration.reconfigure(self, add, remove, votes or {}, progress)

    async def init(self, addresses: Iterable[str]) -> tuple[Member, ...]:
        """Form a cluster from the blank replicas at `addresses`. Repeating it does no harm."""
        return await enlistment.form_cluster(self, addresses)

    async def delete(self, name: str | None = None, *, prefix: str | None = None) -> None:
        """Delete an object of any type, if there is one, or all whose names start with `prefix`.

        A deleted name reads as empty, and is free for any type. Each name is deleted by itself.
        """
        if name is not None and prefix is None:
            await catalogue.delete(self, name)
        elif prefix is not None and name is None:
            await catalogue.delete_all(self, prefix)
        else:
            raise InvalidValue("give either a name or a prefix to delete")

    async def names(self, prefix: str = "") -> list[str]:
        """The names that start with `prefix`, sorted: at least all written before this call."""
        return await catalogue.names(self, prefix)


class _TimedClient(Client):
    def __init__(self, client: Client, timeout: float) -> None:
        self._client, self._timeout = client, timeout

    async def submit(self, call: Call[R], /) -> R:
        return await self._client.submit(WithTimeout(call, self._timeout))

    def with_timeout(self, seconds: float | None) -> Client:
        return self._client.with_timeout(seconds)
