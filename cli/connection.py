"""Running a command's work with a client of the cluster that its options name."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import TypeVar

from rla.cli import signals
from rla.cli.advice import right_commands
from rla.cli.settings import Settings
from rla.core import InvalidValue, TypeMismatch, Unavailable
from rla.core.cluster.admin import catalogue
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


def with_object(settings: Settings, name: str, work: Callable[[Client], Awaitable[R]]) -> R:
    """For work on one object. If that is of another type, the error names the right commands."""

    async def advised(client: Client) -> R:
        try:
            return await work(client)
        except TypeMismatch as error:
            with suppress(Unavailable):  # the refusal is certain, and must not pass for a timeout
                if object_type := await catalogue.type_of(client, name):
                    raise TypeMismatch(right_commands(name, object_type)) from error
            raise

    return with_client(settings, advised)
