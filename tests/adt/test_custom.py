"""Lattices with their own join, on replicas that do and do not know it."""

import pickle
from math import lcm

import pytest

from rla.adt import LADT, MaxRegister, Replicated
from rla.core import (
    Custom,
    Flag,
    LawViolation,
    MapOf,
    MembershipError,
    Product,
    Unavailable,
    UnknownLattice,
)
from rla.transports.memory import Cluster, Faults
from tests.adt.traffic import replace_all

LCM = Custom("lcm", int, 1, lcm)
PERIOD = LADT("Period", LCM)


def _lcm_unless_unlucky(a, b):
    if lcm(a, b) % 26 == 0:
        raise ArithmeticError("unlucky")
    return lcm(a, b)


FRAGILE = LADT("Fragile", Custom("fragile", int, 1, _lcm_unless_unlucky))


def raise_to(client, value, adt=PERIOD):
    return Replicated(client, "x", adt).apply(adt.update(value))


def read(client, adt=PERIOD):
    return Replicated(client, "x", adt).read()


async def assert_serving(cluster):
    await MaxRegister(cluster.client(), "plain", int).write(1)
    assert await MaxRegister(cluster.client(), "plain", int).read() == 1


def known_at(knowing, **options):
    """A cluster of three replicas, of which `knowing` have registered LCM."""
    cluster = Cluster(replicas=1, **options)
    new = [cluster.start_replica(lattices=[LCM] if n < knowing else []) for n in range(3)]
    cluster.run(cluster.client().reconfigure(add=new, remove=["r1:7400"]))
    return cluster


@pytest.mark.parametrize("knowing", [3, 2])
def test_it_runs_where_a_quorum_has_registered_it(knowing):
    cluster = known_at(knowing, faults=Faults(loss=0.05, duplication=0.1, delay=(0.001, 0.02)))
    cluster.run(cluster.gather(*(raise_to(cluster.client(), n) for n in (4, 6, 5, 1))))
    assert cluster.run(read(cluster.client())) == 60
    cluster.run(cluster.sleep(5))  # the replicas repair each other meanwhile
    assert cluster.run(read(cluster.client())) == 60
    cluster.run(assert_serving(cluster))


@pytest.mark.parametrize("knowing", [1, 0])
def test_elsewhere_it_is_refused_by_name_and_the_replicas_keep_serving(knowing):
    cluster = known_at(knowing)
    client = cluster.client()
    for call in (raise_to(client, 4), read(client)):
        with pytest.raises(UnknownLattice, match=r"'lcm', which is not registered at r\d:7400"):
            cluster.run(call)
    cluster.run(assert_serving(cluster))


async def test_the_same_name_on_another_type_is_another_lattice():
    other = LADT("Period", Custom("lcm", str, "", max))
    with pytest.raises(UnknownLattice):
        await raise_to(Cluster(lattices=[LCM]).client(), "a", other)


def test_a_client_that_does_not_know_it_moves_it_without_loss():
    cluster = Cluster(lattices=[LCM])
    nested = LADT("Periods", MapOf(str, Product(LCM, Flag())))

    async def main():
        for address, value in zip(cluster.addresses, (4, 9, 5), strict=True):
            cluster.partition(address)  # so that no two replicas hold the same
            await raise_to(cluster.client(), {"job": (value, False)}, nested)
            cluster.heal()
        for address in await replace_all(cluster, cluster.client()):
            cluster.restart(address)
        return await read(cluster.client(), nested)

    assert cluster.run(main()) == {"job": (180, False)}


def test_it_cannot_be_moved_to_replicas_that_lack_it():
    cluster = Cluster(lattices=[LCM])
    cluster.run(raise_to(cluster.client(), 4))
    with pytest.raises(MembershipError, match="lacks a lattice"):
        cluster.run(replace_all(cluster, cluster.client(), lattices=[]))


async def test_none_may_be_a_state_above_bottom():
    lattice = Custom(
        "sole", int | None, 0, lambda a, b: b if a in (0, b) else a if b == 0 else None
    )
    client, adt = Cluster(lattices=[lattice]).client(), LADT("Sole", lattice)
    await raise_to(client, None, adt)
    assert await read(client, adt) is None


@pytest.mark.parametrize("warm", [False, True])
def test_a_join_that_raises_fails_that_call_alone(warm):
    cluster = Cluster(lattices=[FRAGILE.lattice])
    first = cluster.client()
    client = first if warm else cluster.client()

    async def main():
        await raise_to(first, 4, FRAGILE)
        await cluster.sleep(0.1 if warm else 5)  # a new client asks all, so all must have it
        with pytest.raises(LawViolation, match=r"lattice 'fragile' failed.*unlucky"):
            await raise_to(client, 13, FRAGILE)
        await raise_to(client, 6, FRAGILE)
        await replace_all(cluster, client)
        assert await read(client, FRAGILE) == 12

    cluster.run(main())


@pytest.mark.parametrize(("pause", "one_down"), [(0.1, False), (5, True)])
def test_a_join_that_raises_is_a_law_violation_even_if_the_outcome_is_unknown(pause, one_down):
    cluster = Cluster(lattices=[FRAGILE.lattice])
    cluster.run(raise_to(cluster.client(), 4, FRAGILE))
    cluster.advance(pause)
    if one_down:
        cluster.crash(cluster.addresses[0])
    with pytest.raises(LawViolation, match=r"outcome is unknown.*unlucky") as caught:
        cluster.run(raise_to(cluster.client(), 13, FRAGILE))
    for error in caught.value, pickle.loads(pickle.dumps(caught.value)):
        assert isinstance(error, LawViolation) and isinstance(error, Unavailable)


def test_a_lattice_that_is_not_registered_is_named_even_if_the_outcome_is_unknown():
    cluster = known_at(0)
    client = cluster.client()
    cluster.crash(cluster.addresses[-1])
    with pytest.raises(UnknownLattice, match="outcome is unknown") as caught:
        cluster.run(raise_to(client, 6))
    assert isinstance(caught.value, Unavailable)


@pytest.mark.parametrize("idle", [0, 5])
def test_replicas_with_states_that_cannot_be_joined_still_serve_and_move_other_objects(idle):
    cluster = Cluster(lattices=[FRAGILE.lattice])

    async def main():
        await raise_to(cluster.client(), 3, FRAGILE)
        await cluster.sleep(0.1)
        cluster.partition("r3:7400")
        await raise_to(cluster.client(), 4, FRAGILE)
        cluster.heal()
        with pytest.raises(Unavailable, match=r"unknown.*unlucky"):  # r3 takes it: it missed the 4
            await raise_to(cluster.client(), 13, FRAGILE)
        await assert_serving(cluster)
        await cluster.sleep(idle)  # in which the replicas try to repair each other
        for address in await replace_all(cluster, cluster.client()):
            cluster.restart(address)
        assert await MaxRegister(cluster.client(), "plain", int).read() == 1

    cluster.run(main())
