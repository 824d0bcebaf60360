"""The `Sleep` calls of a client, and the timers that wake them."""

from bisect import bisect_right, insort
from operator import itemgetter
from typing import NamedTuple

from rla.core.machine.effects import ClientEffect, Return
from rla.core.machine.timers import Timer


class Sleepers(NamedTuple):
    """A timer cannot be stopped, so one is set only if it is to go off before all the others."""

    due: tuple[tuple[float, int], ...] = ()  # with the number of each call, sorted
    alarms: tuple[float, ...] = ()  # the timers that are set, sorted

    def adding(self, number: int, due: float, now: float, out: list[ClientEffect]) -> "Sleepers":
        sleepers = list(self.due)
        insort(sleepers, (due, number))
        return Sleepers(tuple(sleepers), self.alarms)._armed(now, out)

    def without(self, number: int) -> "Sleepers":
        return Sleepers(tuple([each for each in self.due if each[1] != number]), self.alarms)

    def woken(self, now: float, out: list[ClientEffect]) -> "Sleepers":
        now = max([now, *self.alarms[:1]])  # which differ only by rounding
        woken = bisect_right(self.due, now, key=itemgetter(0))
        out += [Return(number, now) for _, number in self.due[:woken]]
        return Sleepers(self.due[woken:], self.alarms[1:])._armed(now, out)

    def _armed(self, now: float, out: list[ClientEffect]) -> "Sleepers":
        if not self.due or (self.alarms and self.alarms[0] <= self.due[0][0]):
            return self
        out.append(Timer.ALARM.after(max(0.0, self.due[0][0] - now)))
        return Sleepers(self.due, (self.due[0][0], *self.alarms))
