"""One name has one type, and names can be listed."""

from itertools import permutations
from random import Random

import pytest

from rla.adt import Counter, GrowSet, MaxRegister, Register, Snapshot
from rla.core import InvalidValue, TypeMismatch, Unavailable
from rla.core.cluster.protocol.messages import BatchResponse
from rla.core.cluster.protocol.sizes import Sizes
from rla.transports.memory import Cluster, Faults
from rla.transports.memory.cluster import OpenCluster
from tests.adt.traffic import replace_all, tap
from tests.adt.workload import HANDLES

WRITE = {
    "MaxRegister": ("write", 1),
    "GrowSet": ("add", 1),
    "AbortFlag": ("abort",),
    "Counter": ("add", 1),
    "Register": ("write", 1),
    "Snapshot": ("update", 0, 1),
    "ConflictDetector": ("check", 1),
    "CommitAdopt": ("propose", 1),
    "SafeAgreement": ("propose", 1),
}


def write(client, name, kind):
    method, *arguments = WRITE[kind]
    return getattr(HANDLES[kind](client, name), method)(*arguments)


def test_no_two_kinds_of_object_share_a_name():
    cluster = Cluster()
    creator = cluster.client()
    cluster.run(cluster.gather(*(write(creator, kind, kind) for kind in HANDLES)))
    for client in (creator, cluster.client()):
        for actual, wanted in permutations(HANDLES, 2):
            with pytest.raises(
                TypeMismatch, match=rf"'{actual}' is an? {actual}.*, not an? {wanted}"
            ):
                cluster.run(write(client, actual, wanted))
    assert cluster.run(Counter(cluster.client(), "Counter").read()) == 1


async def test_value_types_and_sizes_are_part_of_the_type():
    client = Cluster().client()
    await Snapshot(client, "s", int, size=2).update(0, 1)
    for other in (Snapshot(client, "s", int, size=3), Snapshot(client, "s", bool, size=2)):
        with pytest.raises(TypeMismatch, match=r"is a Snapshot\[int,2\]"):
            await other.snapshot()
        with pytest.raises(TypeMismatch):
            await anext(other.watch())
    assert await Snapshot(client, "s", int, size=2).snapshot() == (1, None)


async def test_reading_fixes_no_type_and_clearing_frees_none():
    client = Cluster().client()
    assert await GrowSet(client, "x", int).read() == set()
    await Register(client, "x", str).write("a")
    await Register(client, "x", str).clear()
    with pytest.raises(TypeMismatch):
        await GrowSet(client, "x", int).read()


@pytest.mark.parametrize("seed", range(12))
def test_of_clients_that_race_to_create_a_name_exactly_one_type_wins(seed):
    random = Random(seed)
    cluster = Cluster(seed=seed, faults=Faults(loss=0.1, duplication=0.1, delay=(0.001, 0.03)))
    clients = [cluster.client(timeout=60) for _ in range(3)]
    racers = [(random.choice(clients), value) for value in (1, 2, "a", "b", b"c")]

    async def add(client, value):
        await cluster.sleep(random.uniform(0, 0.05))
        try:
            await GrowSet(client, "x", type(value)).add(value)
        except TypeMismatch:
            return None
        return value

    async def main():
        moving = [replace_all(cluster, clients[0])] if seed % 3 == 0 else []
        results = await cluster.gather(*(add(*racer) for racer in racers), *moving)
        added = set(results[: len(racers)]) - {None}
        assert added in ({1, 2}, {"a", "b"}, {b"c"})
        assert await GrowSet(cluster.client(), "x", type(min(added))).read() == added
        assert await clients[1].names() == ["x"]

    cluster.run(main())


@pytest.mark.parametrize(("first", "second"), [(1, "a"), ("a", 1)])
def test_a_client_that_died_creating_a_name_leaves_it_to_its_own_type(first, second):
    cluster = Cluster()
    doomed, client = cluster.client(timeout=1), cluster.client(timeout=2)
    tap(cluster, lambda sender, to, message: isinstance(message, BatchResponse))
    with pytest.raises(Unavailable):
        cluster.run(GrowSet(doomed, "x", type(first)).add(first))
    cluster.crash(doomed)
    tap(cluster)
    assert cluster.run(client.names()) == []
    with pytest.raises(Unavailable, match="another client began to create it as GrowSet"):
        cluster.run(GrowSet(client, "x", type(second)).add(second))
    successor = GrowSet(cluster.client(), "x", type(first))
    cluster.run(successor.add(first))
    assert cluster.run(successor.read()) == {first}


def test_listing_by_prefix_across_pages_and_replicas_that_each_miss_some():
    cluster = OpenCluster(sizes=Sizes(page_names=7))
    client = cluster.client()
    names = [f"{prefix}{n}" for prefix in ("a", "a/", "a/é", "b") for n in range(15)]
    names += ["a", "a/", "a/\U0010ffff"]

    async def main():
        for n, address in enumerate(cluster.addresses):
            cluster.partition(address)
            await cluster.gather(*(MaxRegister(client, x, int).write(1) for x in names[n::3]))
            cluster.heal()
        for prefix in ("", "a", "a/", "a/é", "a/1", "b14", "c", " "):
            assert await client.names(prefix) == sorted(x for x in names if x.startswith(prefix))
        await replace_all(cluster, client)
        assert await client.names() == sorted(names)

    cluster.run(main())


@pytest.mark.parametrize("prefix", ["\x01", 5, b"a", None, b""])
async def test_a_prefix_that_no_name_could_have_is_refused(prefix):
    with pytest.raises(InvalidValue):
        await Cluster().client().names(prefix)
