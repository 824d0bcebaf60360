"""Watches and change feeds that last for the whole run, and must catch up with what a read gives.

A later change would cover up one that a watch has missed. So updates come in spells, and each spell
ends with a comparison, while the faults go on.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count

import trio

from rla.adt import Election
from rla.core import Unavailable
from tests.chaos.failure import PATIENCE, insist
from tests.chaos.locking import ELECTIONS
from tests.chaos.objects import DELETE_NAME, KINDS, perform
from tests.chaos.tally import Violation

_KINDS = ("MaxRegister", "GrowSet", "Counter", "Register", "Map", "CASRegister", "Custom")
_NOTHING = "nothing yet"


@dataclass
class Watch:
    label: str
    next_value: Callable
    read: Callable
    value: object = _NOTHING

    async def follow(self, counts):
        while True:
            try:
                self.value = await self.next_value()
            except Unavailable:
                await trio.sleep(0.1)
            else:
                counts["watched values"] += 1

    async def compare(self, tally):
        """Reads again and again, since an update of unknown outcome may yet take effect."""
        deadline = trio.current_time() + PATIENCE
        while (read := await insist(f"cannot read for {self.label}", self.read)) != self.value:
            if trio.current_time() > deadline:
                details = f"{self.label} gave {self.value!r}, and a read {read!r}"
                tally.violations.append(Violation("a watch did not catch up", details))
                break
            await trio.sleep(0.2)
        tally.counts["watches compared"] += 1


def copying(changes):
    """Gives a function that applies a map's next changes to a copy, and returns the copy."""
    copy = {}

    async def next_value():
        change = await anext(changes)
        copy.update(change.set)
        for key in change.deleted:
            copy.pop(key, None)
        return dict(copy)

    return next_value


class Watches:
    def __init__(self, watchers, reader, locking, tally, random):
        self._tally, self._random = tally, random
        self._of_kind = {kind: list(self._on(kind, watchers, reader)) for kind in _KINDS}
        self._all = [watch for watches in self._of_kind.values() for watch in watches]
        for name in ELECTIONS:
            next_value = locking.follow(name, Election(watchers[-1], name, str))
            self._all.append(Watch(name, next_value, Election(reader, name, str).leader))

    def _on(self, kind, watchers, reader):
        name, handle = f"watched/{kind}", KINDS[kind].handle
        watched, read = handle(self._random.choice(watchers), name), handle(reader, name).read
        stale_after = self._random.choice([None, 2])
        yield Watch(name, partial(anext, watched.watch(stale_after=stale_after)), read)
        if kind == "Map":
            for stale_after in (None, 2):
                feed = watched.changes(stale_after=stale_after)
                yield Watch(f"the changes of {name}", copying(feed), read)

    def start(self, nursery):
        for watch in self._all:
            nursery.start_soon(watch.follow, self._tally.counts)

    async def keep_changing(self, clients, slowdown):
        random, numbers = self._random, count(1)
        while True:
            kind = random.choice([*_KINDS, "Map"])
            for _ in range(random.randint(1, 4)):
                await trio.sleep(random.uniform(0, 0.2) * slowdown)
                update = KINDS[kind].update(next(numbers), random)
                step = DELETE_NAME if random.random() < 0.2 else update
                with suppress(Unavailable):
                    await perform(random.choice(clients), kind, f"watched/{kind}", step)
            await self._compare(self._of_kind[kind])

    async def compare_all(self):
        await self._compare(self._all)

    async def _compare(self, watches):
        async with trio.open_nursery() as nursery:
            for watch in watches:
                nursery.start_soon(watch.compare, self._tally)
