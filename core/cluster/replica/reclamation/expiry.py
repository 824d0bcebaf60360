"""When the entries of maps expire, by this replica's monotonic clock.

A timer starts once the replica has the write, so it never runs out sooner than the ttl after the
call began. Replicas pass on what is left of their timers with the pages that they send, so that a
restart or a transfer does not start the count afresh.
"""

import math
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Final, TypeAlias

from rla.core.cluster.protocol.messages import Countdown
from rla.core.collections.persistent import PersistentMap
from rla.core.frozen import evolve, frozen

Place: TypeAlias = tuple[str, bytes]  # a map's name, and a key
_Timers: TypeAlias = PersistentMap[Place, tuple[bytes, float]]  # the write's id, and seconds

_SLOTS_PER_SECOND: Final = 10
_MOST_AT_ONCE: Final = 5000


@frozen
class Expiry:
    """Each place in `running` is in the slot of its deadline, and no slot lies before `first`."""

    new: _Timers = PersistentMap()  # with what is left of them: a step does not know the time
    running: _Timers = PersistentMap()  # with their deadlines
    slots: PersistentMap[int, PersistentMap[Place, None]] = PersistentMap()
    now: float = 0.0  # at the last tick
    first: int = 0

    def __bool__(self) -> bool:
        return bool(self.new or self.running)

    def set(self, timers: Mapping[Place, tuple[bytes, float]], stop: Iterable[Place]) -> "Expiry":
        """Stop the timers at some places, and then start others, or shorten them."""
        stopped = [place for place in stop if place in self.running or place in self.new]
        expiry = self._without(stopped) if stopped else self
        sooner = {place: timer for place, timer in timers.items() if timer[1] < expiry._left(place)}
        return evolve(expiry, new=expiry.new.update(sooner)) if sooner else expiry

    def timers(self, name: str, keys: Iterable[bytes]) -> tuple[Countdown, ...]:
        found = ((key, self.new.get((name, key)) or self.running.get((name, key))) for key in keys)
        return tuple([Countdown(key, it[0], self._left((name, key))) for key, it in found if it])

    def tick(
        self, now: float, most: int = _MOST_AT_ONCE
    ) -> tuple["Expiry", list[tuple[Place, bytes]]]:
        """Start the new timers. Returns the new state, and up to `most` expired writes."""
        starting = {place: (id, now + max(left, 0)) for place, (id, left) in self.new.items()}
        for place, timer in starting.items():
            starting[place] = min(timer, self.running.get(place, timer), key=lambda it: it[1])
        expiry = self._without(list(starting))._with(starting)
        last = math.floor(now * _SLOTS_PER_SECOND)
        first = self.first if self.running else last
        slots = range(first, last + 1) if last - first < len(expiry.slots) else sorted(expiry.slots)
        places = (place for slot in slots if slot <= last for place in expiry.slots.get(slot) or ())
        due = sorted(islice(places, most))
        expired = [(place, expiry.running[place][0]) for place in due]
        if len(due) < most:
            first = last
        return evolve(expiry._without(due), now=now, first=first), expired

    def _left(self, place: Place) -> float:
        new, running = self.new.get(place), self.running.get(place)
        return min(new[1] if new else math.inf, running[1] - self.now if running else math.inf)

    def _with(self, timers: Mapping[Place, tuple[bytes, float]]) -> "Expiry":
        slots = self.slots
        for slot, places in _by_slot(timers.items()).items():
            slots = slots.set(slot, slots.get(slot, PersistentMap()).update(dict.fromkeys(places)))
        return evolve(self, running=self.running.update(timers), slots=slots)

    def _without(self, places: list[Place]) -> "Expiry":
        slots, running = self.slots, self.running
        for slot, some in _by_slot((at, running[at]) for at in places if at in running).items():
            rest = slots[slot].update({}, some)
            slots = slots.set(slot, rest) if rest else slots.delete(slot)
        new, running = self.new.update({}, places), running.update({}, places)
        return Expiry(new, running, slots, self.now, self.first)


def _slot(deadline: float) -> int:
    return math.ceil(deadline * _SLOTS_PER_SECOND)


def _by_slot(timers: Iterable[tuple[Place, tuple[bytes, float]]]) -> dict[int, list[Place]]:
    slots: dict[int, list[Place]] = {}
    for place, (_, deadline) in timers:
        slots.setdefault(_slot(deadline), []).append(place)
    return slots
