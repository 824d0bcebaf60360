"""The calls to make on each kind of object, chosen so that a stale or lost value shows."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from rla import adt
from rla.core import Conflict
from rla.verify.history.call import CONFLICT
from tests.chaos.lattice import UNITED

POSITIONS = 3
KEYS = "abc"
TTLS = (0.02, 0.1, 0.5, 1.0)


class Step(NamedTuple):
    operation: str
    argument: object = None


DELETE_NAME = Step("delete_name")


def _plainly(handle, step):
    method = getattr(handle, step.operation)
    return method() if step.argument is None else method(step.argument)


def _spreading(*operations):
    """For a handle on which these operations take the members of their argument."""

    def call(handle, step):
        if step.operation in operations:
            return getattr(handle, step.operation)(*step.argument)
        return _plainly(handle, step)

    return call


async def _on_map(handle, step):
    match step:
        case Step("set" | "set_expiring", arguments):
            return await handle.set(*arguments)
        case Step("update", pairs):
            return await handle.update(dict(pairs))
        case Step("read"):
            return tuple((await handle.read()).items())
    return await _plainly(handle, step)


class Kind(NamedTuple):
    """`update` and `observe` make a step from a number greater than any used before."""

    handle: Callable
    lifetime: int  # calls, after which an object has settled and would hide a stale read
    update: Callable
    observe: Callable
    call: Callable = _plainly  # makes a step on a handle
    deletable: bool = True  # whether the checker can judge a deletion of its name
    judged_as: str | None = None  # the kind in the history, if the checker does not know this one


def _read(number):
    return Step("read")


def _grow(number, random):
    return Step("add", number) if random.random() < 0.8 else Step("update", (number, -number))


def _overwrite(number, random):
    return Step("write", number) if random.random() < 0.95 else Step("clear")


def _edit(number, random):
    key, other = random.sample(KEYS, 2)
    return random.choice(
        [
            Step("set", (key, number)),
            Step("set_expiring", (key, number, random.choice(TTLS))),
            Step("update", ((key, number), (other, number))),
            Step("delete", key),
        ]
    )


def _look_up(number):
    return Step("get", KEYS[number % len(KEYS)]) if number % 2 else Step("read")


def _swap(number, random):
    """Few values, so that comparisons often succeed."""
    old, new = (10**6 * random.randint(1, 3) for _ in range(2))
    return random.choice(
        [Step("increment"), Step("write", new), Step("compare_and_set", (old, new))]
    )


def _on_cas(handle, step):
    if step.operation == "increment":
        return handle.update(lambda value: (value or 0) + 1)
    return _spreading("compare_and_set")(handle, step)


def _change_key(number, random):
    if_version = random.choice((None, None, 0))
    return random.choice(
        [Step("set", (number, if_version)), Step("update", number), Step("delete")]
    )


async def _on_key(handle, step):
    """Each name has one key, so that its history is that key's. An update stores what it found."""
    match step:
        case Step("set", (number, if_version)):
            try:
                return await handle.set("key", (number, None), if_version=if_version)
            except Conflict:
                return CONFLICT
        case Step("update", number):
            return (await handle.update("key", lambda old: (number, old and old[0])))[1]
        case Step("delete"):
            return await handle.delete("key")
        case Step("entry"):
            entry = await handle.entry("key")
            return entry and (entry.value[0], entry.version)
    entry = (await handle.entries()).get("key")
    return entry and entry.value[0]


def _on_custom(handle, step):
    match step:
        case Step("add", element):
            return handle.apply(UNITED.update(frozenset([element])))
        case Step("update", elements):
            return handle.apply(UNITED.update(frozenset(elements)))
    return handle.read()


def _agreement(handle, operation):
    return Kind(partial(handle, values=int), 5, *_offer(operation), deletable=False)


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
        _spreading("update"),
    ),
    "Map": Kind(partial(adt.Map, keys=str, values=int), 60, _edit, _look_up, _on_map),
    "CASRegister": Kind(partial(adt.CASRegister, values=int), 60, _swap, _read, _on_cas),
    "CASMap": Kind(
        partial(adt.CASMap, keys=str, values=tuple[int, int | None]),
        60,
        _change_key,
        lambda n: Step("entry" if n % 2 else "get"),
        _on_key,
    ),
    "Custom": Kind(
        partial(adt.Replicated, adt=UNITED), 80, _grow, _read, _on_custom, judged_as="GrowSet"
    ),
    "ConflictDetector": _agreement(adt.ConflictDetector, "check"),
    "CommitAdopt": _agreement(adt.CommitAdopt, "propose"),
    "SafeAgreement": _agreement(adt.SafeAgreement, "propose"),
}


async def perform(client, kind, name, step):
    """Make the call, and give its result as a history holds it."""
    if step == DELETE_NAME:
        return await client.delete(name)
    match result := await KINDS[kind].call(KINDS[kind].handle(client, name), step):
        case adt.Commit(value):
            return ("commit", value)
        case adt.Adopt(value):
            return ("adopt", value)
    return result
