"""The types that a caller sees. Checked, never run; no expression here may be Any."""

import enum
from collections.abc import AsyncIterator, Iterator, Mapping, Set
from datetime import timedelta
from typing import assert_never, assert_type

from attrs import frozen

from rla import adt, core
from rla.adt import blocking as plain
from rla.transports import Client, asyncio, blocking, memory, trio


@frozen(order=True)
class Version:
    major: int
    label: str


class Colour(enum.Enum):
    RED = enum.auto()


async def max_registers(client: Client) -> None:
    register = adt.MaxRegister(client, "x", int)
    assert_type(await register.read(), int | None)
    assert_type(await register.write(1), None)
    assert_type(await register.wait_for(1), int)
    assert_type(await register.wait_until(lambda value: value == 1), int | None)
    assert_type(register.watch(), AsyncIterator[int | None])
    assert_type(await adt.MaxRegister(client, "x", Version).read(), Version | None)


async def sets(client: Client) -> None:
    words = adt.GrowSet(client, "x", str)
    assert_type(await words.read(), Set[str])
    assert_type(await words.add("a"), None)
    assert_type(await words.update(["a"]), None)
    assert_type(await words.wait_for({"a"}), Set[str])
    assert_type(words.watch(), AsyncIterator[Set[str]])
    assert_type(await adt.GrowSet(client, "x", frozenset[str]).read(), Set[frozenset[str]])
    assert_type(await adt.GrowSet(client, "x", Version).read(), Set[Version])


async def registers(client: Client) -> None:
    assert_type(await adt.Register(client, "x", bytes).read(), bytes | None)
    assert_type(await adt.Register(client, "x", Colour).read(), Colour | None)
    assert_type(await adt.Register(client, "x", Version).read(), Version | None)
    assert_type(await adt.Register(client, "x", frozenset[str]).read(), frozenset[str] | None)
    assert_type(await adt.Register(client, "x", tuple[int, ...]).read(), tuple[int, ...] | None)
    assert_type(adt.Register(client, "x", float).watch(), AsyncIterator[float | None])
    snapshot = adt.Snapshot(client, "x", Version, size=2)
    assert_type(await snapshot.snapshot(), tuple[Version | None, ...])
    assert_type(await snapshot.update(0, Version(1, "a")), None)


async def maps(client: Client) -> None:
    versions = adt.Map(client, "x", str, Version)
    assert_type(await versions.get("a"), Version | None)
    assert_type(await versions.get("a", Version(0, "none")), Version)
    assert_type(await versions.read(), Mapping[str, Version])
    assert_type(versions.watch(), AsyncIterator[Mapping[str, Version]])
    assert_type(versions.changes(), AsyncIterator[adt.Changes[str, Version]])


async def cas_maps(client: Client, version: Version) -> None:
    kv = adt.CASMap(client.with_timeout(1), "x", str, Version)
    assert_type(await kv.get("a"), Version | None)
    assert_type(await kv.get("a", 0), Version | int)
    assert_type(await kv.set("a", version, timedelta(1), if_version=0), int)
    assert_type((await kv.delete("a"), await kv.touch("a", 1)), tuple[bool, bool])
    assert_type(await kv.update("a", lambda old: old or version), Version)
    assert_type(await kv.entries("a"), Mapping[str, adt.Entry[Version]])
    assert_type(kv.watch("a"), AsyncIterator[adt.Entry[Version] | None])
    assert_type(kv.changes("a"), AsyncIterator[adt.Changes[str, Version]])
    if entry := await kv.entry("a"):
        assert_type((entry.value, entry.version), tuple[Version, int])


async def consensus(client: Client) -> None:
    register = adt.CASRegister(client, "x", int)
    assert_type(await register.read(), int | None)
    assert_type(await register.compare_and_set(None, 1), bool)
    assert_type(await register.update(lambda old: (old or 0) + 1), int)
    assert_type(register.watch(), AsyncIterator[int | None])
    lock = adt.Lock(client, "x")
    assert_type(await lock.acquire(), adt.Held)
    assert_type(await lock.acquire(timeout=1), adt.Held | None)
    async with lock as held:
        assert_type(held.token, int)
    election = adt.Election(client, "x", Version)
    assert_type(await election.leader(), Version | None)
    assert_type(election.watch(), AsyncIterator[Version | None])
    async with election.campaign(Version(1, "a")) as term:
        assert_type(term, adt.Held)


async def flags_and_counters(client: Client) -> None:
    assert_type(await adt.AbortFlag(client, "x").check(), bool)
    assert_type(adt.AbortFlag(client, "x").watch(), AsyncIterator[bool])
    assert_type(await adt.ConflictDetector(client, "x", str).check("a"), bool)
    assert_type(await adt.Counter(client, "x").read(), int)
    assert_type(adt.Counter(client, "x").watch(), AsyncIterator[int])


async def agreement(client: Client, version: Version) -> None:
    assert_type(await adt.SafeAgreement(client, "x", Version).propose(version), Version | None)
    outcome = await adt.CommitAdopt(client, "x", Version).propose(version)
    assert_type(outcome, adt.Commit[Version] | adt.Adopt[Version])
    assert_type(outcome.value, Version)
    match outcome:
        case adt.Commit(value) | adt.Adopt(value):
            assert_type(value, Version)
        case _:
            assert_never(outcome)


def later(a: Version, b: Version) -> Version:
    return max(a, b)


def combinators() -> None:
    assert_type(core.Max(int).bottom, int | None)
    assert_type(core.SetOf(frozenset[str]).bottom, Set[frozenset[str]])
    assert_type(core.Flag().join(True, False), bool)
    assert_type(core.Flat(Version).bottom, Version | core.Top | None)
    assert_type(core.MapOf(str, core.SetOf(int)).bottom, Mapping[str, Set[int]])
    nested = core.Product(core.Flag(), core.MapOf(frozenset[str], core.Max(Version)))
    assert_type(nested.bottom, tuple[bool, Mapping[frozenset[str], Version | None]])
    assert_type(core.Custom("later", Version, Version(0, ""), later).bottom, Version)
    assert_type(core.leq(core.Max(int), 1, 2), bool)


async def composed(client: Client) -> None:
    greatest, words = adt.MaxADT(int), adt.SetADT(str)
    pair = adt.ProductADT(greatest, words)
    stored = adt.Replicated(client, "x", pair)
    assert_type(await stored.read(), tuple[int | None, Set[str]])
    assert_type(await stored.apply(pair.first(greatest.write(1))), None)
    assert_type(await stored.apply(pair.second(words.read())), Set[str])
    size = words.query(lambda state: len(state))
    assert_type(await stored.apply(pair.both(greatest.read(), size)), tuple[int | None, int])
    assert_type(adt.FlagADT().abort(), adt.Operation[bool, None])
    assert_type(adt.ConflictADT(str).check("a"), adt.Operation[str | core.Top | None, bool])
    assert_type(adt.ConfigurationADT(core.Majorities.of("a")).initial, core.Majorities)
    assert_type(adt.LADT("Mine", core.SetOf(Version)).initial, Set[Version])


async def clients(addresses: list[str]) -> None:
    async with trio.connect(addresses) as first, asyncio.connect(addresses) as second:
        assert_type(first, Client)
        assert_type(second, Client)
        assert_type(await first.members(), tuple[core.Member, ...])
        assert_type(await first.reconfigure(add=addresses), tuple[core.Member, ...])
        assert_type(await first.names(), list[str])
    async with trio.serve(addresses[0], "folder") as replica:
        assert_type(replica.address, str)


def without_an_event_loop(addresses: list[str]) -> None:
    with blocking.connect(addresses) as client:
        register = adt.MaxRegister(client, "x", int)
        assert_type(client.run(register.read(), timeout=2), int | None)
        assert_type(client.iterate(register.watch(), timeout=2), Iterator[int | None])
        assert_type(client.run(client.members()), tuple[core.Member, ...])
    client = blocking.connect()
    assert_type(plain.MaxRegister(client, "x", int).read(), int | None)
    assert_type(plain.MaxRegister(client, "x", int).wait_for(1, timeout=2), int)
    assert_type(plain.Register(client, "x", str).watch(), Iterator[str | None])
    assert_type(plain.Snapshot(client, "x", str, size=2).snapshot(), tuple[str | None, ...])
    assert_type(plain.Replicated(client, "x", adt.FlagADT()).apply(adt.FlagADT().read()), bool)
    assert_type(plain.Map(client, "x", str, int).get("key"), int | None)
    assert_type(plain.CASRegister(client, "x", int).update(lambda old: old or 0), int)
    kv = plain.CASMap(client.with_timeout(1), "x", str, int)
    assert_type((kv.get("a"), kv.get("a", 0)), tuple[int | None, int])
    assert_type(kv.entries(), Mapping[str, adt.Entry[int]])
    assert_type(kv.watch("a"), Iterator[adt.Entry[int] | None])
    assert_type(kv.changes(), Iterator[adt.Changes[str, int]])
    assert_type(plain.Lock(client, "x").acquire(), plain.Held)
    assert_type(plain.Lock(client, "x").acquire(0), plain.Held | None)
    assert_type(plain.Election(client, "x", str).leader(), str | None)
    with plain.Lock(client, "x") as held, plain.Election(client, "y", str).campaign("a") as term:
        assert_type((held, term), tuple[plain.Held, plain.Held])
    assert_type(client.plain.names(), list[str])
    cluster = memory.Cluster()
    counter = adt.Counter(cluster.client(), "x")
    assert_type(cluster.run(counter.read()), int)
    assert_type(cluster.run(cluster.spawn(counter.read())), int)
    assert_type(cluster.run(cluster.gather(counter.read(), counter.read())), list[int])
