"""What the fixtures hold from format 2 on: maps, deletions, consensus, documents, and a node."""

from dataclasses import dataclass, field, make_dataclass
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from ipaddress import IPv4Address
from typing import Annotated, Any, Literal, TypedDict
from uuid import UUID
from zoneinfo import ZoneInfo

import msgspec
import pydantic

from rla import adt
from rla.core import Majorities, SetOf, StoredAs
from rla.transports.trio import node
from tests.transports.loopback import Ports

TTL = 20
NAMES = [
    "cas",
    "document",
    "election",
    "evolved",
    "free lock",
    "held lock",
    "keys",
    "map",
    "reused",
]


class Limits(TypedDict):
    rate: float


class Point(msgspec.Struct, frozen=True):
    x: int


class Model(pydantic.BaseModel):
    path: pydantic.HttpUrl


@dataclass
class Document:
    times: tuple[datetime, date, time, timedelta]
    numbers: list[int | float | Decimal]
    by_id: dict[UUID, set[str]]
    mode: Literal["on", "off"]
    host: Annotated[IPv4Address, StoredAs(int, int, IPv4Address)]
    classes: tuple[Limits, Point, Model]
    anything: Any
    children: list["Document | None"] = field(default_factory=list)


INSTANT = datetime(2030, 1, 2, 3, 4, 5, 6, UTC)
TIMES = INSTANT.astimezone(ZoneInfo("Europe/Paris")), INSTANT.date(), time(7, 8), timedelta(1, 2, 3)
DOCUMENT = Document(
    TIMES,
    [1, 1 << 70, 1.5, Decimal("1.50")],
    {UUID(int=7): {"a", "\ud800"}},
    "on",
    IPv4Address("192.0.2.7"),
    ({"rate": 0.5}, Point(1), Model(path="https://example.com/a")),
    {"list": [None, b"\0", (True,), bytearray(b"x")], 2: frozenset([3])},
    [None],
)
Key = tuple[datetime, date, time, timedelta, UUID, Decimal, int | str, Literal[1, 2], Point]
KEY = (*TIMES, UUID(int=7), Decimal("-1.5"), "either", 2, Point(1))
OLD_RETRY = make_dataclass("Retry", [("times", int)], frozen=True)
NEW_RETRY = make_dataclass("Retry", [("times", int), ("pause", float, 0.5)], frozen=True)
FIRST_TOKEN = (1 << 20) + 1


async def write(cluster, client, value):
    entries = adt.Map(client, "map", str, type(value))
    for name in "erased", "kept":
        await entries.set(name, value)
    await entries.delete("erased")
    await adt.Counter(client, "erased").add(1)
    await client.delete("erased")
    await cluster.sleep(90)  # so the epoch is above 0, and those two tombstones are gone

    await entries.set("deleted", value)
    await entries.delete("deleted")
    await entries.set("expiring", value, ttl=TTL)
    for name in "deleted", "reused":
        await adt.Counter(client, name).add(1)
        await client.delete(name)
    await adt.GrowSet(client, "reused", int).add(2)

    await adt.Register(client, "document", Document).write(DOCUMENT)
    await adt.GrowSet(client, "keys", Key).add(KEY)
    await adt.Register(client, "evolved", OLD_RETRY).write(OLD_RETRY(3))
    await adt.Register(client, "evolved", NEW_RETRY, was=OLD_RETRY).write(NEW_RETRY(4, 2.0))
    for total in range(3):
        await adt.CASRegister(client, "cas", list[int]).write([total])
    async with adt.Lock(client, "free lock") as held:
        assert held.token == FIRST_TOKEN
    await adt.Lock(client, "held lock", ttl=TTL).acquire()
    await adt.Election(client, "election", str, ttl=TTL).campaign("ann").__aenter__()


async def check(cluster, client, value):
    for name in "deleted", "erased":
        assert await adt.Counter(client, name).read() == 0
    assert await adt.GrowSet(client, "reused", int).read() == {2}
    assert await adt.Register(client, "document", Document).read() == DOCUMENT
    assert await adt.GrowSet(client, "keys", Key).read() == {KEY}
    assert await adt.Register(client, "evolved", OLD_RETRY).read() == OLD_RETRY(4)
    assert await adt.Register(client, "evolved", NEW_RETRY, was=OLD_RETRY).read() == NEW_RETRY(4, 2)
    assert await adt.CASRegister(client, "cas", list[int]).compare_and_set([2], [3])
    assert (await adt.Lock(client, "free lock").acquire(0)).token == FIRST_TOKEN + 1

    entries, election = (
        adt.Map(client, "map", str, type(value)),
        adt.Election(client, "election", str),
    )
    assert await entries.read() == {"kept": value, "expiring": value}
    assert await election.leader() == "ann"
    assert await adt.Lock(client, "held lock").acquire(0) is None
    await cluster.sleep(TTL + 3)
    assert await entries.read() == {"kept": value}
    assert await election.leader() is None
    assert (await adt.Lock(client, "held lock").acquire(1)).token == 2 * FIRST_TOKEN


async def propose_at_node(folder, state):
    """What a lone node learns, with its data in `folder`."""
    with Ports() as ports:
        book = {"a": ports.take()}
        async with node("a", SetOf(int), Majorities.of("a"), addresses=book, data=folder) as a:
            return (await a.propose(state)).object
