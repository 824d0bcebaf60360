"""Running a command's work with a client of the cluster that its options name."""

from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from rla.cli import signals
from rla.cli.settings import Settings
from rla.core import InvalidValue
from rla.transports import Client
from rla.transports.trio import connect

R = TypeVar("R")


def with_client(
    settings: Settings, work: Callable[[Client], Awaitable[R]], seeds: Sequence[str] = ()
) -> R:
    addresses = seeds or settings.seeds()
    if not addresses:
        raise InvalidValue(
            "no cluster is named: give --cluster HOST:PORT or set RLA_CLUSTER "
            "(`rla dev` starts a local one)"
        )

    async def connected() -> R:
        async with connect(addresses, tls=settings.tls(), timeout=settings.patience()) as client:
            return await work(client)

    return signals.run(connected)
