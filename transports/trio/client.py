"""A cluster's client over TCP."""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from typing import Literal

import trio

from rla.core import RlaError
from rla.core.cluster import ClientState
from rla.transports.client import Client
from rla.transports.environment import seeds_of, tls_of
from rla.transports.net.driver import TcpDriver, lingering, new_client
from rla.transports.tls import TLS
from rla.transports.trio.background import shielded_background
from rla.transports.trio.caller import TrioCaller
from rla.transports.trio.loop import TrioLoop, name_service
from rla.transports.tuning import PRODUCTION, Tuning


@asynccontextmanager
async def connect(
    addresses: str | Iterable[str] | None = None,
    *,
    tls: TLS | Literal[False] | None = None,
    timeout: float | None = 10.0,
) -> AsyncIterator[Client]:
    """A client of the cluster at `addresses`. Any one live replica is enough to find the rest.

    `addresses` may be one string with commas, and defaults to RLA_CLUSTER. `tls` defaults to the
    files in RLA_TLS_CA, RLA_TLS_CERT and RLA_TLS_KEY, if set; False ignores them.

    Connections are made, and made again, in the background. A call that gets no quorum within
    `timeout` seconds raises Unavailable. A call may also be cancelled. In both cases the client
    stays usable, and the outcome of an update is unknown: it may yet take effect.
    """
    if not trio.lowlevel.in_trio_task():
        raise RlaError("this client needs trio: use rla.transports.asyncio or .blocking instead")
    async with open_client(seeds_of(addresses), tls_of(tls), timeout) as client:
        yield client


@asynccontextmanager
async def open_client(
    seeds: Iterable[str], tls: TLS | None, timeout: float | None, tuning: Tuning = PRODUCTION
) -> AsyncIterator[Client]:
    """With no seeds it joins no cluster, and can only poll."""
    started = new_client(seeds, timeout, tuning)
    async with shielded_background() as nursery:
        driver = TcpDriver(TrioLoop(nursery), started, tls, names=name_service(), tuning=tuning)
        try:
            yield TrioClient(nursery, driver)
        except Exception:
            await _linger(driver)
            raise
        except (trio.Cancelled, KeyboardInterrupt, BaseExceptionGroup):
            if not nursery.cancel_scope.cancel_called:  # else the client itself has failed
                with trio.CancelScope(shield=True):  # so that locks are released
                    await _linger(driver)
            raise
        else:
            await _linger(driver)
        finally:
            driver.close()


class TrioClient(TrioCaller[ClientState], Client):
    pass


@trio.lowlevel.enable_ki_protection
async def _linger(driver: TcpDriver[ClientState]) -> None:
    for pause in lingering(driver):
        await trio.sleep(pause)
