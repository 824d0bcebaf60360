"""Everyday values in handles, and registers whose class has changed."""

import re
from dataclasses import dataclass, field, make_dataclass
from datetime import UTC, date, datetime
from decimal import Decimal

import pytest
import trio

from rla.adt import GrowSet, MaxRegister, Register, Snapshot
from rla.cli.described import as_json
from rla.core import InvalidValue, LimitExceeded, TypeMismatch
from rla.core.cluster.admin import catalogue
from rla.core.cluster.protocol.object_type import label_of
from rla.core.codec import limits
from rla.transports.memory import Cluster
from tests.core.strategies import Colour


def flags(*fields):
    return make_dataclass("Flags", fields, frozen=True)


DARK = ("dark", bool, field(default=True))
Old = flags(("dark", bool))
New = flags(("dark", bool), ("users", list[str], field(default_factory=list)))


@pytest.fixture
def client():
    return Cluster().client()


async def listed(client):
    """As `rla ls --values` shows them, each checked as a replica checks it."""
    records = []
    await catalogue.scan(client, "", records.append, contents=True)
    return {label_of(r.type): as_json(r.type, catalogue.checked(r)[1]) for r in records}


async def test_handles_hold_and_show_everyday_values(client):
    noon = datetime(2030, 1, 1, 12, tzinfo=UTC)
    await Register(client, "a", dict[str, int]).write({"x": 1})
    await Register(client, "b", bytes).write(b"\1")
    await Snapshot(client, "c", New, size=2).update(1, New(True, ["ann"]))
    await GrowSet(client, "d", Decimal | str).update([Decimal("1.0"), Decimal("1.00"), "1"])
    for moment in (noon, datetime.fromisoformat("2030-01-01T13+02")):
        await MaxRegister(client, "e", datetime).write(moment)
    assert await Snapshot(client, "c", New, size=2).snapshot() == (None, New(True, ["ann"]))
    assert await listed(client) == {
        "Register[dict[str,int]]": {"x": 1},
        "Register[bytes]": {"hex": "01"},
        "Snapshot[Flags,2]": [None, {"dark": True, "users": ["ann"]}],
        "GrowSet[union[Decimal,str]]": ["1", "1"],
        "MaxRegister[datetime]": noon.isoformat(),
    }


async def test_a_read_is_the_callers_own_copy(client):
    register = Register(client, "r", list[int])
    await register.write([1])
    (await register.read()).append(2)
    assert await register.read() == [1]


async def advice(register):
    with pytest.raises(TypeMismatch) as raised:
        await register.read()
    return re.search(r'pass was="(.*)" to Register', str(raised.value))[1]


@pytest.mark.parametrize("by_text", [True, False])
async def test_old_and_new_code_share_a_register(client, by_text):
    old = Register(client, "r", Old)
    await old.write(Old(True))
    text = await advice(Register(client, "r", New))
    new = Register(client, "r", New, was=text if by_text else Old)
    assert await new.read() == New(True)
    for users in (["a" * 500], [], ["\0"]):  # a shorter value must still replace a longer one
        await new.write(New(False, users))
        assert (await new.read(), await old.read()) == (New(False, users), Old(False))
        assert await listed(client) == {f"Register[{text}]": {"dark": False, "users": users}}
    await old.write(Old(False))
    assert await new.read() == New(False)
    assert await listed(client) == {f"Register[{text}]": {"dark": False}}
    await new.write(New(True, ["bo"]))
    await new.clear()
    assert (await new.read(), await old.read()) == (None, None)


async def test_a_description_stands_for_nested_classes_and_enums(client):
    def holder(inner):
        fields = [("parts", tuple[inner, ...]), ("colours", frozenset[Colour] | None)]
        return make_dataclass("Holder", fields, frozen=True)

    before, after, red = holder(Old), holder(New), frozenset([Colour.RED])
    old = Register(client, "r", before)
    await old.write(before((Old(True),), red))
    new = Register(client, "r", after, was=await advice(Register(client, "r", after)))
    assert await new.read() == after((New(True),), red)
    await new.write(after((New(False, ["ann"]),), red))
    assert await old.read() == before((Old(False),), red)


async def test_an_original_field_is_dropped_only_with_a_default_for_old_code(client):
    bare = flags()
    with pytest.raises(InvalidValue, match=r"Flags\.dark.*pass as `was` the earlier class"):
        await Register(client, "r", bare, was=Old).write(bare())
    await Register(client, "r", bare, was=flags(DARK)).write(bare())
    assert await Register(client, "r", Old).read() == Old(True)


async def test_a_frozen_class_may_lose_the_field_that_made_it_evolvable(client):
    dated = flags(("dark", bool), ("day", date))
    await Register(client, "r", dated).write(dated(True, date.min))
    was = await advice(Register(client, "r", Old))
    assert await Register(client, "r", Old, was=was).read() == Old(True)


@pytest.mark.parametrize("was", ["int", "Other", "record[", "record[A,1[int]]", int, 5])
def test_was_must_describe_a_class(client, was):
    with pytest.raises(InvalidValue):
        Register(client, "r", New, was=was)


async def test_both_copies_must_fit(client):
    with pytest.raises(LimitExceeded, match="with `was`"):
        await Register(client, "r", New, was=Old).write(New(True, ["x" * 2 * limits.MIB]))


@dataclass(frozen=True)
class Count:
    number: int


@dataclass
class NotedCount:
    number: int
    note: str = ""


@pytest.mark.parametrize("seed", range(5))
async def test_racing_old_and_new_writers_never_mix_or_go_back(seed):
    cluster, written = Cluster(seed=seed), {}

    async def work(writer):
        old = Register(cluster.client(), "r", Count)
        new = Register(cluster.client(), "r", NotedCount, was=Count)
        for number in range(writer * 100, writer * 100 + 6):
            finished = {n for n, (_, done) in written.items() if done}
            note = "x" * (number * 7 % 5 + 1) if number % 2 else ""
            written[number] = note, False
            await (new.write(NotedCount(number, note)) if note else old.write(Count(number)))
            written[number] = note, True
            seen = await new.read()
            assert seen.note == written[seen.number][0]
            assert seen.number not in finished

    async with trio.open_nursery() as nursery:
        for writer in range(3):
            nursery.start_soon(work, writer)
