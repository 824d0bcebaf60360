"""One object of every sort that a Python program can make, and how the command shows each."""

import enum
import math
from ipaddress import IPv4Address
from typing import Annotated, NamedTuple

from rla import adt
from rla.core import Custom, MapOf, Max, StoredAs

GCD = Custom("gcd", int, 0, math.gcd)
Host = Annotated[IPv4Address, StoredAs(int, int, IPv4Address)]


class Colour(enum.Enum):
    RED = enum.auto()


class Job(NamedTuple):
    colour: Colour
    tags: frozenset[str]
    digest: bytes | None
    cost: float


SHOWN = {
    "cas": [1],
    "conflict": {"conflict": True},
    "counter": -2,
    "custom": 6,
    "emptied": None,
    "flag": True,
    "impostor": {"a": 1},
    "job": {"colour": "RED", "tags": ["a", "b"], "digest": {"hex": "00ff"}, "cost": "inf"},
    "jobs": [[[1, "a"], {"colour": "RED", "tags": [], "digest": None, "cost": 1.5}]],
    "kv": {"": "empty", "b": "kept"},
    "kv emptied": {},
    "kv hosts": [[{"hex": "8107"}, [1.5]]],
    "limits": {"eu": {"burst": [1, 2]}},
    "max": [1, "b"],
    "pairs": [[-1, "x"]],
    "proposal": [4, [4, False]],
    "reused": {},
    "set": [-1, 2, 10],
    "snapshot": [None, "b", None],
}


async def populate(client):
    async def join(name, label, lattice, state):
        own = adt.LADT(label, lattice)
        await adt.Replicated(client, name, own).apply(own.update(state))

    for value in "ab":
        await adt.ConflictDetector(client, "conflict", str).check(value)
    for amount in (3, -5):
        await adt.Counter(client, "counter").add(amount)
    for number in (12, 18):
        await join("custom", "Divisor", GCD, number)
    await adt.Register(client, "emptied", str).clear()
    await adt.AbortFlag(client, "flag").abort()
    await join("impostor", "Counter", MapOf(str, Max(int)), {"a": 1})
    await adt.Register(client, "job", Job).write(Job(Colour.RED, frozenset("ba"), b"\0\xff", 1e999))
    await adt.MaxRegister(client, "max", tuple[int, str]).write((1, "b"))
    await join("pairs", "Pairs", MapOf(int, Max(str)), {-1: "x"})
    await adt.CommitAdopt(client, "proposal", int).propose(4)
    await adt.GrowSet(client, "set", int).update([10, 2, -1])
    await adt.Snapshot(client, "snapshot", str, size=3).update(1, "b")
    job = Job(Colour.RED, frozenset(), None, 1.5)
    await adt.Map(client, "jobs", tuple[int, str], Job).set((1, "a"), job, ttl=3600)
    limits = adt.Map(client, "limits", str, dict[str, list[int]])
    await limits.update({"eu": {"burst": [1, 2]}, "us": {}})
    await limits.delete("us")
    await adt.CASRegister(client, "cas", list[int]).write([1])
    for key, value in {"b": "kept", "a": "gone", "": "empty"}.items():
        await adt.CASMap(client, "kv", str, str).set(key, value, ttl=3600)
    await adt.CASMap(client, "kv emptied", str, str).set("a", "gone")
    for name in "kv", "kv emptied":
        await adt.CASMap(client, name, str, str).delete("a")
    await adt.CASMap(client, "kv hosts", Host, list[float]).set(IPv4Address(7), [1.5])
    for name in "deleted", "reused":
        await adt.Counter(client, name).add(1)
        await client.delete(name)
    await adt.Map(client, "reused", str, int).set("gone", 1)
    await adt.Map(client, "reused", str, int).delete("gone")


def listed(rla, address):
    objects = rla.json("ls", "--values", "--cluster", address)["objects"]
    return {entry["name"]: entry["value"] for entry in objects}
