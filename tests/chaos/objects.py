"""The calls to make on each kind of object, chosen so that a stale or lost value shows."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from rla import adt

POSITIONS = 3


class Step(NamedTuple):
    operation: str
    argument: object = None


class Kind(NamedTuple):
    """`update` and `observe` make a step from a number greater than any used before."""

    handle: Callable
    lifetime: int  # calls, after which an object has settled and would hide a stale read
    update: Callable
    observe: Callable


def _read(number):
    return Step("read")


def _grow(number, random):
    return Step("add", number) if random.random() < 0.8 else Step("update", (number, -number))


def _overwrite(number, random):
    return Step("write", number) if random.random() < 0.95 else Step("clear")


def _offer(operation):
    """Mostly the same value, since only then must callers agree. To observe is to offer another:
    the answer then has to account for all that went before."""
    return (
        lambda number, random: Step(operation, 0 if random.random() < 0.7 else number),
        lambda number: Step(operation, number),
    )


KINDS = {
    "MaxRegister": Kind(
        partial(adt.MaxRegister, values=int), 80, lambda n, _: Step("write", n), _read
    ),
    "GrowSet": Kind(partial(adt.GrowSet, values=int), 80, _grow, _read),
    "AbortFlag": Kind(adt.AbortFlag, 8, lambda n, _: Step("abort"), lambda n: Step("check")),
    "Counter": Kind(
        adt.Counter, 60, lambda n, random: Step("add", random.choice((1, 10, -100))), _read
    ),
    "Register": Kind(partial(adt.Register, values=int), 60, _overwrite, _read),
    "Snapshot": Kind(
        partial(adt.Snapshot, values=int, size=POSITIONS),
        60,
        lambda n, random: Step("update", (random.randrange(POSITIONS), n)),
        lambda n: Step("snapshot"),
    ),
    "ConflictDetector": Kind(partial(adt.ConflictDetector, values=int), 5, *_offer("check")),
    "CommitAdopt": Kind(partial(adt.CommitAdopt, values=int), 5, *_offer("propose")),
    "SafeAgreement": Kind(partial(adt.SafeAgreement, values=int), 5, *_offer("propose")),
}


async def perform(client, kind, name, step):
    """Make the call, and give its result as a history holds it."""
    method = getattr(KINDS[kind].handle(client, name), step.operation)
    if step.argument is None:
        return await method()
    if kind == "Snapshot":
        return await method(*step.argument)
    match result := await method(step.argument):
        case adt.Commit(value):
            return ("commit", value)
        case adt.Adopt(value):
            return ("adopt", value)
    return result
