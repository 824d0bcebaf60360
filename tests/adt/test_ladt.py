"""L-ADTs as pure values, their composition, and users' own on stock replicas."""

from itertools import combinations, permutations
from random import Random

import pytest

from rla.adt import (
    LADT,
    ConfigurationADT,
    ConflictADT,
    FlagADT,
    MaxADT,
    MaxRegister,
    Operation,
    ProductADT,
    Replicated,
    SetADT,
    check_adt,
)
from rla.core import (
    Flag,
    InvalidValue,
    LawViolation,
    Majorities,
    MapOf,
    Max,
    Product,
    SetOf,
    Top,
    TypeMismatch,
)
from rla.transports.memory import Cluster, Faults
from tests.adt.traffic import replace_all

STORMY = Faults(loss=0.05, duplication=0.1, delay=(0.001, 0.02))
MAX, SET, FLAG, CONFLICT = MaxADT(int), SetADT(int), FlagADT(), ConflictADT(int)
CONFIGURATION = ConfigurationADT(Majorities.of("a", "b"))
PAIR = ProductADT(MAX, SET)
WHOLE = ProductADT(PAIR, CONFIGURATION)
ADD_C = CONFIGURATION.change(lambda configuration: configuration.add("c"))
DROP_A = CONFIGURATION.change(lambda configuration: configuration.remove("a"))


class Leases(LADT):
    def __init__(self):
        super().__init__("Leases", MapOf(str, Product(Max(int), Flag())))

    def extend(self, holder, until):
        return self.update({holder: (until, False)})

    def revoke(self, holder):
        return self.update({holder: (None, True)})

    def live(self, now):
        return self.query(
            lambda leases: {h for h, (end, revoked) in leases.items() if not revoked and end > now}
        )


@pytest.mark.parametrize(
    ("adt", "operations", "final"),
    [
        (MAX, [MAX.write(2), MAX.write(-1), MAX.read()], 2),
        (SET, [SET.add(1), SET.add(1, 2), SET.add()], {1, 2}),
        (FLAG, [FLAG.abort(), FLAG.read()], True),
        (CONFLICT, [CONFLICT.check(1), CONFLICT.check(2)], Top.CONFLICT),
        (CONFIGURATION, [ADD_C, DROP_A], Majorities.of(*"abc").remove("a")),
        (PAIR, [PAIR.first(MAX.write(3)), PAIR.both(MAX.write(1), SET.add(1))], (3, {1})),
        (
            WHOLE,
            [WHOLE.first(PAIR.second(SET.add(1))), WHOLE.second(ADD_C)],
            ((None, {1}), Majorities.of(*"abc")),
        ),
    ],
    ids=lambda parameter: getattr(parameter, "name", ""),
)
def test_operations_reach_one_state_in_any_order(adt, operations, final):
    check_adt(adt, operations)
    for order in permutations(operations):
        state = adt.initial
        for operation in order:
            state = adt.transition(state, operation)
        assert adt.output(state, adt.read()) == final


def test_the_configuration_answers_members_and_quorums():
    state = WHOLE.transition(WHOLE.initial, WHOLE.second(ADD_C))
    assert WHOLE.output(state, WHOLE.second(CONFIGURATION.members())) == set("abc")
    found = WHOLE.output(state, WHOLE.second(CONFIGURATION.quorums()))
    assert found == set(map(frozenset, ["ab", "ac", "bc", "abc"]))


@pytest.mark.parametrize(
    ("adt", "transitions"),
    [
        (MAX, [lambda state: (state or 0) + 1]),
        (SET, [lambda state: {1}, lambda state: {2} if 1 in state else set()]),
        (SET, [lambda state: {1}, lambda state: set() if state else {2}]),
        (SET, [lambda _: {1}, lambda _: {2}, lambda state: {3} if state >= {1, 2} else set()]),
    ],
    ids=["increment", "add if present", "add if empty", "add if both"],
)
def test_operations_that_do_not_commute_are_rejected(adt, transitions):
    with pytest.raises(LawViolation, match="do not commute"):
        check_adt(adt, [Operation(transition, repr) for transition in transitions])


@pytest.mark.parametrize(
    "mistake",
    [
        lambda client: LADT("", Flag()),
        lambda client: LADT(Flag(), "Swapped"),
        lambda client: LADT("Class", Flag),
        lambda client: LADT("Type", int),
        lambda client: ProductADT(Max(int), FLAG),
        lambda client: PAIR.first(MAX.write),
        lambda client: PAIR.both(MAX.read(), None),
        lambda client: check_adt(MAX, []),
        lambda client: Replicated(client, "x", Leases),
        lambda client: Replicated(client, "x", WHOLE),
        lambda client: Replicated(client, "x", LADT("Floor", Max(int), "zero")),
    ],
)
def test_a_wrongly_built_type_is_refused(mistake):
    with pytest.raises(InvalidValue):
        mistake(Cluster().client())


@pytest.mark.parametrize("operation", [SET.read, SET.update(None), SET.update({"a"}), MAX.write(1)])
async def test_a_wrong_operation_is_refused(operation):
    with pytest.raises(InvalidValue):
        await Replicated(Cluster().client(), "x", SET).apply(operation)


async def test_a_composed_type_runs_on_stock_replicas():
    cluster, leases = Cluster(), Leases()
    client = cluster.client()
    table = Replicated(client, "leases", leases)
    for operation in (leases.extend("a", 9), leases.extend("b", 9), leases.extend("c", 2)):
        assert await table.apply(operation) is None
    await table.apply(leases.revoke("b"))
    await replace_all(cluster, client)
    assert await Replicated(cluster.client(), "leases", Leases()).apply(leases.live(5)) == {"a"}
    assert (await table.wait_for({"b": (3, True)}))["b"] == (9, True)
    for other in (LADT("Other", leases.lattice), LADT("Leases", MapOf(str, Flag()))):
        with pytest.raises(TypeMismatch):
            await Replicated(client, "leases", other).read()


async def test_an_initial_state_lies_under_every_later_one():
    floor = LADT("Floor", Max(int), 10)
    both = ProductADT(floor, FLAG)
    handle = Replicated(Cluster().client(), "x", both)
    assert await handle.read() == await handle.wait_for((10, False)) == (10, False)
    assert await handle.apply(both.both(floor.update(3), FLAG.abort())) == (None, None)
    assert await handle.read() == (10, True)
    await handle.apply(both.first(floor.update(11)))
    assert await handle.apply(both.first(floor.read())) == 11


async def test_a_handle_and_its_l_adt_are_one_type():
    client = Cluster().client()
    await Replicated(client, "x", MAX).apply(MAX.write(4))
    assert await MaxRegister(client, "x", int).read() == 4


@pytest.mark.parametrize("seed", range(3))
def test_a_product_is_written_and_read_atomically(seed):
    cluster, seen = Cluster(seed=seed, faults=STORMY), []
    clients = [cluster.client() for _ in range(4)]

    async def work(number):
        handle = Replicated(clients[number], "pair", PAIR)
        for value in range(number, 32, 4):
            if number % 2:
                await handle.apply(PAIR.both(MAX.write(value), SET.add(value)))
            seen.append(await handle.read())

    cluster.run(cluster.gather(*map(work, range(4)), replace_all(cluster, clients[0])))
    assert all(greatest == max(all_, default=None) for greatest, all_ in seen)
    assert len(set(seen)) > 5


@pytest.mark.parametrize("seed", range(3))
def test_theorem_any_ladt_is_interval_linearizable(seed):
    """On the operation that adds to a set and returns it, which is neither update nor query."""
    cluster, random = Cluster(seed=seed, faults=STORMY), Random(seed)
    adt, begun, results = LADT("Immediate", SetOf(int)), set(), []
    clients = [cluster.client() for _ in range(3)]

    async def work(number):
        handle = Replicated(random.choice(clients), "x", adt)
        for value in range(number, 32, 4):
            earlier = {value}.union(*results)
            begun.add(value)
            state = await handle.apply(Operation(lambda s, value=value: s | {value}, frozenset))
            assert earlier <= state <= begun
            results.append(state)

    cluster.run(cluster.gather(*map(work, range(4)), replace_all(cluster, clients[0])))
    assert all(a <= b or b <= a for a, b in combinations(results, 2))
    assert max(results) == set(range(32))
