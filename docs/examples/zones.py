"""A lattice and a quorum system of your own, on the paper's `propose`.

Sensors agree on the range of the readings that they have seen. One whole zone is down, and the
only replica of another is replaced meanwhile. The same function runs in memory and over TCP.
"""

import socket
import tempfile
from collections.abc import Awaitable, Callable, Set
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import trio

from rla.core import Proposer, check_configurations, check_lattice
from rla.transports.memory import Faults, Group
from rla.transports.trio import node

Range = tuple[int, ...]  # (lowest, highest), or () before the first reading


class Ranges:
    @property
    def bottom(self) -> Range:
        return ()

    def join(self, a: Range, b: Range, /) -> Range:
        return (min(a + b), max(a + b)) if a or b else ()


@dataclass(frozen=True)
class Zones:
    """A quorum has a majority within each of a majority of the zones. "east-1" is in "east"."""

    added: frozenset[str]
    removed: frozenset[str] = frozenset()

    @property
    def members(self) -> frozenset[str]:
        return self.added - self.removed

    def is_quorum(self, replicas: Set[str], /) -> bool:
        leads: dict[str, int] = {}
        for name in self.members:
            zone = name.partition("-")[0]
            leads[zone] = leads.get(zone, 0) + (1 if name in replicas else -1)
        return 2 * sum(lead > 0 for lead in leads.values()) > len(leads)

    def join(self, other: "Zones", /) -> "Zones":
        return Zones(self.added | other.added, self.removed | other.removed)


FIRST = Zones(frozenset({"east-1", "north-1", "west-1"}))
NEXT = Zones(FIRST.added | {"east-2", "east-3", "east-4"}, frozenset({"east-1"}))
DOWN = "west-1"

check_lattice(Ranges(), [(), (1, 1), (0, 5), (3, 9)])
check_configurations([FIRST, NEXT, Zones(FIRST.added | {"west-2"})])

Sensor = Proposer[Range, Zones]


async def story(ann: Sensor, bob: Sensor, switch_off: Callable[[str], Awaitable[None]]) -> str:
    await switch_off(DOWN)
    await ann.propose((17, 17))
    await bob.propose((3, 3))
    await ann.propose((), NEXT)
    await switch_off("east-1")
    learnt = await bob.propose((42, 42))  # nobody told bob of the change
    low, high = learnt.object
    return f"seen {low} to {high}, on {' '.join(sorted(learnt.configuration.members))}"


def in_memory() -> str:
    group = Group(Ranges(), FIRST, seed=1, faults=Faults(loss=0.1, duplication=0.1))

    async def switch_off(name: str) -> None:
        group.crash(name)

    return group.run(story(group.node("ann"), group.node("bob"), switch_off))


def free_addresses(names: Set[str]) -> dict[str, str]:
    with ExitStack() as stack:
        held = {name: stack.enter_context(socket.create_server(("127.0.0.1", 0))) for name in names}
        return {name: f"127.0.0.1:{each.getsockname()[1]}" for name, each in held.items()}


async def over_tcp(folder: Path) -> str:
    addresses = free_addresses(NEXT.added)
    stop = {name: trio.Event() for name in addresses}
    stopped = {name: trio.Event() for name in addresses}

    async def replica(name: str) -> None:
        """In production, each is a program on a machine of its own."""
        async with node(
            name, Ranges(), FIRST, addresses=addresses, states=Range, data=folder / name
        ):
            await stop[name].wait()
        stopped[name].set()

    async def switch_off(name: str) -> None:
        stop[name].set()
        await stopped[name].wait()

    async with (
        trio.open_nursery() as nursery,
        node("ann", Ranges(), FIRST, addresses=addresses, states=Range) as ann,
        node("bob", Ranges(), FIRST, addresses=addresses, states=Range) as bob,
    ):
        for name in addresses:
            nursery.start_soon(replica, name)
        outcome = await story(ann, bob, switch_off)
        for event in stop.values():
            event.set()
    return outcome


print("in memory:", in_memory())
with tempfile.TemporaryDirectory() as scratch:
    print("over TCP:", trio.run(over_tcp, Path(scratch)))
