"""The checks that entries expire, and that every tombstone is erased in the end."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Final, cast

from rla.core.cluster.protocol.epochs import DELETED
from rla.core.cluster.replica.machine import objects_of
from rla.core.cluster.replica.store.entry import StoredEntry
from rla.verify.simulation.world import World

_EXPIRY_SECONDS: Final = 3.0  # that an entry may outlast its ttl
_SPREAD_SECONDS: Final = 4.0  # for anti-entropy to take a state to a quorum


class Expiring:
    """Tells the history between which instants each entry with a ttl has to go."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._acknowledged: list[tuple[str, int, int, float]] = []

    async def set(
        self, name: str, argument: object, ttl: float, perform: Callable[[], Awaitable[object]]
    ) -> None:
        key, value, _ = cast("tuple[int, int, None]", argument)
        self._world.network.scheduler.after(ttl, partial(self._may_go, name, key, value))
        await perform()
        self._acknowledged.append((name, key, value, ttl))

    def _may_go(self, name: str, key: int, value: int) -> None:
        recorder = self._world.recorder
        recorder.note_expiry(name, key, value, earliest=recorder.now())

    async def await_all(self) -> None:
        """Call it once all faults have stopped, since timers are lost when all replicas restart."""
        recorder, entries = self._world.recorder, list(self._acknowledged)
        if entries:
            await self._world.cluster.sleep(max(ttl for *_, ttl in entries) + _EXPIRY_SECONDS)
        for name, key, value, _ in entries:
            recorder.note_expiry(name, key, value, latest=recorder.now())


async def await_reclaiming(world: World) -> None:
    """Wait until no member has a tombstone, and whatever was delayed has arrived and spread."""
    arrival = world.last_arrival
    with world.awaiting("replicas", "tombstones to be erased"):
        while world.cluster.now < arrival or any(map(_has_tombstone, _entries(world))):
            await world.cluster.sleep(1)
    await world.cluster.sleep(_SPREAD_SECONDS)


def _entries(world: World) -> list[StoredEntry]:
    members = [world.replicas[each.address] for each in world.members()]
    return [entry for member in members for entry in objects_of(member.state).entries.values()]


def _has_tombstone(entry: StoredEntry) -> bool:
    return entry.type == DELETED or bool(entry.type.lattice.tombstones(entry.state))
