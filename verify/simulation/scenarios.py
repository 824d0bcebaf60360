"""Scenarios: each draws the plan of a run from a seed.

Uniformly random faults seldom coincide. So a scenario aims a few calls at one weak spot, and
leaves most other faults out so that they cannot mask a bug. Swarm runs mix features
and faults. One scenario mixes what they leave out: concurrent changes, votes and wiped replicas.
"""

from collections.abc import Callable
from random import Random
from typing import Final

from attrs import evolve

from rla.verify.simulation import adversarial, conditions, contests, deletions
from rla.verify.simulation.ingredients import (
    KINDS,
    MOVING,
    addresses,
    draw_bystanders,
    draw_caller,
    draw_change,
    draw_outages,
    draw_rates,
    named,
    raced,
)
from rla.verify.simulation.plan import (
    START,
    ClientPlan,
    Cue,
    MembershipChange,
    Outage,
    Plan,
    address,
)
from rla.verify.simulation.sizes import draw_sizes


def draw_plan(seed: int) -> Plan:
    random = Random(f"plan {seed}")
    [scenario] = random.choices(list(_SCENARIOS), list(_SCENARIOS.values()))
    plan = scenario(random)
    return evolve(plan, sizes=evolve(draw_sizes(random), **plan.fixed_sizes))


def _contention(random: Random) -> Plan:
    """A few clients on one object of any type."""
    kind = random.choice(KINDS)
    calls = random.randint(2, 3) if kind in MOVING else 1
    callers = tuple(
        ClientPlan(acts=((START, calls),), tasks=random.choice((1, 1, 2)), writes=writes, pause=6)
        for writes in (0.9, 0.2, 0.5)
    )
    return Plan(
        scenario="contention",
        replicas=random.choice((2, 3, 3, 3, 4, 5)),
        objects=named([kind]),
        callers=callers,
        rates=draw_rates(random, "write", "response"),
    )


def _crashes(random: Random) -> Plan:
    """Slow disks, and crashes just as a call returns."""
    cut = Outage(
        random.choice(("power cut", "power cut", "replica crash")),
        ("ended", random.randint(1, 8)),
        random.choice((0, 5)),
    )
    return Plan(
        scenario="crashes",
        replicas=random.choice((1, 3, 3, 3)),
        objects=named([random.choice(MOVING)]),
        callers=tuple(draw_caller(random, ((START, 4),), tasks=1) for _ in range(2)),
        outages=(cut, *draw_outages(random, random.randint(0, 2), calls=8)),
        rates=evolve(draw_rates(random), sync=random.choice((2, 30, 100))),
    )


def _creation(random: Random) -> Plan:
    """Clients race to create one name under different types."""
    kinds = random.sample(MOVING, random.choice((2, 2, 3)))
    caller = ClientPlan(acts=((START, 2),), writes=0.9, cancels=random.choice((0, 0, 0.3)))
    return Plan(
        scenario="creation",
        objects=raced(kinds),
        callers=(caller,) * len(kinds),
        rates=draw_rates(random),
    )


def _move(random: Random) -> Plan:
    """Calls before, during and after a slow transfer, often to wholly different replicas."""
    replicas, spares = random.choice(((1, 1), (1, 2), (1, 3), (1, 3), (2, 2), (3, 1), (3, 3)))
    change = MembershipChange(
        cue=("ended", random.randint(1, 4)),
        add=addresses(replicas, replicas + spares),
        remove=addresses(0, random.choice((replicas, replicas, replicas - 1))),
        abandoned=random.random() < 0.15,
    )
    far = random.choice((0, 20, 60))
    far_off = change.add[random.randint(0, 1) :]
    return Plan(
        scenario="move",
        replicas=replicas,
        spares=spares,
        objects=named(random.choices(MOVING, k=random.randint(2, 3))),
        callers=draw_bystanders(random, 2),
        administrators=((change,),),
        switch_off=random.random() < 0.5,
        outages=draw_outages(random, random.choice((0, 0, 1)), calls=8, changes=1),
        rates=evolve(
            draw_rates(random, "transfer"),
            detours={("admin1", newcomer, "transfer"): far for newcomer in far_off},
        ),
    )


def _rivalry(random: Random) -> Plan:
    """Concurrent changes, often removals that are safe alone and together leave nobody."""
    replicas = random.choice((2, 2, 3))
    if random.random() < 0.4:
        spares, cut = 0, random.randint(1, replicas - 1)
        changes = [
            MembershipChange(remove=addresses(0, cut)),
            MembershipChange(remove=addresses(cut, replicas)),
        ]
    else:
        spares = random.randint(1, 2)
        changes = [draw_change(random, replicas, spares, START) for _ in range(2)]
    return Plan(
        scenario="rivalry",
        replicas=replicas,
        spares=spares,
        objects=named([random.choice(MOVING)]),
        callers=draw_bystanders(random, 1),
        administrators=tuple((change,) for change in changes),
        switch_off=random.random() < 0.5,
        rates=draw_rates(random, "transfer", "gossip"),
    )


def _hardship(random: Random) -> Plan:
    """Concurrent changes to a cluster that has lost a replica for good."""
    replicas = random.choice((3, 4, 4))
    first, second = (address(number) for number in random.sample(range(1, replicas + 1), 2))
    weigh = MembershipChange(votes={first: random.randint(2, 3)})
    other = random.choice(
        (MembershipChange(remove=(second,)), draw_change(random, replicas, 1, START))
    )
    return Plan(
        scenario="hardship",
        replicas=replicas,
        spares=1,
        objects=named([random.choice(MOVING)]),
        callers=draw_bystanders(random, 1),
        administrators=((weigh,), (other,)),
        wipe=(("ended", 1), address(1)),
        rates=draw_rates(random, "transfer", "gossip"),
    )


def _everything(random: Random) -> Plan:
    replicas, spares = random.choice((3, 3, 4, 5)), random.randint(1, 3)
    objects = named(random.choices(MOVING + KINDS, k=random.randint(2, 5)))
    acts: tuple[tuple[Cue, int], ...] = (
        (START, 3),
        (("proposed", 1), 2),
        (("committed", 1), 2),
        (("committed", 2), 1),
    )
    callers = tuple(
        draw_caller(random, acts, random.randint(1, 2)) for _ in range(random.randint(2, 3))
    )
    if random.random() < 0.25:
        objects += raced(random.sample(MOVING, 2))
        # A client that crashes while it creates a name keeps other types off that name for good.
        callers = tuple(evolve(caller, timeout=caller.timeout or 500) for caller in callers)
    administrators = [
        tuple(
            draw_change(random, replicas, spares, ("ended", random.randint(0, 6)))
            for _ in range(random.randint(1, 2))
        )
        for _ in range(random.randint(1, 3))
    ]
    wipe: tuple[Cue, str] | None = None
    if random.random() < 0.4:
        wiped = address(random.randint(1, replicas))
        wipe = ("ended", random.randint(0, 6)), wiped
        administrators[0] = (
            MembershipChange(add=(wiped,), remove=(wiped,)),
            *administrators[0][1:],
        )
    return Plan(
        scenario="everything",
        replicas=replicas,
        spares=spares,
        objects=objects,
        callers=callers,
        administrators=tuple(administrators),
        switch_off=random.random() < 0.5,
        wipe=wipe,
        outages=draw_outages(random, random.randint(0, 4), calls=16, changes=2),
        rates=evolve(draw_rates(random), sync=random.choice((0.5, 5))),
    )


_SCENARIOS: Final[dict[Callable[[Random], Plan], int]] = {
    _contention: 14,
    adversarial.slow_writes: 13,
    adversarial.slow_replies: 7,
    adversarial.slow_read: 4,
    adversarial.tangle: 4,
    _crashes: 12,
    _creation: 6,
    adversarial.storm: 3,
    _move: 13,
    _rivalry: 9,
    _hardship: 2,
    _everything: 8,
    conditions.large_reads: 2,
    conditions.new_names: 2,
    conditions.second_thoughts: 3,
    conditions.full_object: 3,
    conditions.rollback: 2,
    deletions.racing_deletions: 12,
    deletions.late_write: 1,
    deletions.late_responses: 1,
    deletions.absent_member: 1,
    deletions.slow_eraser: 1,
    deletions.overtaken_write: 1,
    contests.duel: 10,
    contests.half_accepted: 3,
    contests.leases: 3,
    contests.ages: 2,
}
