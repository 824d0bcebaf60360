"""All the names whose calls are recorded, and the life of each generation of them."""

import time
from itertools import count

import trio

from rla.core import Unavailable
from tests.chaos.failure import insist
from tests.chaos.generation import Generation
from tests.chaos.objects import KINDS, Step
from tests.verify.history.jsonl import write_history

EXPIRY_SECONDS = 3  # after its ttl, within which an entry goes while a quorum is up
_IN_USE = 3  # generations, of which the first lasts for the whole run
_DELETED = 2  # generations that are kept to see whether anything comes back
_READERS = 128
_GENTLE_READERS = 4  # while other calls go on


class Names:
    """`files` are the histories that have moved to disk. No name is in two of them."""

    def __init__(self, folder, counts):
        self._folder, self._counts = folder, counts
        self.files = []
        self.numbers = count(1)
        self._ballast = Generation("ballast/")
        self.in_use = [Generation("g1/")]
        self._deleted = []

    async def add_ballast(self, caller, client, size):
        """Names that are written once, so that listings and transfers take several pages."""

        async def write(target):
            step = Step("write", next(self.numbers))
            await insist(f"cannot write {target.name}", target.call, caller, client, step)

        await in_parallel(write, [self._ballast.add("MaxRegister") for _ in range(size)])

    async def rotate(self, caller, client, seconds):
        """Begin a generation every so many seconds, until cancelled."""
        for number in count(2):
            await trio.sleep(seconds)
            self.in_use.append(Generation(f"g{number}/"))
            if len(self.in_use) > _IN_USE:
                await self._delete(caller, client)
            if len(self._deleted) > _DELETED:
                await self._read(caller, client, self._deleted[:1], _GENTLE_READERS)
                self._save(self._deleted.pop(0))

    async def _delete(self, caller, client):
        self._deleted.append(old := self.in_use.pop(1))
        while old.open_calls:
            await trio.sleep(0.1)
        await self._read(caller, client, [old], _GENTLE_READERS)
        await insist(f"cannot delete {old.prefix}", old.delete, caller, client)
        self._counts["deleted prefixes"] += 1

    def kept(self):
        """The generations that no deletion of a prefix has touched."""
        return [self._ballast, *self.in_use]

    def history_of_kept(self):
        return [call for generation in self.kept() for call in generation.history()]

    def expect_expiry(self):
        """Once faults are over, each acknowledged entry with a ttl has a time by which it goes. The
        last fault restarted every replica, and with it every timer."""
        for generation in self.in_use:
            for call in generation.recorder.history():
                if call.operation == "set_expiring" and call.end is not None:
                    key, value, earliest = call.argument
                    latest = time.monotonic() + (earliest - call.start) + EXPIRY_SECONDS
                    generation.recorder.note_expiry(call.name, key, value, latest=latest)

    async def read_back(self, caller, client):
        """Observe every name, so that the history shows any acknowledged update that was lost."""
        await self._read(caller, client, [*self.kept(), *self._deleted], _READERS)

    async def _read(self, caller, client, generations, tasks):
        async def attempt(target):
            try:
                await target.call(caller, client, KINDS[target.kind].observe(next(self.numbers)))
            except Unavailable:
                self._counts["timed out"] += 1
                raise

        async def read(target):
            await insist(f"{caller} cannot read {target.name}", attempt, target)

        await in_parallel(read, [target for each in generations for target in each.targets], tasks)

    def save(self):
        """Move all that is left to disk."""
        for generation in (*self._deleted, *self.kept()):
            self._save(generation)

    def _save(self, generation):
        self.files.append(self._folder / f"calls-{generation.prefix.rstrip('/')}.jsonl")
        write_history(self.files[-1], generation.history())


async def in_parallel(function, items, tasks=_READERS):
    remaining = iter(items)

    async def work():
        for item in remaining:
            await function(item)

    async with trio.open_nursery() as nursery:
        for _ in range(tasks):
            nursery.start_soon(work)
