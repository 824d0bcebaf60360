"""Names in generations, so that neither the cluster nor the run's memory grows with time.

A generation has a prefix and a history of its own. New names go to the youngest. An old one is
deleted by its prefix, and once its tombstones have had time to go, its history moves to disk.
"""

import time
from dataclasses import dataclass, field
from functools import partial

from rla.verify.history import Recorder
from rla.verify.history.call import RecordedCall
from tests.chaos.objects import DELETE_NAME, KINDS, perform

UNSETTLED = 6  # updates of unknown outcome on one name; more would excuse too much


class Generation:
    def __init__(self, prefix):
        self.prefix, self.targets, self.open_calls = prefix, [], 0
        self.recorder = Recorder(time.monotonic)
        self._deletions = []  # the caller, start and end of each attempt

    def add(self, kind):
        self.targets.append(Target(self, kind, f"{self.prefix}{kind}-{len(self.targets)}"))
        return self.targets[-1]

    async def delete(self, caller, client):
        """The checker cannot judge a deletion of some kinds, so their names are given up."""
        self.targets = [target for target in self.targets if KINDS[target.kind].deletable]
        start = time.monotonic()
        self._deletions.append((caller, start, None))
        await client.delete(prefix=self.prefix)
        self._deletions[-1] = caller, start, time.monotonic()

    def history(self):
        """A deletion of the prefix counts as a deletion of each name."""
        deletions = [
            RecordedCall(caller, target.name, target.judged_as, *DELETE_NAME, None, start, end)
            for caller, start, end in self._deletions
            for target in self.targets
        ]
        return [*self.recorder.history(), *deletions]


@dataclass(eq=False)
class Target:
    generation: Generation = field(repr=False)
    kind: str
    name: str
    calls: int = 0
    unsettled: int = 0

    @property
    def judged_as(self):
        return KINDS[self.kind].judged_as or self.kind

    @property
    def is_worn(self):
        return self.calls >= KINDS[self.kind].lifetime or self.unsettled >= UNSETTLED

    async def call(self, caller, client, step):
        """Make the call and record it."""
        call, generation = partial(perform, client, self.kind, self.name, step), self.generation
        if step.operation == "set_expiring":  # the history's clock is real: the ttl gives the time
            key, value, ttl = step.argument
            step = step._replace(argument=(key, value, time.monotonic() + ttl))
        generation.open_calls += 1
        try:
            return await generation.recorder.record(caller, self.name, self.judged_as, *step, call)
        finally:
            generation.open_calls -= 1
