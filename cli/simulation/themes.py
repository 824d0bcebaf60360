"""From a seed to a plan.

Faults drawn evenly seldom line up. So each run has a theme, which crowds a few calls onto one weak
spot, and leaves most other faults out so that they cannot mask it. One theme mixes everything.
"""

from collections.abc import Callable, Sequence
from random import Random
from typing import Final, get_args

from attrs import evolve

from rla.cli.history import Kind
from rla.cli.simulation.plan import (
    START,
    Caller,
    Change,
    Climate,
    Cue,
    Outage,
    Plan,
    Traffic,
    address,
)
from rla.cli.simulation.sizes import draw_sizes

_KINDS: Final[tuple[Kind, ...]] = get_args(Kind)
_CHAINS: Final[tuple[Kind, ...]] = ("MaxRegister", "Register")
_PIECED: Final[tuple[Kind, ...]] = ("GrowSet", "Counter", "Snapshot")
_MOVING: Final = _CHAINS + _PIECED  # they never saturate, so a stale read always shows


def draw_plan(seed: int) -> Plan:
    random = Random(f"plan {seed}")
    [theme] = random.choices(list(_THEMES), list(_THEMES.values()))
    return evolve(theme(random), sizes=draw_sizes(random))


def _contention(random: Random) -> Plan:
    """A few clients on one object of any kind."""
    kind = random.choice(_KINDS)
    calls = random.randint(2, 3) if kind in _MOVING else 1
    callers = tuple(
        Caller(acts=((START, calls),), tasks=random.choice((1, 1, 2)), writes=writes, pause=6)
        for writes in (0.9, 0.2, 0.5)
    )
    return Plan(
        theme="contention",
        replicas=random.choice((2, 3, 3, 3, 4, 5)),
        objects=_objects([kind]),
        callers=callers,
        climate=_climate(random, "write", "reply"),
    )


def _slow_writes(random: Random) -> Plan:
    """Reads in quick succession, while a write has reached only some replicas."""
    writer = Caller(acts=((START, 3),), writes=1)
    reader = Caller(acts=((("ended", 1), 4), (("ended", 6), 3)), writes=0, pause=2)
    return Plan(
        theme="slow writes",
        objects=_objects([random.choice(("MaxRegister", "MaxRegister", *_MOVING))]),
        callers=(writer, reader),
        climate=evolve(_climate(random), slow_traffic={"write": 0.65}, slow_links=0, lag=20),
    )


def _slow_replies(random: Random) -> Plan:
    """Tasks that share a client, whose replies are out of date by the time they arrive."""
    writer = Caller(acts=((START, 4),), writes=1, pause=4)
    readers = Caller(acts=((("ended", 1), 2),), tasks=3, writes=0.1, pause=12)
    return Plan(
        theme="slow replies",
        objects=_objects([random.choice(_MOVING)]),
        callers=(writer, readers),
        climate=evolve(_climate(random), distant="c2", lag=20),
    )


def _crowd(random: Random) -> Plan:
    """Many tasks and names on few clients, some of which give up."""
    return Plan(
        theme="crowd",
        objects=_objects(random.choices(_PIECED + _MOVING, k=random.randint(2, 4))),
        callers=tuple(_fickle(random, ((START, 2),), tasks=random.randint(2, 4)) for _ in range(2)),
        outages=_outages(random, random.randint(0, 1), calls=8),
        climate=_climate(random),
    )


def _crashes(random: Random) -> Plan:
    """Slow disks, and crashes just as a call returns."""
    what = random.choice(("power cut", "power cut", "replica crash"))
    cut = Outage(what, ("ended", random.randint(1, 8)), random.choice((0, 5)))
    return Plan(
        theme="crashes",
        replicas=random.choice((1, 3, 3, 3)),
        objects=_objects([random.choice(_MOVING)]),
        callers=tuple(_fickle(random, ((START, 4),), tasks=1) for _ in range(2)),
        outages=(cut, *_outages(random, random.randint(0, 2), calls=8)),
        climate=evolve(_climate(random), sync=random.choice((2, 30, 100))),
    )


def _creation(random: Random) -> Plan:
    """Clients race to create one name under different types."""
    kinds = random.sample(_MOVING, random.choice((2, 2, 3)))
    caller = Caller(acts=((START, 2),), writes=0.9, cancels=random.choice((0, 0, 0.3)))
    return Plan(
        theme="creation",
        objects=tuple(("raced", kind) for kind in kinds),
        callers=(caller,) * len(kinds),
        climate=_climate(random),
    )


def _storm(random: Random) -> Plan:
    """A query that never finds two replicas alike, and so needs help to finish."""
    kind = random.choice(_PIECED)
    return Plan(theme="storm", objects=_objects([kind]), storm=random.choice((1, 1, 2)))


def _move(random: Random) -> Plan:
    """Calls before, during and after a slow transfer, often to wholly different replicas."""
    replicas = random.choice((1, 1, 2, 3, 3))
    spares = random.randint(1, replicas)
    change = Change(
        cue=("ended", random.randint(1, 4)),
        add=_addresses(replicas, replicas + spares),
        remove=_addresses(0, random.randint(spares, replicas)),
        abandoned=random.random() < 0.12,
    )
    return Plan(
        theme="move",
        replicas=replicas,
        spares=spares,
        objects=_objects(random.choices(_MOVING, k=random.randint(2, 3))),
        callers=_bystanders(random, 2),
        administrators=((change,),),
        switch_off=random.random() < 0.5,
        outages=_outages(random, random.choice((0, 0, 1)), calls=8, changes=1),
        climate=_climate(random, "transfer"),
    )


def _rivalry(random: Random) -> Plan:
    """Concurrent changes, often removals that are safe alone and together leave nobody."""
    replicas = random.choice((2, 2, 3))
    if random.random() < 0.4:
        spares, cut = 0, random.randint(1, replicas - 1)
        changes = [Change(remove=_addresses(0, cut)), Change(remove=_addresses(cut, replicas))]
    else:
        spares = random.randint(1, 2)
        changes = [_change(random, replicas, spares, START) for _ in range(2)]
    return Plan(
        theme="rivalry",
        replicas=replicas,
        spares=spares,
        objects=_objects([random.choice(_MOVING)]),
        callers=_bystanders(random, 1),
        administrators=tuple((change,) for change in changes),
        switch_off=random.random() < 0.5,
        climate=_climate(random, "transfer", "gossip"),
    )


def _everything(random: Random) -> Plan:
    replicas, spares = random.choice((3, 3, 4, 5)), random.randint(1, 3)
    objects = _objects(random.choices(_MOVING + _KINDS, k=random.randint(2, 5)))
    acts: tuple[tuple[Cue, int], ...] = (
        (START, 3),
        (("proposed", 1), 2),
        (("committed", 1), 2),
        (("committed", 2), 1),
    )
    callers = tuple(
        _fickle(random, acts, random.randint(1, 2)) for _ in range(random.randint(2, 3))
    )
    if random.random() < 0.25:
        objects += tuple(("raced", kind) for kind in random.sample(_MOVING, 2))
        # A client that crashes while it creates a name keeps other types off that name for good.
        callers = tuple(evolve(caller, timeout=caller.timeout or 500) for caller in callers)
    administrators = [
        tuple(
            _change(random, replicas, spares, ("ended", random.randint(0, 6)))
            for _ in range(random.randint(1, 2))
        )
        for _ in range(random.randint(1, 3))
    ]
    wipe: tuple[Cue, str] | None = None
    if random.random() < 0.4:
        wiped = address(random.randint(1, replicas))
        wipe = ("ended", random.randint(0, 6)), wiped
        administrators[0] = (Change(add=(wiped,), remove=(wiped,)), *administrators[0][1:])
    return Plan(
        theme="everything",
        replicas=replicas,
        spares=spares,
        objects=objects,
        callers=callers,
        administrators=tuple(administrators),
        switch_off=random.random() < 0.5,
        wipe=wipe,
        outages=_outages(random, random.randint(0, 4), calls=16, changes=2),
        climate=evolve(_climate(random), sync=random.choice((0.5, 5))),
    )


_THEMES: Final[dict[Callable[[Random], Plan], int]] = {
    _contention: 18,
    _slow_writes: 14,
    _slow_replies: 8,
    _crowd: 10,
    _crashes: 15,
    _creation: 8,
    _storm: 3,
    _move: 14,
    _rivalry: 9,
    _everything: 3,
}


def _objects(kinds: Sequence[Kind]) -> tuple[tuple[str, Kind], ...]:
    return tuple(zip("abcdefgh", kinds, strict=False))


def _addresses(after: int, last: int) -> tuple[str, ...]:
    return tuple(address(number) for number in range(after + 1, last + 1))


def _climate(random: Random, *suspects: Traffic) -> Climate:
    """The `suspects` are more often slow than other traffic."""
    traffic: tuple[Traffic, ...] = get_args(Traffic)
    return Climate(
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


def _fickle(random: Random, acts: tuple[tuple[Cue, int], ...], tasks: int) -> Caller:
    return Caller(
        acts=acts,
        tasks=tasks,
        writes=random.choice((0.4, 0.7)),
        pause=random.choice((0, 3)),
        timeout=random.choice((None, None, None, 20, 200)),
        cancels=random.choice((0, 0, 0.25)),
        watches=random.random() < 0.15,
        cold=random.random() < 0.2,
    )


def _bystanders(random: Random, count: int) -> tuple[Caller, ...]:
    acts: tuple[tuple[Cue, int], ...] = ((START, 2), (("proposed", 1), 2), (("committed", 1), 1))
    return tuple(_fickle(random, acts, tasks=1) for _ in range(count))


def _change(random: Random, replicas: int, spares: int, cue: Cue) -> Change:
    founders, blank = _addresses(0, replicas), _addresses(replicas, replicas + spares)
    add = random.sample(blank, random.randint(0, spares))
    remove = random.sample(founders, random.randint(0, min(replicas, len(add) + 1)))
    staying = [which for which in (*founders, *add) if which not in remove]
    votes = {}
    if staying and (random.random() < 0.35 or not (add or remove)):
        votes = {random.choice(staying): random.randint(2, 4)}
    abandoned = random.random() < 0.05
    return Change(cue=cue, add=tuple(add), remove=tuple(remove), votes=votes, abandoned=abandoned)


def _outages(random: Random, count: int, *, calls: int, changes: int = 0) -> tuple[Outage, ...]:
    cues: list[Cue] = [("ended", n) for n in range(1, calls)]
    for n in range(1, changes + 1):
        cues += [("proposed", n), ("committed", n)] * (calls // 2)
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
