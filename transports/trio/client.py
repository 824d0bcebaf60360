"""A cluster's client over TCP."""

import secrets
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from typing import Final

import trio

from rla.core import InvalidValue, RlaError
from rla.core.cluster import ClientState
from rla.core.cluster.protocol.address import listed
from rla.transports.client import Client
from rla.transports.tls import TLS
from rla.transports.trio.background import background
from rla.transports.trio.driver import TrioDriver

LINGER_SECONDS: Final = 0.25


@asynccontextmanager
async def connect(
    addresses: Iterable[str], *, tls: TLS | None = None, timeout: float | None = 10.0
) -> AsyncIterator[Client]:
    """A client of the cluster at `addresses`. Any one live replica is enough to find the rest.

    Connections are made, and made again, in the background. A call that gets no quorum within
    `timeout` seconds raises Unavailable. A call may also be cancelled. In both cases the client
    stays usable, and the outcome of an update is unknown: it may yet take effect.
    """
    if not trio.lowlevel.in_trio_task():
        raise RlaError("this client needs trio: use rla.transports.asyncio or .blocking instead")
    seeds = listed(addresses)
    if not seeds:
        raise InvalidValue("give the address of at least one replica")
    started = ClientState.start(seeds, entropy=secrets.randbits(128), timeout=timeout)
    async with background() as nursery:
        client = TrioClient(nursery, started, tls)
        try:
            yield client
        except Exception:
            await client._linger()
            raise
        else:
            await client._linger()
        finally:
            client._close()


class TrioClient(TrioDriver[ClientState], Client):
    submit = TrioDriver._submit  # pyright: ignore[reportAssignmentType]  # no extra frame per call

    async def _linger(self) -> None:
        with trio.move_on_after(LINGER_SECONDS):
            while self._state.is_proposing:
                await trio.sleep(0.002)
