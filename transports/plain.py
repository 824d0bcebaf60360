"""The operations of a client itself, as plain calls."""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import Protocol, TypeVar

from rla.core import Member
from rla.transports.client import Client

R = TypeVar("R")


class _Runner(Protocol):
    def __call__(self, work: Awaitable[R], /) -> R: ...


class PlainCalls:
    """What `client.plain` gives: a `Client`'s operations that have a result, without `run`."""

    def __init__(self, client: Client, run: _Runner) -> None:
        self._client, self._run = client, run

    def in_contact(self) -> bool:
        """Whether a quorum has answered within the last three seconds or so."""
        return self._run(self._client.in_contact())

    def members(self) -> tuple[Member, ...]:
        """The cluster's replicas, in order of address."""
        return self._run(self._client.members())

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
        return self._run(change)

    def init(self, addresses: Iterable[str]) -> tuple[Member, ...]:
        """Form a cluster from the blank replicas at `addresses`. Repeating it does no harm."""
        return self._run(self._client.init(addresses))

    def names(self, prefix: str = "") -> list[str]:
        """The names that start with `prefix`, sorted: at least all written before this call."""
        return self._run(self._client.names(prefix))
