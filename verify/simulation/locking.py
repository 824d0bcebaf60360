"""Clients that contend for a lock, and the check that no two believe at once that they hold it."""

from collections.abc import Coroutine
from contextlib import suppress
from typing import Final

from rla.adt import Held, Lock
from rla.core import LeaseLost, Unavailable
from rla.transports.memory.nodes import MemoryClient
from rla.verify.simulation.failure import Broken
from rla.verify.simulation.load import PREFIX
from rla.verify.simulation.world import World

NAME: Final = PREFIX + "lock"
TTL_TICKS: Final = 300
_TURNS: Final = 2


def contenders(world: World) -> list[Coroutine[object, object, None]]:
    locking = _Locking(world)
    return [locking.contend(f"h{number + 1}") for number in range(world.plan.holders)]


class _Locking:
    def __init__(self, world: World) -> None:
        self._world = world
        # who hold it, and have not been told otherwise
        self._believers: dict[str, MemoryClient] = {}
        self._token = 0
        self._ttl = TTL_TICKS * world.plan.rates.tick

    async def contend(self, name: str) -> None:
        world, random = self._world, self._world.random
        world.connect(name)
        for _ in range(_TURNS):
            await world.sleep(random.choice((0, 5, TTL_TICKS)) * random.random())
            client = world.clients[name]
            turn = world.spawn(self._take_turn(client))
            if random.random() < 0.15:
                await world.sleep(10 * random.random())
                turn.cancel()
            with suppress(Unavailable):
                await turn
            world.advance("ended")
        with world.awaiting(name, "the lock, once all others have left"):
            while not await self._take_turn(world.clients[name], patient=True):
                pass

    async def _take_turn(self, client: MemoryClient, *, patient: bool = False) -> bool:
        world, lock = self._world, Lock(client, NAME, self._ttl)
        timeout = None if patient else world.random.choice((None, None, 0, self._ttl))
        with suppress(Unavailable, LeaseLost), world.awaiting(client.name, "the lock"):
            if held := await lock.acquire(timeout):
                try:
                    await self._hold(client, held, patient=patient)
                finally:
                    self._believers.pop(client.name, None)
                    await lock.release()
                return True
        return False

    async def _hold(self, client: MemoryClient, held: Held, *, patient: bool) -> None:
        world, random = self._world, self._world.random
        if others := [name for name, other in self._believers.items() if other.up]:
            raise Broken("exclusion", f"{client.name} took the lock while {others[0]} held it")
        if held.token <= self._token:
            raise Broken("exclusion", f"token {held.token} came after token {self._token}")
        self._token, self._believers[client.name] = held.token, client
        world.tally["locks taken"] += 1
        watcher = world.spawn(self._await_loss(client.name, held))
        fate = "leaves" if patient else random.choice(("leaves", "stays", "dies", "is cut off"))
        try:
            if fate == "dies":
                world.restart_client(client.name)
            elif fate == "is cut off":
                await self._cut_off(client.name)
            else:
                await world.sleep(random.random() * (1.2 * TTL_TICKS if fate == "stays" else 5))
        finally:
            watcher.cancel()

    async def _cut_off(self, name: str) -> None:
        sides = self._world.network.sides
        sides.append(side := frozenset([name]))
        try:
            await self._world.sleep(1.5 * TTL_TICKS)
        finally:
            sides[:] = [other for other in sides if other is not side]

    async def _await_loss(self, name: str, held: Held) -> None:
        await held.wait_lost()
        self._world.tally["leases lost"] += 1
        self._believers.pop(name, None)
