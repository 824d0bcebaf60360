"""Scenarios of real operating conditions: endless load, full objects, and machines' accidents."""

from random import Random

from attrs import evolve

from rla.verify.simulation.ingredients import MOVING, draw_rates, named
from rla.verify.simulation.plan import (
    START,
    ClientPlan,
    Cue,
    FaultRates,
    MembershipChange,
    Outage,
    Plan,
    address,
)


def large_reads(random: Random) -> Plan:
    """Small calls share their client with reads, each of which fills a whole response."""
    acts: tuple[tuple[Cue, int], ...] = ((("loaded", random.randint(0, 8)), 2),)
    return Plan(
        scenario="large reads",
        objects=named([random.choice(MOVING)]),
        callers=(ClientPlan(acts=acts, tasks=2),),
        load="large reads",
        fixed_sizes={"response_bytes": 64, "batch_names": 256, "open_batches": 1},
    )


def new_names(random: Random) -> Plan:
    """A transfer and a listing, while names are added faster than pages move."""
    change = MembershipChange(
        cue=("loaded", 4), add=(address(4),), remove=(address(1),), abandoned=random.random() < 0.2
    )
    return Plan(
        scenario="new names",
        spares=1,
        objects=named([random.choice(MOVING)]),
        callers=(ClientPlan(acts=((START, 2), (("committed", 1), 2))),),
        load="new names",
        administrators=((change,),),
        switch_off=True,
        rates=FaultRates(tick=0.05 if change.abandoned else 0.001),
        fixed_sizes={"page_names": 16 if change.abandoned else 1, "takeover_beats": 1},
    )


def second_thoughts(random: Random) -> Plan:
    """First writes are cancelled, while reads on the same client go on."""
    return Plan(
        scenario="second thoughts",
        objects=named(random.choices(MOVING, k=2)),
        callers=(ClientPlan(acts=((START, 1),), tasks=4, cancels=0.8),),
        rates=evolve(draw_rates(random), slow_links=random.choice((0, 1))),
    )


def full_object(random: Random) -> Plan:
    """A set reaches the limit on its size, while a replica that lags still has room."""
    caller = ClientPlan(acts=((START, 5),), writes=0.75, pause=4)
    return Plan(
        scenario="full object",
        objects=named(["GrowSet"]),
        callers=(caller, caller),
        outages=(Outage("replica crash", START, random.choice((10, 30))),),
        rates=draw_rates(random),
        fixed_sizes={"object_bytes": 20, "piece_bytes": 1},
    )


def rollback(random: Random) -> Plan:
    """A new client reads from the replica that was rolled back, and from one that was away."""
    writer = ClientPlan(acts=((START, 1), (("snapshot", 1), 2)), writes=1)
    reader = ClientPlan(acts=((START, 0), (("accident", 1), 2)), writes=0, cold=True)
    far = random.choice((0, 30))
    return Plan(
        scenario="rollback",
        objects=named([random.choice(MOVING)]),
        callers=(writer, reader),
        rolls_back=True,
        rates=FaultRates(
            detours={
                ("c2", address(2), "read"): 60,
                (address(2), "c2", "gossip"): 60,
                (address(2), address(1), "gossip"): far,
            }
        ),
        calm_after=5000,
    )
