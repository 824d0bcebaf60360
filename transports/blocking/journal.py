"""A client's driver that can be taken up again, wherever an exception has cut it short.

A caller runs the loop on its own thread, where Ctrl-C or a signal handler can raise between any two
instructions. Sockets and queues are then in no known state, and are thrown away: a state machine
expects to lose connections. What must not be lost is recorded by one assignment in each step.
"""

from typing import NamedTuple

from rla.core.cluster import ClientState, Disconnected, Elapsed, Return, SetTimer, Submitted
from rla.transports.calls import Calls
from rla.transports.machine import MachineEffects, MachineEvent
from rla.transports.net.driver import TcpDriver
from rla.transports.net.loop import Loop
from rla.transports.tls import TLS
from rla.transports.tuning import Tuning


class _Record(NamedTuple):
    """The last step, whose effects may not all have been carried out."""

    event: MachineEvent | None
    state: ClientState
    effects: MachineEffects
    timers: tuple[tuple[float, str], ...]  # (due, name), of all that have not elapsed


class JournalledDriver(TcpDriver[ClientState]):
    def __init__(
        self,
        loop: Loop,
        started: tuple[ClientState, MachineEffects],
        tls: TLS | None,
        calls: Calls,
        tuning: Tuning,
    ) -> None:
        self._record = _Record(None, *started, _timers_in(started[1], loop))
        super().__init__(loop, started, tls, calls=calls, tuning=tuning)

    def step(self, event: MachineEvent) -> None:
        state, effects = self.state.step(event)  # type: ignore[arg-type]  # a client has no disk
        timers = self._record.timers
        if isinstance(event, Elapsed):
            at = timers.index(min(timer for timer in timers if timer[1] == event.timer))
            timers = timers[:at] + timers[at + 1 :]
        if SetTimer in map(type, effects):
            timers += _timers_in(effects, self.loop)
        self._record = _Record(event, state, effects, timers)
        self.state = state
        self.perform(effects)

    def successor(self, loop: Loop) -> "JournalledDriver":
        """The same client on another loop. This one stays as it is, to try again if need be."""
        event, state, effects, timers = self._record
        if isinstance(event, Submitted):
            for number, _ in event.calls:
                self.calls.submitted.pop(number, None)
        now = loop.now()
        returns = [effect for effect in effects if isinstance(effect, Return)]
        left = [SetTimer(name, max(0.0, due - now)) for due, name in timers]
        unfinished: MachineEffects = (*returns, *left)
        return JournalledDriver(
            loop, (state, unfinished), self.network.tls, self.calls, self.tuning
        )

    def report_lost(self, earlier: "JournalledDriver") -> None:
        for address in earlier.network.links:
            self.step(Disconnected(address, "the client was interrupted"))


def _timers_in(effects: MachineEffects, loop: Loop) -> tuple[tuple[float, str], ...]:
    return tuple([(loop.now() + e.delay, e.timer) for e in effects if isinstance(e, SetTimer)])
