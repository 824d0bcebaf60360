"""Every timer that a state machine sets. To a transport, a timer is only a string to hand back."""

from enum import StrEnum
from typing import Final

from rla.core.errors import InvalidValue
from rla.core.machine.effects import SetTimer


class Timer(StrEnum):
    RETRY = "retry"  # repeats requests and ends overdue calls; runs only while some are open
    HEARTBEAT = "heartbeat"  # always runs, in a client and in a replica
    HEDGE = "hedge"  # has a round that asked only one quorum ask the other replicas too
    ALARM = "alarm"  # ends a `Sleep`
    LOAD = "load"  # decodes the next slice of a large response
    RECLAIM = "chores"  # has a replica expire entries and erase tombstones, while it has any

    @staticmethod
    def named(name: str) -> "Timer":
        try:
            return Timer(name)
        except ValueError:
            raise InvalidValue(f"no timer is named {name!r}: hand back SetTimer.timer") from None

    def after(self, seconds: float) -> SetTimer:
        return SetTimer(self.value, seconds)


RETRY: Final = Timer.RETRY.after(0.1)  # one *tick*
HEARTBEAT: Final = Timer.HEARTBEAT.after(1.0)  # one *beat*
