"""What one run is to do. Durations are in ticks, the longest that a prompt message takes."""

from collections.abc import Mapping
from typing import Literal, TypeAlias

from attrs import frozen

from rla.core.cluster.protocol.sizes import Sizes
from rla.verify.history import HandleName

Traffic: TypeAlias = Literal["write", "read", "response", "commit", "transfer", "gossip"]

Cue: TypeAlias = tuple[
    Literal["ended", "loaded", "snapshot", "accident", "proposed", "committed", "epoch"], int
]
"""A trigger: this many calls have ended, configurations have been proposed or committed,
or epochs have passed. A fault timed by the clock would mostly strike an idle cluster."""

START: Cue = ("ended", 0)


@frozen(kw_only=True)
class FaultRates:
    tick: float = 0.001  # in seconds; the longer, the more the timers interfere with the calls
    loss: float = 0.0
    duplication: float = 0.0
    lag: float = 20.0  # how long a slow message may take
    slow_traffic: Mapping[Traffic, float] = {}  # the chance that a message is slow
    slow_links: float = 0.0  # the share of links on which every message is slow
    link_life: float = 40.0  # how long a link stays slow or prompt
    detours: Mapping[tuple[str, str, Traffic], float] = {}  # extra delay, by route and traffic
    stragglers: float = 0.0  # the chance that a message takes a hundred times longer still
    sync: float = 0.5


@frozen(kw_only=True)
class ClientPlan:
    """A client, and the tasks that share it."""

    acts: tuple[tuple[Cue, int], ...]  # at each cue, how many calls each task makes
    tasks: int = 1
    writes: float = 0.5  # the share of calls that are updates
    deletes: float = 0.0  # the share of updates that delete the name, or a map's key
    pause: float = 0.0  # the longest wait before a call
    timeout: float | None = None
    cancels: float = 0.0
    watches: bool = False
    stale_after: float | None = None
    cold: bool = False  # whether the client restarts between acts


@frozen(kw_only=True)
class MembershipChange:
    cue: Cue = START
    add: tuple[str, ...] = ()
    remove: tuple[str, ...] = ()
    votes: Mapping[str, int] = {}
    abandoned: bool = False  # its client crashes during the transfer


@frozen
class Outage:
    what: Literal["replica crash", "power cut", "client crash", "partition", "stale client"]
    cue: Cue
    duration: float
    victim: str | None = None  # of a replica crash, if it is not left to chance


@frozen(kw_only=True)
class Plan:
    scenario: str
    replicas: int = 3
    spares: int = 0
    objects: tuple[tuple[str, HandleName], ...]  # clients race to create a repeated name
    callers: tuple[ClientPlan, ...] = ()
    holders: int = 0  # how many clients contend for a lock
    onlookers: int = 0  # how many clients keep asking how long a value has stood
    storm: int = 0  # how many clients update without pause, until a reader's query returns
    load: Literal["large reads", "new names"] | None = None  # lasts until all else has returned
    rolls_back: bool = False  # whether the first replica's disk goes back to a snapshot
    administrators: tuple[tuple[MembershipChange, ...], ...] = ()  # each makes its changes in turn
    switch_off: bool = False  # whether removed replicas stop as soon as `reconfigure` returns
    wipe: tuple[Cue, str] | None = None  # a replica loses its folder, before any membership change
    outages: tuple[Outage, ...] = ()
    drift: float = 0.0  # by what share each node's clock runs fast or slow
    reclaims: bool = False  # whether the run lasts until all tombstones are erased
    lateness: Mapping[tuple[str, str], float] = {}  # in seconds, by node and timer
    rates: FaultRates = FaultRates()
    sizes: Sizes = Sizes()
    fixed_sizes: Mapping[str, int] = {}  # that the scenario needs, whatever else is drawn
    calm_after: float = 1500.0  # faults stop by then
    most_messages: int = 40_000  # catches a livelock long before the limit on virtual time does


def address(number: int) -> str:
    """The address of a replica in memory. Replicas count from 1: founders first, then spares."""
    return f"r{number}:7400"
