"""Drives a state machine from trio: its connections, its timers, its calls and its disk."""

from itertools import count
from typing import Generic, TypeVar, assert_never, cast

import trio

from rla.core import Unavailable
from rla.core.cluster import Call, Cancelled, Elapsed, Return, Send, SetTimer, Store, Submitted
from rla.transports.alarms import log_contact
from rla.transports.machine import M, MachineEffects, MachineEvent
from rla.transports.storage.folder import Storage
from rla.transports.tls import TLS
from rla.transports.trio.disk import Disk
from rla.transports.trio.network import Network

R = TypeVar("R")


class _Waiting:
    """A task in `_submit`. Lighter than an event, of which there would be one for every call."""

    __slots__ = ("result", "task")

    def __init__(self) -> None:
        self.task = trio.lowlevel.current_task()
        self.result: Return


class TrioDriver(Generic[M]):
    """Runs until `nursery` ends. Every name is underscored, since a subclass may be public."""

    _role = "client"  # in errors
    _disk: Disk  # only with a `storage`, without which a machine asks for no `Store`

    def __init__(
        self,
        nursery: trio.Nursery,
        started: tuple[M, MachineEffects],
        tls: TLS | None,
        storage: Storage | None = None,
    ) -> None:
        self._nursery, self._closed = nursery, False
        if storage:
            self._disk = Disk(storage, self._step)
            nursery.start_soon(self._disk.run)
        is_behind = self._disk.is_behind if storage else lambda: False
        self._network = Network(nursery, self._step, tls, is_behind)
        self._numbers = count(1)
        self._waiting: dict[int, _Waiting] = {}
        self._submitted: list[tuple[int, Call[object]]] = []
        self._cancelled: list[tuple[int, Call[object]]] = []
        self._work = trio.lowlevel.ParkingLot()
        nursery.start_soon(self._hand_over)
        self._state, effects = started
        self._perform(effects)

    def _step(self, event: MachineEvent) -> None:
        self._state, effects = self._state.step(event)  # type: ignore[arg-type]  # see Machine
        self._perform(effects)

    def _perform(self, effects: MachineEffects) -> None:
        for effect in effects:
            match effect:
                case Send():
                    self._network.send(effect)
                case Return():
                    if waiting := self._waiting.pop(effect.number, None):
                        waiting.result = effect
                        trio.lowlevel.reschedule(waiting.task)
                case Store():
                    self._disk.store(effect)
                case SetTimer():
                    self._nursery.start_soon(self._run_timer, effect)
                case _:
                    assert_never(effect)

    @trio.lowlevel.enable_ki_protection
    async def _run_timer(self, timer: SetTimer) -> None:
        await trio.sleep(timer.delay)
        before = self._state
        self._step(Elapsed(timer.timer, trio.current_time()))
        log_contact(before, self._state)

    @trio.lowlevel.enable_ki_protection
    async def _submit(self, call: Call[R], /) -> R:
        if self._closed:
            raise Unavailable(f"the {self._role} is closed: use it inside its `async with` block")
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

    def _close(self) -> None:
        self._closed = True
        reason = f"the {self._role} was closed during the call; an update may still take effect"
        self._perform(tuple(Return(n, error=Unavailable(reason)) for n in self._waiting))
