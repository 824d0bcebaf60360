"""What the fixtures hold: every kind of object, and every kind of value.

    python -m tests.compatibility.contents

writes a replica's folder, a node's folder and a backup in the present formats, each into the folder
`format-N` of its version. Run it again whenever those formats change, until they are released.
From then on the fixtures stand for what users have stored, and never change.
"""

import enum
import math
import shutil
from pathlib import Path

import trio
from attrs import frozen

from rla import adt
from rla.core import Custom, Flag, Flat, MapOf, Max, Product, Top
from rla.core.cluster.admin import catalogue
from rla.core.cluster.protocol.calls import GetView
from rla.transports import Storage
from rla.transports.memory import Cluster
from rla.transports.storage.backup import BACKUP_VERSION, writing
from rla.transports.storage.tables import DATA_VERSION
from tests.compatibility import contents_2, contents_3

ADDRESS = "kept:7400"
LCM = Custom("lcm", int, 1, math.lcm)


class Colour(enum.Enum):
    RED = enum.auto()


class Level(enum.IntEnum):
    HIGH = 9


@frozen
class Everything:
    flag: bool
    numbers: tuple[int, ...]
    real: float
    text: str
    raw: bytes
    pair: tuple[Colour, Level]
    tags: frozenset[str]
    absent: int | None


EVERYTHING = Everything(
    True,
    (0, -1, 1 << 1100),
    -2.5,
    "naïve\0",
    b"\0\xff",
    (Colour.RED, Level.HIGH),
    frozenset("ab"),
    None,
)
LINES = {f"line {n}" for n in range(120)}  # enough for several pieces
COMPOSED = adt.LADT("Composed", Product(MapOf(str, Product(Max(int), Flag())), Flat(str)))
PERIOD = adt.LADT("Period", LCM)
NAMES = sorted(
    [
        "max",
        "set",
        "flag",
        "counter",
        "register",
        "cleared",
        "snapshot",
        "detector",
        "adopt",
        "safe",
        "composed",
        "custom",
    ]
)


async def write(client):
    await adt.MaxRegister(client, "max", tuple[int, str]).write((7, "seven"))
    for line in sorted(LINES):
        await adt.GrowSet(client, "set", str).add(line)
    await adt.AbortFlag(client, "flag").abort()
    for amount in 5, -2:
        await adt.Counter(client, "counter").add(amount)
    await adt.Register(client, "register", Everything).write(EVERYTHING)
    await adt.Register(client, "cleared", str).write("gone")
    await adt.Register(client, "cleared", str).clear()
    await adt.Snapshot(client, "snapshot", bytes, size=3).update(1, b"one")
    await adt.ConflictDetector(client, "detector", int).check(1)
    await adt.CommitAdopt(client, "adopt", str).propose("first")
    await adt.SafeAgreement(client, "safe", str).propose("first")
    for change in ({"a": (1, True)}, "x"), ({"b": (2, False)}, "y"):
        await adt.Replicated(client, "composed", COMPOSED).apply(COMPOSED.update(change))
    for factor in 4, 6:
        await adt.Replicated(client, "custom", PERIOD).apply(PERIOD.update(factor))


async def check(cluster, client, release):
    """`release` is the format of that release's data folders."""
    later = [contents_2.NAMES, contents_3.NAMES][: release - 1]
    assert await client.names() == sorted(sum(later, NAMES))
    await check_format_1(client)
    if release > 2:
        await contents_3.check(client)
    if release > 1:
        await contents_2.check(cluster, client, EVERYTHING)  # which waits for the ttls
    if release > 2:
        await contents_3.check_after_ttl(client)


async def check_format_1(client):
    assert await adt.MaxRegister(client, "max", tuple[int, str]).read() == (7, "seven")
    assert await adt.GrowSet(client, "set", str).read() == LINES
    assert await adt.AbortFlag(client, "flag").check() is True
    assert await adt.Counter(client, "counter").read() == 3
    assert await adt.Register(client, "register", Everything).read() == EVERYTHING
    assert await adt.Register(client, "cleared", str).read() is None
    assert await adt.Snapshot(client, "snapshot", bytes, size=3).snapshot() == (None, b"one", None)
    assert await adt.ConflictDetector(client, "detector", int).check(1) is False
    assert await adt.ConflictDetector(client, "detector", int).check(2) is True
    assert await adt.CommitAdopt(client, "adopt", str).propose("second") == adt.Adopt("first")
    assert await adt.SafeAgreement(client, "safe", str).propose("second") == "first"
    composed = await adt.Replicated(client, "composed", COMPOSED).read()
    assert composed == ({"a": (1, True), "b": (2, False)}, Top.CONFLICT)
    assert await adt.Replicated(client, "custom", PERIOD).read() == 12


def make(folder, backup):
    cluster = Cluster(1, lattices=[LCM])
    client = cluster.client()
    with Storage(folder / "data") as storage:
        cluster._start(ADDRESS, storage.id, [], (LCM,))
        cluster.run(client.reconfigure(add=[ADDRESS], remove=["r1:7400"], votes={ADDRESS: 2}))
        cluster.run(write(client))
        cluster.run(contents_3.write_and_erase(client))
        cluster.run(contents_2.write(cluster, client, EVERYTHING))
        cluster.run(contents_3.write(client))
        cluster.advance(3)  # for this replica to get what only the others were sent
        storage.write(cluster._replicas[ADDRESS].disk)
    with writing(backup, cluster.run(client.submit(GetView())).committed.cluster) as append:
        cluster.run(catalogue.back_up(client, lambda record: append([record])))
    trio.run(contents_2.propose_at_node, folder / "node", {1, 2})


if __name__ == "__main__":
    folder, backups = (
        Path(__file__).parent / f"format-{n}" for n in (DATA_VERSION, BACKUP_VERSION)
    )
    for earlier in folder / "data", folder / "node":
        shutil.rmtree(earlier, ignore_errors=True)
    backups.mkdir(exist_ok=True)
    (backups / "backup").unlink(missing_ok=True)
    make(folder, backups / "backup")
