"""What each handle gives, and what it refuses."""

import math

import pytest
from attrs import frozen

from rla.adt import (
    AbortFlag,
    Adopt,
    Commit,
    CommitAdopt,
    ConflictDetector,
    Counter,
    GrowSet,
    MaxRegister,
    Register,
    SafeAgreement,
    Snapshot,
)
from rla.core import InvalidValue, LimitExceeded, Unavailable
from rla.core.codec import limits
from rla.transports.memory import Cluster
from tests.adt.workload import HANDLES
from tests.core.strategies import Colour, Version


@frozen
class Plan:
    steps: frozenset[str]
    colour: Colour | None = None


@pytest.fixture
def client():
    return Cluster().client()


async def test_new_objects_are_empty(client):
    assert await MaxRegister(client, "a", int).read() is None
    assert await GrowSet(client, "a", int).read() == set()
    assert await AbortFlag(client, "a").check() is False
    assert await Counter(client, "a").read() == 0
    assert await Register(client, "a", int).read() is None
    assert await Snapshot(client, "a", int, size=2).snapshot() == (None, None)


@pytest.mark.parametrize(
    ("cls", "value"),
    [
        (bool, False),
        (int, 0),
        (int, -(2**200)),
        (float, -math.inf),
        (str, ""),
        (bytes, b"\0"),
        (tuple[()], ()),
        (frozenset[int], frozenset()),
        (Colour, Colour.GREEN),
        (Plan, Plan(frozenset("ab"))),
    ],
)
def test_any_value_comes_back_to_another_client_from_every_handle(cls, value):
    cluster = Cluster()
    a, b = cluster.client(), cluster.client()

    async def main():
        await Register(a, "register", cls).write(value)
        await Snapshot(a, "snapshot", cls, size=1).update(0, value)
        await GrowSet(a, "set", cls).add(value)
        await GrowSet(b, "set", cls).add(value)
        assert await CommitAdopt(a, "round", cls).propose(value) == Commit(value)
        assert not await ConflictDetector(a, "detector", cls).check(value)
        assert not await ConflictDetector(b, "detector", cls).check(value)
        return [
            await Register(b, "register", cls).read(),
            *await Snapshot(b, "snapshot", cls, size=1).snapshot(),
            *await GrowSet(b, "set", cls).read(),
            await SafeAgreement(b, "agreement", cls).propose(value),
        ]

    assert [(got, type(got)) for got in cluster.run(main())] == [(value, type(value))] * 4


async def test_a_max_register_follows_its_types_order(client):
    newest = MaxRegister(client, "newest", Version)
    for version in (Version(2, "b"), Version(10, "a"), Version(9, "z")):
        await newest.write(version)
    assert await newest.read() == Version(10, "a")
    with pytest.raises(InvalidValue, match="has no order"):
        MaxRegister(client, "plan", Plan)


async def test_a_register_goes_down_and_is_cleared(client):
    register = Register(client, "r", int)
    for value in range(260, 0, -1):  # past the length at which the sequence number grows a byte
        await register.write(value)
    assert await register.read() == 1
    await register.clear()
    assert await register.read() is None
    await register.write(0)
    assert await register.read() == 0


async def test_none_is_a_value_where_the_type_says_so(client):
    maybe = GrowSet(client, "maybe", int | None)
    await maybe.update(iter([None, 0]))
    assert await maybe.read() == {None, 0}
    with pytest.raises(InvalidValue, match="stands for no value"):
        await SafeAgreement(client, "agreement", int | None).propose(None)


async def test_later_callers_get_what_the_first_settled(client):
    round, agreement = CommitAdopt(client, "round", str), SafeAgreement(client, "agreement", str)
    assert [await round.propose(v) for v in "aaza"] == [Commit("a")] * 2 + [Adopt("a")] * 2
    assert [await agreement.propose(v) for v in "az"] == ["a", "a"]


@pytest.mark.parametrize("seed", range(8))
def test_tasks_that_share_a_client_are_separate_participants(seed):
    cluster = Cluster(seed=seed)
    client = cluster.client()

    async def race(call):
        async def later(value):
            await cluster.sleep(value * seed / 2000)
            return await call(value)

        return await cluster.gather(*map(later, range(6)))

    agreed = cluster.run(race(SafeAgreement(client, "agreement", int).propose))
    assert len(set(agreed) - {None}) == 1
    assert cluster.run(race(ConflictDetector(client, "detector", int).check)).count(False) <= 1
    outcomes = cluster.run(race(CommitAdopt(client, "round", int).propose))
    for outcome in outcomes:
        assert isinstance(outcome, Adopt) or {each.value for each in outcomes} == {outcome.value}
    cluster.run(race(Counter(client, "counter").add))
    assert cluster.run(Counter(client, "counter").read()) == 15


def test_a_task_that_stops_in_the_doorway_blocks_safe_agreement_for_its_own_client_too():
    cluster = Cluster()
    client = cluster.client()
    agreement = SafeAgreement(client, "agreement", int)

    async def main():
        stopped = cluster.spawn(agreement.propose(1))
        while not await client.names():  # the object appears when its first caller enters
            pass
        stopped.cancel()
        with pytest.raises(Unavailable):
            await stopped
        return await agreement.propose(2)

    assert cluster.run(main()) is None


class Unreachable:
    async def submit(self, call):
        pytest.fail(f"{call} was sent")


WRITES = {
    "MaxRegister.write": lambda handle, value: handle.write(value),
    "MaxRegister.wait_for": lambda handle, value: handle.wait_for(value),
    "GrowSet.add": lambda handle, value: handle.add(value),
    "GrowSet.update": lambda handle, value: handle.update([(1.0,), value]),
    "Register.write": lambda handle, value: handle.write(value),
    "Snapshot.update": lambda handle, value: handle.update(0, value),
    "ConflictDetector.check": lambda handle, value: handle.check(value),
    "CommitAdopt.propose": lambda handle, value: handle.propose(value),
    "SafeAgreement.propose": lambda handle, value: handle.propose(value),
}


@pytest.mark.parametrize("method", WRITES)
async def test_a_bad_value_is_refused_before_anything_is_sent(method):
    handle = HANDLES[method.partition(".")[0]](Unreachable(), "name", tuple[float, ...])
    for value in [(math.nan,), [1.0], ([],), (2**53 + 1,), (True,), "text", None]:
        with pytest.raises(InvalidValue):
            await WRITES[method](handle, value)


@pytest.mark.parametrize("method", [name for name in WRITES if name != "GrowSet.update"])
async def test_a_value_past_the_limit_is_refused_before_anything_is_sent(method):
    handle = HANDLES[method.partition(".")[0]](Unreachable(), "name", bytes)
    with pytest.raises(LimitExceeded):
        await WRITES[method](handle, b"x" * limits.VALUE_BYTES)


@pytest.mark.parametrize(
    ("kind", "method", "firsts", "rest"),
    [
        ("Counter", "add", [1.0, 0.0, True, False, "1", None], []),
        ("Counter", "wait_until", [5, None], []),
        ("GrowSet", "update", [None, 5, "12", b"12", bytearray(b"12")], []),
        ("GrowSet", "wait_for", [None, 5, [5], {"5"}], []),
        ("Snapshot", "update", [-1, 3, True, 1.0, "0", None], [1]),
    ],
)
async def test_other_bad_arguments_are_refused_before_anything_is_sent(kind, method, firsts, rest):
    for first in firsts:
        with pytest.raises(InvalidValue):
            await getattr(HANDLES[kind](Unreachable(), "name"), method)(first, *rest)


@pytest.mark.parametrize("kind", HANDLES)
def test_a_bad_name_or_client_is_refused_when_the_handle_is_made(kind):
    make = HANDLES[kind]
    for name in ["", None, b"name", "two\nlines", "\x01internal", "\ud800"]:
        with pytest.raises(InvalidValue, match="a name is text"):
            make(Unreachable(), name)
    with pytest.raises(LimitExceeded):
        make(Unreachable(), "é" * 513)
    with pytest.raises(InvalidValue, match="expected a connected client"):
        make("127.0.0.1:7401", "name")
    assert repr(make(Unreachable(), "jobs/é 1")) == f"<{kind} 'jobs/é 1'>"


@pytest.mark.parametrize("size", [0, -1, 2.0, True, None])
def test_a_snapshot_has_a_whole_number_of_positions(size):
    with pytest.raises(InvalidValue, match="one position or more"):
        Snapshot(Unreachable(), "name", int, size=size)
