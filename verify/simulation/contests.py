"""Scenarios for the objects that need consensus: compare-and-set registers and locks."""

from random import Random

from attrs import evolve

from rla.verify.simulation.ingredients import draw_change, draw_outages, draw_rates, named
from rla.verify.simulation.plan import START, ClientPlan, FaultRates, Plan, Traffic, address


def duel(random: Random) -> Plan:
    """Clients outbid each other, and their accepts reach only some replicas for a long time."""
    callers = tuple(
        ClientPlan(acts=((START, 4),), writes=writes, pause=random.choice((0, 10, 30)))
        for writes in (1, 0.8, random.choice((0, 0.5)))
    )
    return Plan(
        scenario="duel",
        objects=named(["CASRegister"]),
        callers=callers,
        rates=evolve(draw_rates(random, "write"), tick=0.002, loss=0, stragglers=0),
    )


def half_accepted(random: Random) -> Plan:
    """A change has reached one replica. One client's calls meet it, and then another's do not."""
    first = ClientPlan(acts=((START, 2),), writes=1)
    second = ClientPlan(acts=((("ended", 1), 1),), writes=0.8, pause=6)
    third = ClientPlan(acts=((("ended", 2), 2),), writes=0.2)
    far = [("c1", 2), ("c1", 3), ("c2", 3), ("c3", 1)]
    kinds: tuple[Traffic, ...] = ("read", "write")
    detours: dict[tuple[str, str, Traffic], float] = {
        (client, address(n), kind): 40.0 for client, n in far for kind in kinds
    }
    return Plan(
        scenario="half accepted",
        objects=named(["CASRegister"]),
        callers=(first, second, third),
        rates=FaultRates(detours=detours),
    )


def leases(random: Random) -> Plan:
    """Holders stay, die and are cut off, with clocks as far apart as leases allow."""
    spares = random.choice((0, 0, 2))
    changes = ((draw_change(random, 3, spares, ("ended", 1)),),) if spares else ()
    return Plan(
        scenario="leases",
        spares=spares,
        objects=(),
        holders=random.choice((2, 3)),
        administrators=changes,
        outages=draw_outages(random, random.choice((0, 0, 1)), calls=4),
        drift=0.05,
        rates=evolve(draw_rates(random), tick=0.005, lag=8, stragglers=0),
    )


def ages(random: Random) -> Plan:
    """Requests arrive twice, so a late response may be newer than that of the round under way."""
    far = random.choice((5, 10, 20))
    detours: dict[tuple[str, str, Traffic], float] = {
        (client, address(n), "read"): far for client in ("o1", "o2") for n in (2, 3)
    }
    return Plan(
        scenario="ages",
        objects=(),
        onlookers=2,
        rates=FaultRates(tick=0.005, duplication=1, lag=2.5 * far, detours=detours),
    )
