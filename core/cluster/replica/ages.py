"""For how long a replica has had each of its versions, by its monotonic clock, in this run.

With this, a client that has just arrived can tell that a lock's lease ran out long ago.
"""

import math
from bisect import bisect_left
from operator import itemgetter
from typing import Final

from rla.core.frozen import evolve, frozen

_WANTED_SECONDS: Final = 60.0
_RECENT: Final = 32  # readings are kept at least this dense: one for each 1/32 of their age


@frozen
class Ages:
    readings: tuple[tuple[int, float], ...] = ()  # (version, a time by which the replica had it)
    now: float = 0.0  # the latest time that it knows of
    wanted_until: float = -math.inf

    @property
    def are_wanted(self) -> bool:
        """While they are, the replica reads its clock ten times a second, and not just once."""
        return self.now < self.wanted_until

    def wanted(self) -> "Ages":
        """A client has asked for an age."""
        until = self.now + _WANTED_SECONDS
        return self if until - self.wanted_until < 1 else evolve(self, wanted_until=until)

    def of(self, version: int) -> float:
        """Never more than the truth."""
        at = bisect_left(self.readings, version, key=itemgetter(0))
        return self.now - self.readings[at][1] if at < len(self.readings) else 0.0

    def noting(self, version: int, now: float) -> "Ages":
        if not self.readings and self.wanted_until > -math.inf:  # asked before it knew the time
            return Ages(((version, now),), now, now + _WANTED_SECONDS)
        if self.readings and self.readings[-1][0] == version:
            return Ages(self.readings, now, self.wanted_until)
        kept = [(version, now)]
        for reading in reversed(self.readings):
            if kept[-1][1] - reading[1] >= (now - reading[1]) / _RECENT:
                kept.append(reading)
        return Ages(tuple(reversed(kept)), now, self.wanted_until)
