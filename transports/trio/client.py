"""Drives a client's state machine from trio."""

import secrets
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from itertools import count
from typing import Any, Final, TypeVar, assert_never, cast

import trio

from rla.core import InvalidValue, RlaError, Unavailable
from rla.core.cluster import (
    Call,
    Cancelled,
    ClientEffect,
    ClientEvent,
    ClientState,
    Return,
    Send,
    SetTimer,
    Submitted,
)
from rla.core.cluster.protocol.address import listed
from rla.transports.client import Client
from rla.transports.tls import TLS
from rla.transports.trio.background import background, run_timer
from rla.transports.trio.network import Network

R = TypeVar("R")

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
    state, effects = ClientState.start(seeds, entropy=secrets.randbits(128), timeout=timeout)
    async with background() as nursery:
        client = TrioClient(nursery, state, tls)
        client.perform(effects)
        try:
            yield client
        except Exception:
            await client.linger()
            raise
        else:
            await client.linger()
        finally:
            client.close()


class _Waiting:
    """A task in `submit`. Lighter than an event, of which there would be one for every call."""

    __slots__ = ("result", "task")

    def __init__(self) -> None:
        self.task = trio.lowlevel.current_task()
        self.result: Return


class TrioClient(Client):
    def __init__(self, nursery: trio.Nursery, state: ClientState, tls: TLS | None) -> None:
        self._nursery, self._state = nursery, state
        self.network = Network(nursery, self._step, tls)
        self._numbers = count(1)
        self._waiting: dict[int, _Waiting] = {}
        self._submitted: list[tuple[int, Call[Any]]] = []
        self._cancelled: list[tuple[int, Call[Any]]] = []
        self._work = trio.lowlevel.ParkingLot()
        self._closed = False
        nursery.start_soon(self._hand_over)

    @trio.lowlevel.enable_ki_protection
    async def submit(self, call: Call[R], /) -> R:
        if self._closed:
            raise Unavailable("the client is closed: use it inside its `async with` block")
        number = next(self._numbers)
        waiting = self._waiting[number] = _Waiting()
        self._submitted.append((number, call))
        self._work.unpark()

        def abort(_: object) -> trio.lowlevel.Abort:
            del self._waiting[number]
            self._cancelled.append((number, call))
            self._work.unpark()
            return trio.lowlevel.Abort.SUCCEEDED

        await trio.lowlevel.wait_task_rescheduled(abort)
        if waiting.result.error:
            raise waiting.result.error
        return cast(R, waiting.result.value)

    @trio.lowlevel.enable_ki_protection
    async def _hand_over(self) -> None:
        """Runs after the tasks that were ready together, so that their calls form one batch."""
        while True:
            if not (self._submitted or self._cancelled):
                await self._work.park()
            calls = tuple([pair for pair in self._submitted if pair[0] in self._waiting])
            cancelled, self._submitted, self._cancelled = self._cancelled, [], []
            if cancelled:
                self._step(Cancelled(tuple(cancelled)))
            if calls:
                self._step(Submitted(calls, trio.current_time()))

    def _step(self, event: ClientEvent) -> None:
        self._state, effects = self._state.step(event)
        self.perform(effects)

    def perform(self, effects: Iterable[ClientEffect]) -> None:
        for effect in effects:
            match effect:
                case Return():
                    if waiting := self._waiting.pop(effect.number, None):
                        waiting.result = effect
                        trio.lowlevel.reschedule(waiting.task)
                case Send():
                    self.network.send(effect)
                case SetTimer():
                    self._nursery.start_soon(run_timer, effect, self._step)
                case _:
                    assert_never(effect)

    async def linger(self) -> None:
        with trio.move_on_after(LINGER_SECONDS):
            while self._state.is_proposing:
                await trio.sleep(0.002)

    def close(self) -> None:
        self._closed = True
        reason = "the client was closed during the call; an update may still take effect"
        self.perform([Return(number, error=Unavailable(reason)) for number in self._waiting])
