"""Adversarial schedules: scenarios whose delays force an interleaving that is rare by chance.

Each exposes one unsafe shortcut. A plan's clients are named c1, c2 and so on, in order.
"""

from collections.abc import Sequence
from random import Random
from typing import TypeAlias

from attrs import evolve

from rla.verify.history import HandleName
from rla.verify.simulation.ingredients import MOVING, addresses, draw_rates, named
from rla.verify.simulation.plan import START, ClientPlan, FaultRates, Plan, Traffic, address

_Detours: TypeAlias = dict[tuple[str, str, Traffic], float]


def slow_writes(random: Random) -> Plan:
    """Reads in quick succession, while a write has reached only some replicas."""
    writer = ClientPlan(acts=((START, 3),), writes=1)
    reader = ClientPlan(acts=((("ended", 1), 4), (("ended", 6), 3)), writes=0, pause=2)
    return Plan(
        scenario="slow writes",
        objects=named([_mostly(random, "MaxRegister")]),
        callers=(writer, reader),
        rates=evolve(draw_rates(random), slow_traffic={"write": 0.65}, slow_links=0, lag=20),
    )


def slow_replies(random: Random) -> Plan:
    """Tasks that share a client, whose responses are out of date by the time they arrive."""
    writer = ClientPlan(acts=((START, 4),), writes=1, pause=4)
    readers = ClientPlan(acts=((("ended", 1), 2),), tasks=3, writes=0.1, pause=12)
    late: _Detours = {
        (replica, "c2", "response"): random.uniform(5, 20) for replica in addresses(0, 3)
    }
    return Plan(
        scenario="slow replies",
        objects=named([random.choice(MOVING)]),
        callers=(writer, readers),
        rates=evolve(draw_rates(random), detours=late),
    )


def slow_read(random: Random) -> Plan:
    """A query reads one replica before two successive updates, and one that has only the second."""
    detours = (
        _detours("c2", "write", (1, 1, 60))
        | _detours("c3", "write", (20, 20, 0))
        | _detours("c4", "read", (0, 40, random.uniform(3, 15)))
        | _detours("c4", "write", (0, 40, 0))
    )
    return Plan(
        scenario="slow read",
        objects=named([_mostly(random, "MaxRegister")]),
        callers=(_once(0, writes=1), _once(1, writes=1), _once(2, writes=1), _once(1, writes=0)),
        rates=FaultRates(detours=detours),
    )


def tangle(random: Random) -> Plan:
    """A query overlaps two successive updates, and sees only a third that both of them missed."""
    detours = (
        _detours("c2", "write", (20, 0, 40))
        | _detours("c3", "write", (60, 5, 5))
        | _detours("c4", "read", (0, 20, 0))
        | _detours("c4", "write", (60, 0, 0))
        | _detours("c5", "read", (25, random.uniform(2, 7), 60))
    )
    return Plan(
        scenario="tangle",
        objects=named([_mostly(random, "Snapshot")]),
        callers=(*(_once(after, writes=1) for after in (0, 1, 1, 2)), _once(1, writes=0)),
        rates=FaultRates(detours=detours),
    )


def storm(random: Random) -> Plan:
    """A query that never finds two replicas alike, and so needs help to finish."""
    gaps = (0, 6, 9)  # in ticks; a whole update fits between the first two requests
    return Plan(
        scenario="storm",
        objects=named([random.choice([kind for kind in MOVING if kind != "CASRegister"])]),
        storm=random.choice((1, 1, 2)),
        rates=FaultRates(
            detours=_detours("reader", "read", gaps) | _detours("reader", "write", gaps)
        ),
    )


def _detours(client: str, traffic: Traffic, ticks: Sequence[float]) -> _Detours:
    return {(client, address(number), traffic): more for number, more in enumerate(ticks, 1)}


def _once(after: int, *, writes: float) -> ClientPlan:
    return ClientPlan(acts=((("ended", after), 1),), writes=writes)


def _mostly(random: Random, kind: HandleName) -> HandleName:
    return kind if random.random() < 0.6 else random.choice(MOVING)
