"""Whether a connection still works, judged by its progress. Nothing here needs an event loop.

Silence alone proves little. A firewall may have forgotten the connection, but the replica may as
well be busy, and to cut its connection would send a large message twice. So a silent connection
is compared with a second one, the *trial* connection, and is replaced only if the replica answers
there and not here.

Time is counted in ticks that the process has lived through, and not read from a clock. However
long the process was suspended or busy, that adds one tick.
"""

import enum
from typing import Final

from rla.core.frozen import frozen

TRIAL_ANSWERS: Final = 2
"""A replica that wakes from a long step may answer the trial first, and then be busy again. A
second answer, after a pause, shows that it has had the time to answer both connections."""


@frozen
class Timings:
    """In seconds."""

    tick: float = 0.5
    trial_after: float = 2.0  # of silence; a live replica answers a heartbeat every second
    trial_pause: float = 1.0  # between a trial's questions
    silence: float = 60.0  # ends a connection that is in use, whatever became of the trials
    idle: float = 20.0  # ends a connection on which nothing moves in either direction
    handshake: float = 5.0  # for TCP's, for TLS's, and for each answer to a trial
    redial: float = 0.1
    lookup: float = 30.0  # a resolver takes 5 s or more to pass over each dead name server
    fresh_lookup: float = 0.25  # after this, the last good answer is used instead
    receiving: float = 0.1  # between reports that a long message is on its way


class Prognosis(enum.Enum):
    KEEP = enum.auto()
    TRIAL = enum.auto()  # keep the connection, and have a trial running beside it
    CLOSE = enum.auto()


class Liveness:
    """One connection's recent past. Its driver sets the public fields, and calls `tick`."""

    def __init__(self, timings: Timings) -> None:
        self.sent = False  # a message was sent since the last tick
        self.progressed = False  # bytes came since the last tick, or part of a long write left
        self.bypassed = False  # a trial has had all its answers
        self._timings = timings
        self._idle = 0  # ticks since anything was sent or came
        self._silent: int | None = None  # ticks since the first message that nothing has followed

    def tick(self) -> Prognosis:
        self._idle = 0 if self.sent or self.progressed else self._idle + 1
        if self.progressed:
            self._silent, self.bypassed = None, False
        elif self._silent is not None:
            self._silent += 1
        elif self.sent:
            self._silent = 0
        self.sent = self.progressed = False

        timings = self._timings
        idle, silent = self._idle * timings.tick, (self._silent or 0) * timings.tick
        if self.bypassed or idle >= timings.idle or silent >= timings.silence:
            return Prognosis.CLOSE
        # Some messages have no answer, so silence counts only while heartbeats are being sent.
        return Prognosis.TRIAL if idle < timings.trial_after <= silent else Prognosis.KEEP


class Arrival:
    """Decides when to report that a long message is still arriving on one connection."""

    def __init__(self, timings: Timings) -> None:
        self._interval = timings.receiving
        self._due: float | None = None  # None between messages

    def complete(self) -> None:
        """Note the end of a message."""
        self._due = None

    def is_due(self, now: float) -> bool:
        """Note bytes that leave a message incomplete. Returns whether to deliver `Receiving`."""
        if self._due is not None and now < self._due:
            return False
        begun, self._due = self._due is not None, now + self._interval
        return begun
