"""The blocking client over TCP, which starts an engine in each process that uses it."""

import os
import sys
import time
import weakref
from collections.abc import Iterable
from typing import Final, Literal, Self

from rla.core import RlaError
from rla.core.cluster import Call, Return
from rla.core.machine.calls import in_seconds
from rla.transports.blocking.engine import Engine
from rla.transports.calls import closed
from rla.transports.environment import seeds_of, tls_of
from rla.transports.net.driver import new_client
from rla.transports.synchronous import BlockingClient
from rla.transports.tls import TLS
from rla.transports.tuning import PRODUCTION, Tuning


def connect(
    addresses: str | Iterable[str] | None = None,
    *,
    tls: TLS | Literal[False] | None = None,
    timeout: float | None = 10.0,
) -> "BlockingClient":
    """A client of the cluster at `addresses`. Any one live replica is enough to find the rest.

    `addresses` may be one string with commas, and defaults to RLA_CLUSTER. `tls` defaults to the
    files in RLA_TLS_CA, RLA_TLS_CERT and RLA_TLS_KEY, if set; False ignores them. A call that gets
    no quorum within `timeout` seconds raises Unavailable.

    It has no socket and no thread until its first call or its `with`, so it can be made at module
    level. In a forked child it connects again, as a new client.
    """
    in_seconds(timeout)
    return TcpClient(seeds_of(addresses), tls_of(tls), timeout)


class TcpClient(BlockingClient):
    def __init__(
        self,
        seeds: tuple[str, ...],
        tls: TLS | None,
        timeout: float | None,
        tuning: Tuning = PRODUCTION,
    ) -> None:
        self._seeds, self._tls, self._timeout, self._tuning = seeds, tls, timeout, tuning
        self._engines: dict[int, Engine] = {}  # by process: a server's own fork may run no hooks
        self._is_closed = False
        _CLIENTS.add(self)
        weakref.finalize(self, _stop, self._engines).atexit = False

    def close(self) -> None:
        self._is_closed = True
        if engine := _stop(self._engines):
            engine.join()
            failure, engine.failure = engine.failure, None
            if failure:
                raise failure

    def __enter__(self) -> Self:
        self._engine()
        return self

    def _now(self) -> float:
        return time.monotonic()

    def _call(self, call: Call[object], deadline: float) -> Return | None:
        engine = self._engine()
        if engine.is_run_by_this_thread():  # its loop cannot go on until we return
            with TcpClient(self._seeds, self._tls, self._timeout, self._tuning) as spare:
                return spare._call(call, deadline)
        return engine.call(call, deadline) if time.monotonic() < deadline else None

    def _engine(self) -> Engine:
        if sys.is_finalizing():
            raise RlaError("a client does not survive the end of its program")
        if self._is_closed:
            raise closed("client")
        if engine := self._engines.get(process := os.getpid()):
            return engine
        # Started before it is shown, so that no interruption leaves one here without its thread.
        new = Engine(new_client(self._seeds, self._timeout, self._tuning), self._tls, self._tuning)
        try:
            new.start()
            return self._engines.setdefault(process, new)
        finally:
            if self._engines.get(process) is not new or self._is_closed:
                new.stop()


def _stop(engines: dict[int, Engine]) -> Engine | None:
    engine = None if sys.is_finalizing() else engines.get(os.getpid())
    if engine:
        engine.stop()
    return engine


def _forget_the_parent() -> None:
    """Or the child's copies would keep open the connections that the parent closes."""
    for client in _CLIENTS:
        while client._engines:
            client._engines.popitem()[1].abandon()


_CLIENTS: Final = weakref.WeakSet[TcpClient]()
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_forget_the_parent)
