"""How many rounds a call waits for, when nothing else is going on."""

import pytest

from rla.adt import AbortFlag, Counter, GrowSet, MaxRegister, Register, Snapshot
from tests.bounds.cluster import Metered
from tests.bounds.schedules import Jitter


def rounds(metered, number, call):
    async def counted():
        await call
        return metered.costs[number].completed

    metered.follow(Jitter(0))
    waited = metered.cluster.run(counted())
    metered.settle()
    return waited


OBJECTS = {
    "max-register": (lambda c: MaxRegister(c, "x", int), MaxRegister.write, MaxRegister.read),
    "set": (lambda c: GrowSet(c, "x", int), GrowSet.add, GrowSet.read),
    "flag": (lambda c: AbortFlag(c, "x"), lambda flag, _: flag.abort(), AbortFlag.check),
    "counter": (lambda c: Counter(c, "x"), Counter.add, Counter.read),
    "register": (lambda c: Register(c, "x", int), Register.write, Register.read),
    "snapshot": (
        lambda c: Snapshot(c, "x", int, size=2),
        lambda snapshot, value: snapshot.update(0, value),
        Snapshot.snapshot,
    ),
}


@pytest.mark.parametrize(
    ("kind", "new_name", "warm", "cold"),
    [
        ("max-register", 2, 1, 1),  # a new name is first claimed for its type
        ("set", 2, 1, 1),
        ("flag", 2, 1, 1),
        ("counter", 2, 1, 2),  # a cold client first reads its own total
        ("register", 2, 2, 2),  # the round for the sequence number carries the claim
        ("snapshot", 3, 2, 2),
    ],
)
def test_updates(kind, new_name, warm, cold):
    handle, update, _ = OBJECTS[kind]
    metered = Metered(2)
    creator, other = map(handle, metered.clients)
    assert rounds(metered, 0, update(creator, 1)) == new_name
    assert rounds(metered, 0, update(creator, 2)) == warm
    assert rounds(metered, 1, update(other, 3)) == cold


@pytest.mark.parametrize("kind", OBJECTS)
def test_a_query_takes_one_round_even_if_it_learns_something(kind):
    handle, update, query = OBJECTS[kind]
    metered = Metered(3)
    writer, reader, cold = map(handle, metered.clients)
    assert rounds(metered, 1, query(reader)) == 1  # of a name that does not exist
    for value in (1, 2):
        rounds(metered, 0, update(writer, value))
        assert rounds(metered, 1, query(reader)) == 1
    assert rounds(metered, 2, query(cold)) == 1
