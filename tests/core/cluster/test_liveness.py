"""Every call returns, under load that never stops and schedules that never vary."""

from itertools import count

import pytest

from rla.adt import LADT, GrowSet, MaxRegister, Register, Replicated
from rla.core import Custom, InvalidValue, LimitExceeded, UnknownLattice
from rla.core.cluster.admin import catalogue
from rla.core.cluster.protocol import claims
from rla.core.cluster.protocol.calls import Basis, UpdateAndQuery
from rla.core.cluster.protocol.messages import BatchRequest
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.lattices.storable import Flag
from rla.transports.memory import Cluster, Faults
from rla.transports.memory.cluster import OpenCluster

STEADY = Faults(delay=(0.01, 0.01))


@pytest.mark.parametrize("writes", [False, True])
def test_a_small_call_returns_beside_endless_reads_that_fill_every_response(writes):
    cluster = Cluster(faults=Faults(delay=(0.1, 0.1)))
    client = cluster.client()
    large, small = (
        [Register(client, f"big{n}", bytes) for n in range(8)],
        Register(client, "s", int),
    )

    async def poll(register, after=0):
        await cluster.sleep(after) if after else None
        while True:
            await register.read()

    async def main():
        await cluster.gather(small.write(1), *(each.write(b"x" * (1 << 20)) for each in large))
        began = cluster.now
        for each in large:
            cluster.spawn(poll(each))
        call = cluster.spawn(small.write(2) if writes else small.read())
        for each in large:
            cluster.spawn(poll(each, 0.05))
        await call
        return cluster.now - began

    assert cluster.run(main()) < 1.5


def among_new_names(sizes):
    cluster = OpenCluster(faults=STEADY, sizes=sizes)
    client, numbers = cluster.client(), count()

    async def write():
        while True:
            await Register(client, f"log/{next(numbers):09}", int).write(0)

    for _ in range(8):
        cluster.spawn(write())
    cluster.run(cluster.sleep(0.2))
    return cluster


@pytest.mark.parametrize("sizes", [Sizes(page_names=1), Sizes(scanned_names=1)])
def test_transfers_listings_and_backups_end_however_fast_names_are_added(sizes):
    cluster = among_new_names(sizes)
    operator, old, saved = cluster.client(), cluster.addresses, []
    before = cluster.run(operator.names(), limit=5)
    assert len(before) > 8
    new = [cluster.start_replica() for _ in old]
    cluster.run(operator.reconfigure(add=new, remove=old), limit=10)
    for address in old:
        cluster.crash(address)
    cluster.run(catalogue.scan(operator, "log/00000000", saved.append, contents=True), limit=5)
    assert [record.name for record in saved][: len(before)] == before[: len(saved)] != []


def test_a_sweep_of_anti_entropy_ends_however_fast_names_are_added():
    cluster = among_new_names(Sizes(page_names=4, rest_beats=1))
    replica = cluster.replicas["r1:7400"]
    while not replica.state._anti_entropy.swept:
        cluster.run(cluster.sleep(0.1))
        assert cluster.now < 4


async def cancel(cluster, client, after):
    write = cluster.spawn(Register(client, "n", int).write(1))
    read = cluster.spawn(Register(client, "n", int).read())
    await cluster.sleep(after)
    write.cancel()
    assert await read is None


async def fail_in_the_change(cluster, client):
    def change(state, me):
        raise InvalidValue("no")

    with pytest.raises(InvalidValue):
        await client.submit(
            UpdateAndQuery("n", ObjectType.of("F", Flag()), change, Basis.ALL_WRITES)
        )


async def be_too_large(cluster, client):
    with pytest.raises(LimitExceeded):
        await GrowSet(client, "n", bytes).add(b"x" * 2000)


BITS = LADT("Bits", Custom("or", int, 0, int.__or__))


async def lack_the_lattice(cluster, client):
    cluster.replicas["r1:7400"].lattices = (BITS.lattice,)
    cluster.restart("r1:7400")
    await cluster.sleep(0.1)
    with pytest.raises(UnknownLattice):
        await Replicated(client, "n", BITS).apply(BITS.update(1))


@pytest.mark.parametrize(
    "first_write",
    [lambda *given: cancel(*given, 0.005), fail_in_the_change, be_too_large, lack_the_lattice],
)
def test_however_a_first_write_ends_its_claim_goes(first_write):
    cluster = OpenCluster(faults=STEADY, sizes=Sizes(object_bytes=1000))
    client = cluster.client()
    cluster.run(client.members())
    cluster.run(first_write(cluster, client))
    cluster.run(cluster.sleep(5))  # so that a claim at one replica has spread
    assert cluster.run(client.names()) == []
    cluster.run(GrowSet(cluster.client(), "n", str).add("free"), limit=0.5)


def race_in_lockstep(seed):
    """Each claim reaches another replica first, and withdrawals land on the next whole second."""
    cluster = OpenCluster(
        seed=seed, faults=Faults(delay=(0.001, 0.001), sync=(0, 0)), sizes=Sizes()
    )
    a, b = cluster.client(timeout=None), cluster.client(timeout=None)

    def delays(sender, receiver, message):
        if isinstance(message, BatchRequest) and message.asks and (claim := message.asks[0].claim):
            is_first = (sender == "c1") == (receiver == "r1:7400")
            wait = 1 - cluster.now % 1 if claim[1] % 2 == 0 else 0
            return [wait + (0.02 if receiver == "r3:7400" else 0.005 if is_first else 0.01)]
        return [0.001]

    async def outcome(update):
        try:
            return await update
        except TypeError as error:
            return type(error).__name__

    cluster.run(cluster.gather(a.members(), b.members()))
    cluster.network.delays = delays
    updates = GrowSet(a, "n", int).add(1), MaxRegister(b, "n", int).write(1)
    return set(cluster.run(cluster.gather(*map(outcome, updates)), limit=60))


@pytest.mark.parametrize("seed", range(8))
def test_two_types_that_race_in_lockstep_are_parted_by_chance(seed):
    assert race_in_lockstep(seed) == {None, "TypeMismatch"}


def test_without_chance_they_would_race_for_ever(monkeypatch):
    monkeypatch.setattr(claims, "random_wait", lambda *_: 0)
    with pytest.raises(TimeoutError):
        race_in_lockstep(0)
