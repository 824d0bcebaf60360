"""The operations of a client itself, as plain calls."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING

from rla.core import Member

if TYPE_CHECKING:
    from rla.transports.blocking.client import BlockingClient


class PlainCalls:
    """What `client.plain` gives: each of `Client`'s operations, with no need of `run`."""

    def __init__(self, client: "BlockingClient") -> None:
        self._client = client

    def in_contact(self) -> bool:
        """Whether a quorum has answered within the last three seconds or so."""
        return self._client.run(self._client.in_contact())

    def members(self) -> tuple[Member, ...]:
        """The cluster's replicas, in order of address."""
        return self._client.run(self._client.members())

    def reconfigure(
        self,
        *,
        add: Iterable[str] = (),
        remove: Iterable[str] = (),
        votes: Mapping[str, int] | None = None,
        progress: Callable[[int], object] | None = None,
    ) -> tuple[Member, ...]:
        """Add and remove replicas, and change their votes, as `Client.reconfigure` does."""
        change = self._client.reconfigure(add=add, remove=remove, votes=votes, progress=progress)
        return self._client.run(change)

    def init(self, addresses: Iterable[str]) -> tuple[Member, ...]:
        """Form a cluster from the blank replicas at `addresses`. Repeating it does no harm."""
        return self._client.run(self._client.init(addresses))

    def names(self, prefix: str = "") -> list[str]:
        """The names that start with `prefix`, sorted: at least all written before this call."""
        return self._client.run(self._client.names(prefix))
