"""The parts of a plan that several scenarios draw in the same way."""

from collections.abc import Sequence
from random import Random
from typing import Final, get_args

from rla.verify.history import HandleName
from rla.verify.simulation.plan import (
    START,
    ClientPlan,
    Cue,
    FaultRates,
    MembershipChange,
    Outage,
    Traffic,
    address,
)

KINDS: Final[tuple[HandleName, ...]] = tuple(it for it in get_args(HandleName) if it != "CASMap")
"""The keys of a `CASMap` have scenes of their own, in swarm runs."""
_CHAINS: Final[tuple[HandleName, ...]] = ("MaxRegister", "Register")
_PIECED: Final[tuple[HandleName, ...]] = ("GrowSet", "Counter", "Snapshot", "Map", "CASRegister")
MOVING: Final = _CHAINS + _PIECED  # their states keep changing, so a stale read always shows


def named(kinds: Sequence[HandleName]) -> tuple[tuple[str, HandleName], ...]:
    return tuple(zip("abcdefgh", kinds, strict=False))


def raced(kinds: Sequence[HandleName]) -> tuple[tuple[str, HandleName], ...]:
    return tuple(("raced", kind) for kind in kinds)


def addresses(after: int, last: int) -> tuple[str, ...]:
    return tuple(address(number) for number in range(after + 1, last + 1))


def draw_rates(random: Random, *suspects: Traffic) -> FaultRates:
    """Draw a run's fault rates. Traffic named in `suspects` is more likely to be slow."""
    traffic: tuple[Traffic, ...] = get_args(Traffic)
    return FaultRates(
        tick=random.choices((0.001, 0.004, 0.02), (16, 3, 1))[0],
        loss=random.choice((0, 0, 0, 0, 0.03, 0.15)),
        duplication=random.choice((0, 0, 0, 0.05, 0.3)),
        lag=random.choice((8, 20, 40)),
        slow_traffic={
            which: random.choice((0, 0.4, 0.6) if which in suspects else (0, 0, 0, 0.1, 0.4))
            for which in traffic
        },
        slow_links=random.choice((0, 0.15, 0.3)),
        link_life=random.choice((5, 30, 1000)),
        stragglers=random.choice((0, 0, 0, 0.02)),
    )


def draw_caller(random: Random, acts: tuple[tuple[Cue, int], ...], tasks: int) -> ClientPlan:
    return ClientPlan(
        acts=acts,
        tasks=tasks,
        writes=random.choice((0.4, 0.7)),
        deletes=random.choice((0, 0, 0, 0.3)),
        pause=random.choice((0, 3)),
        timeout=random.choice((None, None, None, 20, 200)),
        cancels=random.choice((0, 0, 0.25)),
        watches=random.random() < 0.15,
        stale_after=random.choice((None, 100)),
        cold=random.random() < 0.2,
    )


def draw_bystanders(random: Random, count: int) -> tuple[ClientPlan, ...]:
    """Clients often idle during a transfer, since a call copies its object and hides a loss."""
    during = random.choice((0, 0, 1, 2))
    acts: tuple[tuple[Cue, int], ...] = (
        (START, 2),
        (("proposed", 1), during),
        (("committed", 1), 1),
    )
    return tuple(draw_caller(random, acts, tasks=1) for _ in range(count))


def draw_change(random: Random, replicas: int, spares: int, cue: Cue) -> MembershipChange:
    founders, blank = addresses(0, replicas), addresses(replicas, replicas + spares)
    add = random.sample(blank, random.randint(0, spares))
    remove = random.sample(founders, random.randint(0, min(replicas, len(add) + 1)))
    staying = [which for which in (*founders, *add) if which not in remove]
    votes = {}
    if staying and (random.random() < 0.35 or not (add or remove)):
        votes = {random.choice(staying): random.randint(2, 4)}
    abandoned = random.random() < 0.05
    return MembershipChange(
        cue=cue, add=tuple(add), remove=tuple(remove), votes=votes, abandoned=abandoned
    )


def draw_outages(random: Random, count: int, *, calls: int, changes: int = 0) -> tuple[Outage, ...]:
    cues: list[Cue] = [("ended", n) for n in range(1, calls)]
    for n in range(1, changes + 1):
        cues += list[Cue]([("proposed", n), ("committed", n)]) * (calls // 2)
    return tuple(
        Outage(
            random.choice(
                ("replica crash", "power cut", "client crash", "partition", "stale client")
            ),
            random.choice(cues),
            random.choice((0, 0, 5, 50, 400)),
        )
        for _ in range(count)
    )
