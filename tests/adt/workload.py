"""Random calls on each of the paper's objects, recorded for the history checker."""

from contextlib import suppress
from functools import partial
from itertools import count

from rla.adt import (
    AbortFlag,
    CommitAdopt,
    ConflictDetector,
    Counter,
    GrowSet,
    MaxRegister,
    Register,
    SafeAgreement,
    Snapshot,
)
from rla.core import Unavailable
from rla.verify.history import Recorder

HANDLES = {
    "MaxRegister": lambda client, name, values=int: MaxRegister(client, name, values),
    "GrowSet": lambda client, name, values=int: GrowSet(client, name, values),
    "AbortFlag": AbortFlag,
    "Counter": Counter,
    "Register": lambda client, name, values=int: Register(client, name, values),
    "Snapshot": lambda client, name, values=int: Snapshot(client, name, values, size=3),
    "ConflictDetector": lambda client, name, values=int: ConflictDetector(client, name, values),
    "CommitAdopt": lambda client, name, values=int: CommitAdopt(client, name, values),
    "SafeAgreement": lambda client, name, values=int: SafeAgreement(client, name, values),
}
ONE_SHOT = {"AbortFlag", "ConflictDetector", "CommitAdopt", "SafeAgreement"}


class Workload:
    def __init__(self, random):
        self.random, self.recorder, self.fresh = random, Recorder(), count(1)

    async def run(self, client, caller, kind, calls):
        for step in range(calls):
            name = f"{kind}/{step // 2 if kind in ONE_SHOT else 0}"
            operation, *arguments = self._choose(kind, step // 2)
            perform = partial(getattr(HANDLES[kind](client, name), operation), *arguments)
            argument = arguments[0] if len(arguments) == 1 else tuple(arguments) or None
            describe = _decision if kind == "CommitAdopt" else None
            with suppress(Unavailable):
                await self.recorder.record(
                    caller, name, kind, operation, argument, perform, describe
                )

    def _choose(self, kind, instance):
        random, fresh = self.random, next(self.fresh)
        offer = random.randrange(3) if instance % 2 else 7  # every other instance is unanimous
        return random.choice(
            {
                "MaxRegister": [("write", fresh + random.randrange(6)), ("read",)],
                "GrowSet": [("add", fresh), ("update", (fresh, -fresh)), *[("read",)] * 2],
                "AbortFlag": [("abort",), *[("check",)] * 3],
                "Counter": [("add", random.choice([5, 1, -2])), ("read",)],
                "Register": [*[("write", -fresh), ("read",)] * 4, ("clear",)],
                "Snapshot": [("update", random.randrange(3), -fresh), ("snapshot",)],
                "ConflictDetector": [("check", offer)],
                "CommitAdopt": [("propose", offer)],
                "SafeAgreement": [("propose", fresh)],
            }[kind]
        )


def _decision(result):
    return type(result).__name__.lower(), result.value
