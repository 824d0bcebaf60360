"""What one swarm run is to do, as drawn from its seed.

A script is a series of scenes. Each scene uses one feature, and the other features and faults that
are on may strike its name and its clients, during it or some time later. Every episode has a seed
of its own, so that the others stay much as they were when shrinking takes one out.
"""

from collections import Counter
from random import Random
from typing import Final, Literal, NamedTuple, TypeAlias, TypeVar, get_args

from attrs import evolve, frozen

from rla.verify.history import HandleName
from rla.verify.simulation.plan import FaultRates, Plan, Traffic
from rla.verify.simulation.sizes import draw_sizes

T = TypeVar("T")

ObjectUse: TypeAlias = Literal[
    "registers",
    "sets",
    "counters",
    "maps",
    "compare-and-set",
    "custom lattices",
    "agreement",
    "ttl",
    "full maps",
    "locks",
    "elections",
    "listing",
    "backup",
    "crowds",
]
KeyUse: TypeAlias = Literal["keys", "expiring keys", "erased keys"]
Use: TypeAlias = ObjectUse | KeyUse
"""The features that a scene can be about."""

Addition: TypeAlias = Literal["deletion", "prefix deletion", "retyping", "watches", "change feeds"]
"""The features that are added to a scene, on its name."""

Feature: TypeAlias = Use | Addition

Fault: TypeAlias = Literal[
    "grow",
    "shrink",
    "replace",
    "move",
    "rolling restart",
    "crash",
    "power cut",
    "partition",
    "bad network",
    "cut off",
    "pause",
    "stalled tasks",
    "client crash",
]

KEY_USES: Final[tuple[KeyUse, ...]] = get_args(KeyUse)
FEATURES: Final[tuple[Feature, ...]] = (*get_args(ObjectUse), *KEY_USES, *get_args(Addition))
FAULTS: Final[tuple[Fault, ...]] = get_args(Fault)
FULL_BYTES: Final = 20_000  # the limit on an object's size, in a run with full maps

KINDS_OF: Final[dict[Use, tuple[HandleName, ...]]] = {
    "registers": ("Register", "Register", "MaxRegister", "Snapshot"),
    "sets": ("GrowSet", "GrowSet", "GrowSet", "AbortFlag"),
    "counters": ("Counter",),
    "maps": ("Map",),
    "compare-and-set": ("CASRegister",),
    "custom lattices": ("GrowSet",),
    "agreement": ("ConflictDetector", "CommitAdopt", "SafeAgreement"),
    "ttl": ("Map",),
    **dict.fromkeys(KEY_USES, ("CASMap",)),
}
"""The features whose calls go into the history, and the kinds of object that they use."""

_DELETABLE: Final = {*KINDS_OF, "locks", "elections"} - {"agreement"}
_ABSENCES: Final = ("cut off", "pause", "client crash", "crash")
OPERATIONS: Final = ("grow", "shrink", "replace", "move", "rolling restart")
_SCENES_PER_NAME: Final = 3  # the time that a history takes to check grows faster than its length
_NAMES_PER_PREFIX: Final = 4
_SHARE_WITH_KEYS: Final = 0.4  # of all runs


class Episode(NamedTuple):
    at: float  # in seconds
    what: Feature | Fault
    name: str  # of the scene's object
    client: int  # the first of those that take part
    size: int  # how many calls it makes, or for a fault, how many milliseconds it lasts
    seed: int

    def __str__(self) -> str:
        head, lasts = f"at {self.at:.3f} s: {self.what}", f"for {self.size / 1000:g} s"
        if self.what in OPERATIONS:
            return head
        if self.what in FAULTS:
            return f"{head} {lasts}, near c{self.client}"
        return f"{head} on {self.name}, of size {self.size}, from c{self.client}"


@frozen
class Script:
    seed: int
    plan: Plan  # for its replicas, sizes, delays and clocks
    clients: int
    uses: dict[str, tuple[Use, HandleName | None]]  # of each name
    episodes: tuple[Episode, ...]


def draw_script(seed: int) -> Script:
    """The scenes of keys are a second series, from a stream of their own, beside the first."""
    random, names = Random(f"swarm {seed}"), _Names()
    uses: list[Use] = _subset(random, get_args(ObjectUse), least=1)
    additions: list[Addition] = _subset(random, get_args(Addition))
    faults: list[Fault] = _subset(random, FAULTS)
    clients = random.choice((2, 3, 3, 3, 4, 4, 6) if random.random() < 0.96 else (12, 24, 48))
    scenes = random.choice((10, 16, 30))
    episodes = _series(random, scenes, names, clients, uses, additions, faults)
    plan = _draw_plan(random, is_cramped="full maps" in uses)
    random = Random(f"keys {seed}")
    if random.random() < _SHARE_WITH_KEYS:
        uses = [*random.sample(KEY_USES, random.randint(1, len(KEY_USES)))]
        additions = [each for each in get_args(Addition) if random.random() < 0.6]
        episodes += _series(random, scenes // 2, names, clients, uses, additions, faults)
        journal, expiring = random.choice((1, 3, 1024)), random.choice((1, 2, 128))
        plan = evolve(plan, sizes=evolve(plan.sizes, journal_keys=journal, expiring_keys=expiring))
    episodes = sorted(episode._replace(client=episode.client % clients) for episode in episodes)
    return Script(seed, plan, clients, names.uses, tuple(episodes))


def _series(
    random: Random,
    scenes: int,
    names: "_Names",
    clients: int,
    uses: list[Use],
    additions: list[Addition],
    faults: list[Fault],
) -> list[Episode]:
    # Each scene has a few faults at most, however many kinds are on.
    density = min(0.6, random.choice((0.7, 1.5, 3)) / max(len(faults), 1))
    durations = random.sample((50, 50, 500, 500, 3000, 3000, 12_000, 35_000), 2)
    episodes, at = list[Episode](), 0.0
    for _ in range(scenes):
        at += random.random() * random.choices((0.02, 0.3, 3, 20), (8, 8, 3, 0.5))[0]
        use, client = random.choice(uses), random.randrange(clients)
        name = names.draw(use, random)
        scene = Episode(at, use, name, client, random.choice((6, 20, 40)), _seed(random))
        suited: list[Addition] = [each for each in additions if _suits(each, use)]
        episodes.append(scene)
        episodes += [_near(scene, each, 6, random) for each in suited if random.random() < 0.4]
        striking: list[Fault] = [each for each in faults if random.random() < density]
        for fault in striking:
            episodes.append(_near(scene, fault, random.choice(durations), random))
            if fault in _ABSENCES and random.random() < 0.4:
                episodes += _around(episodes[-1], scene, suited, faults, random)
    return episodes


def prefix_of(name: str) -> str:
    return name.partition("/")[0] + "/"


def _subset(random: Random, items: tuple[T, ...], least: int = 0) -> list[T]:
    """Any subset can be drawn, but most are small."""
    count = random.choice((1, 2, 2, 3, 3, 4, random.randint(least, len(items))))
    return random.sample(items, count)


def _seed(random: Random) -> int:
    return random.getrandbits(32)


def _suits(addition: Addition, use: Use) -> bool:
    if addition == "change feeds":
        return use in ("maps", "ttl", *KEY_USES)
    if addition == "watches":
        return use in _DELETABLE and use != "locks"
    if addition == "retyping":
        return use in _DELETABLE and use in KINDS_OF
    return use in _DELETABLE or (addition, use) == ("prefix deletion", "listing")


def _near(scene: Episode, what: Feature | Fault, size: int, random: Random) -> Episode:
    """Mostly while the scene is under way. A fault in an idle cluster shows little."""
    is_long = scene.what in ("ttl", "locks", "elections", "expiring keys", "erased keys")
    weights = (1, 1, 2, 3, 3) if is_long else (4, 5, 3, 1, 0.5)
    delay = random.random() * random.choices((0.01, 0.05, 0.5, 4, 25), weights)[0]
    client = scene.client + random.choice((0, 0, 1, 2))
    return Episode(scene.at + delay, what, scene.name, client, size, _seed(random))


def _around(
    absence: Episode, scene: Episode, additions: list[Addition], faults: list[Fault], random: Random
) -> list[Episode]:
    """A process goes away, often in the middle of its work. Others go on with the name, and the
    operator with the members, before it comes back."""
    seconds, victim = absence.size / 1000, absence.client

    def episode(what: Feature | Fault, delay: float, client: int, size: int = 6) -> Episode:
        return Episode(max(0, absence.at + delay), what, scene.name, client, size, _seed(random))

    episodes = []
    # Not always, since the calls that it goes on with afterwards could hide what it missed.
    if scene.what in _DELETABLE and random.random() < 0.6:
        episodes.append(episode(scene.what, -0.005 - 0.02 * random.random(), victim, 20))
        episodes.append(episode(scene.what, 0.02 * random.random(), victim + 1))
    delay = 0.02
    in_order: list[Addition] = [each for each in get_args(Addition) if each in additions]
    for what in list[Addition | Fault]([*in_order, *faults]):
        if random.random() < 0.3:
            continue
        if what in ("watches", "change feeds"):
            episodes.append(episode(what, -0.05, victim))
        elif what in OPERATIONS:
            late = random.random() ** 0.5  # which leaves time for erasure
            episodes.append(episode(what, delay + (seconds - delay) * late, victim))
        elif what not in FAULTS:
            delay += 0.1 * seconds * random.random()
            episodes.append(episode(what, delay, victim + 1))
    return episodes


class _Names:
    """A scene often returns to a name that was used before, of which clients have old caches."""

    def __init__(self) -> None:
        self._scenes = Counter[str]()
        self.uses: dict[str, tuple[Use, HandleName | None]] = {}

    def draw(self, use: Use, random: Random) -> str:
        number, alike = len(self.uses), KEY_USES if use in KEY_USES else (use,)
        old = [name for name, (its, _) in self.uses.items() if its in alike and use in _DELETABLE]
        old = [name for name in old if self._scenes[name] < _SCENES_PER_NAME]
        if old and random.random() < 0.5:
            name = random.choice(old)
        else:
            kind = random.choice(KINDS_OF[use]) if use in KINDS_OF else None
            is_shared = use in _DELETABLE or use == "listing"
            prefix = f"p{number // _NAMES_PER_PREFIX}" if is_shared else "kept"
            name = f"{prefix}/{(kind or use).lower().replace(' ', '-')}-{number}"
            self.uses[name] = use, kind
        self._scenes[name] += 1
        return name


def _draw_plan(random: Random, *, is_cramped: bool) -> Plan:
    """The delays of a healthy network. Messages are lost only in an episode of a fault."""
    rates = FaultRates(
        tick=random.choice((0.001, 0.001, 0.002)),
        lag=random.choice((8, 20)),
        slow_traffic={which: random.choice((0, 0, 0, 0.1, 0.3)) for which in get_args(Traffic)},
        slow_links=random.choice((0, 0, 0.15)),
        link_life=random.choice((5, 30, 1000)),
        sync=random.choice((0.5, 0.5, 3)),
    )
    sizes = evolve(
        draw_sizes(random),
        narrow_rounds=random.choice((0, 2, 1000, 1000)),
        epoch_beats=random.choice((0, 0, 2, 10)),
        page_names=random.choice((2, 5, 400)),
    )
    return Plan(
        scenario="swarm",
        replicas=random.choice((1, 2, 3, 3, 3, 3, 3, 5)),
        objects=(),
        drift=random.choice((0, 0, 0.05)),
        reclaims=random.random() < 0.2,
        rates=rates,
        sizes=evolve(sizes, object_bytes=FULL_BYTES) if is_cramped else sizes,
        calm_after=900 / rates.tick,
        most_messages=2_000_000,
    )
