"""One process's part of a blocking client: its state machine, and who runs the loop when.

A caller that finds the loop free runs it until its own call returns, so a lone caller waits for no
other thread. A background thread runs it for callers who overlap or wait long, and whenever none
has come for a moment, so that heartbeats and other timers go on between calls.

Under gevent or eventlet the background thread is still a real one, so that a greenlet that computes
holds up no lease. There it alone runs the loop, whose waits would block all other greenlets.
"""

import contextvars
import time
from collections.abc import Callable
from functools import partial
from typing import Final

from rla.core.cluster import Call, ClientState, Return
from rla.transports import unpatched
from rla.transports.blocking.journal import JournalledDriver
from rla.transports.calls import Calls
from rla.transports.hubs import GreenBell, Hub, current_hub
from rla.transports.machine import MachineEffects
from rla.transports.net.bell import Bell
from rla.transports.net.driver import lingering
from rla.transports.net.poller import Poller
from rla.transports.tls import TLS
from rla.transports.tuning import Tuning

_NAP_SECONDS: Final = 0.5  # a Ctrl-C that comes just as a wait begins is seen only when it ends


class _Visitor:
    """A thread that may run the loop: a caller, with its result once there is one, or our own."""

    __slots__ = ("bell", "result", "thread")

    def __init__(self, hub: Hub | None = None) -> None:
        self.thread = unpatched.thread_id()
        self.bell = GreenBell(hub) if hub else Bell()
        self.result: Return | None = None

    def finish(self, result: Return) -> None:
        self.result = result
        self.bell.ring()


class Engine:
    """Any thread may call its methods. It does nothing until `start`."""

    def __init__(
        self, started: tuple[ClientState, MachineEffects], tls: TLS | None, tuning: Tuning
    ) -> None:
        self._calls, self._poller, self._tuning = Calls(), Poller(), tuning
        self._driver = JournalledDriver(self._poller, started, tls, self._calls, tuning)
        # Not a lock: after an interruption, a thread could not tell whether it had got one.
        self._runner: dict[None, _Visitor] = {}
        self._is_torn = False  # set while the loop works, and so left set by an interruption
        self._visits = 0  # changes with each call
        self._is_closing = self._is_abandoned = False
        self._bell = Bell()  # the background thread's
        self.failure: BaseException | None = None
        self._thread: int | None = None  # the background thread's id
        self._join: Callable[[], object] = int

    def start(self) -> None:
        run = partial(contextvars.copy_context().run, self._run)
        self._join = unpatched.start_thread(run, "rla client")

    def is_run_by_this_thread(self) -> bool:
        """True in a signal handler or a finalizer that has cut in on the loop."""
        runner = self._runner.get(None)
        return runner is not None and runner.thread == unpatched.thread_id()

    def call(self, call: Call[object], deadline: float) -> Return | None:
        """None if the deadline passes first."""
        hub = current_hub()
        number, caller = next(self._calls.numbers), _Visitor(hub)
        try:
            self._visits = number
            self._calls.add(number, call, caller.finish)
            if hub:
                self._summon()
            elif self._take_loop(caller):
                until = min(deadline, time.monotonic() + self._tuning.run_seconds)
                while not (caller.result or self._is_closing):
                    if (left := until - time.monotonic()) <= 0:
                        break
                    self._turn(caller, left)
                self._leave_loop(caller)
            else:
                self._poller.wake()
            while not caller.result and (left := deadline - time.monotonic()) > 0:
                caller.bell.wait(min(left, _NAP_SECONDS))
            if result := caller.result:
                return result
        except BaseException:
            self._give_up(number, call, caller)
            raise
        self._give_up(number, call, caller)
        return None

    def stop(self) -> None:
        """Have the background thread close the client."""
        self._is_closing = True
        self._summon()

    def join(self) -> None:
        if self._thread != unpatched.thread_id() and not self.is_run_by_this_thread():
            self._join()

    def abandon(self) -> None:
        """In a forked child: give up the sockets, and say nothing on them."""
        self._is_abandoned = self._is_closing = True
        self._calls.close()  # callers that are greenlets outlive a fork
        self._poller.abandon()

    def _give_up(self, number: int, call: Call[object], caller: _Visitor) -> None:
        self._calls.cancel(number, call)
        self._leave_loop(caller)
        self._summon()

    def _summon(self) -> None:
        if not self._is_abandoned:
            self._bell.ring()
            self._poller.wake()

    def _take_loop(self, visitor: _Visitor) -> bool:
        return self._runner.setdefault(None, visitor) is visitor

    def _leave_loop(self, visitor: _Visitor) -> None:
        if self._runner.get(None) is visitor:
            del self._runner[None]
        if self._calls.waiting or self._calls.cancelled or self._is_closing:
            self._bell.ring()

    def _turn(self, visitor: _Visitor, timeout: float | None) -> None:
        if self._is_torn:
            self._mend()
        self._is_torn = True
        self._driver.hand_over()
        self._is_torn = False
        ready = self._poller.wait(0 if visitor.result else timeout)
        if not self._is_abandoned:
            self._is_torn = True
            self._poller.dispatch(ready)
            self._is_torn = False

    def _mend(self) -> None:
        self._poller.close()
        self._poller, earlier = Poller(), self._driver
        self._driver = earlier.successor(self._poller)
        self._driver.report_lost(earlier)

    def _run(self) -> None:
        me = _Visitor()
        self._thread = me.thread
        try:
            self._serve(me)
            while not self._take_loop(me):
                self._bell.wait(self._tuning.grace_seconds)
            self._turn(me, 0)
            for pause in lingering(self._driver):
                self._turn(me, pause)
        except BaseException as error:
            self.failure = error
        self._is_closing = True
        self._calls.close()
        self._poller.close()

    def _serve(self, me: _Visitor) -> None:
        while not self._is_closing:
            seen = self._visits
            is_wanted = self._bell.wait(self._tuning.grace_seconds) or self._visits == seen
            if is_wanted and self._take_loop(me):
                seen = self._visits
                while not self._is_closing:
                    self._turn(me, None)
                    if self._visits != seen and not self._calls.waiting:
                        break  # the caller whom we have just served may well call again
                self._leave_loop(me)
