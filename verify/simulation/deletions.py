"""Scenarios of deletion. Most keep an old state somewhere until its tombstone has been erased."""

from collections.abc import Sequence
from random import Random
from typing import Final

from attrs import evolve

from rla.core.cluster.replica.machine import RECLAIM
from rla.verify.history import HandleName
from rla.verify.simulation.ingredients import MOVING, addresses, draw_rates, named
from rla.verify.simulation.plan import (
    START,
    ClientPlan,
    Cue,
    FaultRates,
    Outage,
    Plan,
    Traffic,
    address,
)

_TICK: Final = 0.01
_AGES: Final = 1700  # ticks in which five of the shortest epochs pass
_ERASED: Final[Cue] = ("epoch", 5)
_KINDS: Final[tuple[HandleName, ...]] = ("Map", "Map", "Map", "Map", *MOVING)


def racing_deletions(random: Random) -> Plan:
    """Deletions overlap updates, queries and each other."""
    callers = tuple(
        ClientPlan(
            acts=((START, 3),),
            tasks=random.choice((1, 1, 2)),
            writes=writes,
            deletes=0.35,
            pause=6,
            cancels=random.choice((0, 0, 0.2)),
            watches=random.random() < 0.2,
        )
        for writes in (0.9, 0.3, 0.6)
    )
    return Plan(
        scenario="racing deletions",
        objects=named([random.choice(MOVING)]),
        callers=callers,
        rates=draw_rates(random, "write", "response"),
    )


def overtaken_write(random: Random) -> Plan:
    """A write is read and then deleted, all before it has reached a quorum."""
    writer = ClientPlan(acts=((START, 2),), writes=1)
    others = [
        ClientPlan(acts=((("ended", after), 1),), writes=deletes, deletes=deletes, pause=pause)
        for after, deletes, pause in ((1, 0, 30), (2, 1, 0), (3, 0, 0))
    ]
    slow: dict[tuple[str, str, Traffic], float] = {("c1", address(n), "write"): 60 for n in (2, 3)}
    return Plan(
        scenario="overtaken write",
        objects=named([random.choice(("Register", "Register", *MOVING))]),
        callers=(writer, *others),
        rates=FaultRates(detours=slow),
    )


def late_write(random: Random) -> Plan:
    """A copy of one write arrives long after it was deleted, and every copy of another as late."""
    plan = _erasure(random, "late write")
    straggler = ClientPlan(acts=((("ended", 2), 1),), writes=1)
    links = [("c1", address(3)), *(("c4", replica) for replica in addresses(0, 3))]
    return _delayed(evolve(plan, callers=(*plan.callers, straggler)), "write", links)


def late_responses(random: Random) -> Plan:
    """A client is told of a value long after it was deleted, and then reads again."""
    plan = _erasure(random, "late responses")
    reader = ClientPlan(acts=((("ended", 2), 2),), writes=0)
    plan = evolve(plan, callers=(*plan.callers[:2], reader))
    return _delayed(plan, "response", [(replica, "c3") for replica in addresses(0, 3)])


def absent_member(random: Random) -> Plan:
    """A member misses a deletion, and stays away for as long as erasing could take."""
    outage = Outage("replica crash", ("ended", 2), _AGES, victim=address(3))
    return evolve(_erasure(random, "absent member"), outages=(outage,))


def slow_eraser(random: Random) -> Plan:
    """Keys are written again while one replica still has their tombstones."""
    plan = _erasure(random, "slow eraser", ["Map"])
    late = ClientPlan(acts=((_ERASED, 6),), writes=0.5, pause=100)
    lateness = {(address(3), RECLAIM.timer): 5.0}
    return evolve(plan, callers=(*plan.callers[:2], late), lateness=lateness)


def _erasure(random: Random, scenario: str, kinds: Sequence[HandleName] = _KINDS) -> Plan:
    """c1 writes, c2 deletes, and c3 reads before that and again once the tombstones are gone."""
    writer = ClientPlan(acts=((START, 2),), writes=1)
    deleter = ClientPlan(acts=((("ended", 2), 3),), writes=1, deletes=1, pause=20)
    reader = ClientPlan(
        acts=((("ended", 2), 1), (_ERASED, 3)),
        writes=0.2,
        pause=random.choice((0, 100)),
        watches=random.random() < 0.2,
    )
    return Plan(
        scenario=scenario,
        objects=named([random.choice(kinds)]),
        callers=(writer, deleter, reader),
        reclaims=True,
        rates=FaultRates(tick=_TICK),
        fixed_sizes={"epoch_beats": 0, "rest_beats": 1},
        calm_after=_AGES + 300,
    )


def _delayed(plan: Plan, traffic: Traffic, links: Sequence[tuple[str, str]]) -> Plan:
    detours = {(sender, receiver, traffic): float(_AGES) for sender, receiver in links}
    return evolve(plan, rates=evolve(plan.rates, detours=detours))
