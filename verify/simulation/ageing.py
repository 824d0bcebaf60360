"""The check that no reading overstates how long its value has stood. Leases rest on that.

An overstated age seldom lets a second client take a lock, since a takeover has to fall within one
round. This compares the age of every reading with the time at which its value was written.
"""

from collections.abc import Coroutine
from typing import Final

from rla.adt.consensus.settling import settle
from rla.adt.remote import Remote
from rla.core.cluster.consensus.types import register_type
from rla.core.lattices.ballots import Ballots
from rla.verify.simulation.failure import Broken
from rla.verify.simulation.load import PREFIX
from rla.verify.simulation.world import World

_NAME: Final = PREFIX + "aged"
_WRITES: Final = 4
_STANDS_TICKS: Final = 60  # each value, at least. A replica counts in tenths of a second
_ROUNDING: Final = 1e-9


def onlookers(world: World) -> list[Coroutine[object, object, None]]:
    if not world.plan.onlookers:
        return []
    ageing = _Ageing(world)
    return [ageing.write(), *(ageing.look(f"o{n + 1}") for n in range(world.plan.onlookers))]


class _Ageing:
    def __init__(self, world: World) -> None:
        self._world = world
        self._written: dict[bytes | None, float] = {None: 0.0}  # when each value's write began
        self._is_over = False

    def _connect(self, name: str) -> Remote:
        return Remote(self._world.connect(name), _NAME, register_type("Aged"))

    async def write(self) -> None:
        world, remote = self._world, self._connect("writer")
        for number in range(_WRITES):
            await self._replace(remote, bytes([number]))
            await world.sleep(_STANDS_TICKS * (1 + world.random.random()))
        self._is_over = True

    async def _replace(self, remote: Remote, value: bytes) -> None:
        self._written[value] = self._world.cluster.now
        with self._world.awaiting("writer", "a write"):
            await settle(remote, lambda _: value)

    async def look(self, name: str) -> None:
        world, remote = self._world, self._connect(name)
        while not self._is_over:
            with world.awaiting(name, "a reading"):
                reading = (await settle(remote)).reading
            stood = world.cluster.now - self._written[Ballots.of(reading.state).accepted.value]
            if reading.age > stood + _ROUNDING:
                told = f"{name} was told that a value had stood for {reading.age:.3f} s"
                raise Broken("age", f"{told}, but it was written {stood:.3f} s ago")
            world.tally["ages checked"] += reading.age > 0
