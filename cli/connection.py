"""Running a command's work with a client of the cluster that its options name."""

from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from rla.cli import signals
from rla.cli.advice import advised
from rla.cli.settings import Settings
from rla.core import InvalidValue
from rla.transports import Client, blocking

R = TypeVar("R")


def with_object(settings: Settings, name: str, work: Callable[[Client], Awaitable[R]]) -> R:
    """For a few calls on one object, which take less time than loading trio would. So `work` runs
    with no event loop, and may await only the client."""
    addresses = _named(settings.seeds())
    with blocking.connect(addresses, tls=settings.tls(), timeout=settings.patience()) as client:
        return client.run(advised(name, work)(client))


def with_client(
    settings: Settings, work: Callable[[Client], Awaitable[R]], seeds: Sequence[str] = ()
) -> R:
    """Runs `work` under trio."""
    with signals.loading():
        from rla.transports.trio import connect
    addresses = _named(seeds or settings.seeds())

    async def connected() -> R:
        async with connect(addresses, tls=settings.tls(), timeout=settings.patience()) as client:
            return await work(client)

    return signals.run(connected)


def _named(addresses: Sequence[str]) -> Sequence[str]:
    if not addresses:
        raise InvalidValue(
            "no cluster is named: give --cluster HOST:PORT or set RLA_CLUSTER "
            "(`rla dev` starts a local one)"
        )
    return addresses
