"""Each checker must object to every line marked as wrong, and to no other."""

from typing import assert_never

from rla import adt, core
from rla.core import cluster
from rla.transports import Client, blocking
from rla.transports.conformance import check_transport


async def values(client: Client) -> None:
    await adt.MaxRegister(client, "x", int).write("seven")  # wrong
    await adt.MaxRegister(client, "x", int).write(None)  # wrong
    await adt.MaxRegister(client, "x", tuple[int, str]).write(("a", 1))  # wrong
    await adt.GrowSet(client, "x", str).add(1)  # wrong
    await adt.GrowSet(client, "x", frozenset[str]).add({"a"})  # wrong
    await adt.Register(client, "x", bytes).write("text")  # wrong
    await adt.Register(client, "x", str | None).write(1)  # wrong
    await adt.Register(client, "x", dict[str, int]).write({"a": "b"})  # wrong
    await adt.Snapshot(client, "x", int, size=2).update(0, "a")  # wrong
    await adt.Counter(client, "x").add(0.5)  # wrong
    await adt.ConflictDetector(client, "x", int).check("a")  # wrong
    await adt.CommitAdopt(client, "x", int).propose("a")  # wrong
    await adt.SafeAgreement(client, "x", int).propose("a")  # wrong
    await adt.Map(client, "x", str, int).set("a", "b")  # wrong
    await adt.Map(client, "x", str, int).get(1)  # wrong
    await adt.CASRegister(client, "x", int).compare_and_set(1, None)  # wrong
    await adt.CASRegister(client, "x", int).update(str)  # wrong
    adt.Election(client, "x", str).campaign(1)  # wrong
    await adt.CASMap(client, "x", str, int).set("a", "b")  # wrong
    await adt.CASMap(client, "x", str, int).set("a", 1, if_version="1")  # wrong
    await adt.CASMap(client, "x", str, int).touch("a", None)  # wrong
    await adt.CASMap(client, "x", str, int).update("a", str)  # wrong
    await adt.CASMap(client, "x", str, int).entries(b"a")  # wrong


async def results(client: Client) -> int:
    await (await adt.Lock(client, "x").acquire(timeout=1)).check()  # wrong
    (await adt.GrowSet(client, "x", str).read()).add("a")  # wrong
    adt.Counter(client, "x").add(1)  # wrong
    print((await adt.CASMap(client, "x", str, int).entry("a")).version)  # wrong
    return await adt.MaxRegister(client, "x", int).read()  # wrong


async def compositions(client: Client) -> None:
    core.Max(int).join(1, "a")  # wrong
    core.MapOf(str, core.Flag()).join({}, {"a": 1})  # wrong
    core.Product(core.Flag(), int)  # wrong
    pair = adt.ProductADT(adt.MaxADT(int), adt.FlagADT())
    pair.first(adt.FlagADT().abort())  # wrong
    await adt.Replicated(client, "x", pair).apply(adt.FlagADT().abort())  # wrong


async def transports(client: blocking.BlockingClient) -> str:
    adt.Counter("127.0.0.1:7401", "x")  # wrong
    client.run(adt.Counter(client, "x").read)  # wrong
    await check_transport(client)  # wrong
    return client.run(adt.Counter(client, "x").read())  # wrong


def forgets_to_broadcast(effect: core.Effect[bool, core.Majorities]) -> None:
    match effect:
        case core.Send() | core.Learn():
            pass
        case _:
            assert_never(effect)  # wrong


def forgets_timers(effect: cluster.ClientEffect) -> None:
    match effect:
        case cluster.Send() | cluster.Return():
            pass
        case _:
            assert_never(effect)  # wrong


def forgets_to_store(effect: cluster.ReplicaEffect) -> None:
    match effect:
        case cluster.Send() | cluster.SetTimer():
            pass
        case _:
            assert_never(effect)  # wrong
