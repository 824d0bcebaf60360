"""Crashes and partitions, and the moment when all faults stop."""

from typing import assert_never

from rla.transports.memory import Faults
from rla.verify.simulation.plan import Outage
from rla.verify.simulation.world import World


class Outages:
    def __init__(self, world: World) -> None:
        self._world = world
        self._tasks = [world.spawn(self._strike(outage)) for outage in world.plan.outages]
        world.network.scheduler.after(world.plan.calm_after * world.plan.rates.tick, self.stop)

    def stop(self) -> None:
        """End all faults: the network is prompt, and every replica that is still needed runs."""
        world = self._world
        for task in self._tasks:
            task.cancel()
        world.network_faults.calm()
        world.cluster.faults = Faults()
        world.cluster.heal()
        self._restart(list(world.replicas))
        world.network.lateness.clear()
        world.release("ended", "proposed", "committed", "epoch")

    async def _strike(self, outage: Outage) -> None:
        world, random = self._world, self._world.random
        await world.until(outage.cue)
        await world.sleep(random.choice((0, 2, 10)) * random.random())
        replicas, clients = list(world.replicas), list(world.clients)
        match outage.what:
            case "replica crash":
                await self._take_down([outage.victim or random.choice(replicas)], outage.duration)
            case "power cut":
                await self._take_down(replicas, outage.duration)
            case "client crash":
                world.tally["client crashes"] += 1
                world.restart_client(random.choice(clients))
            case "partition":
                world.tally["partitions"] += 1
                nodes = replicas + clients
                await self._cut_off(random.sample(nodes, len(nodes) // 2), 10 + outage.duration)
            case "stale client":
                world.tally["clients cut off"] += 1
                await self._cut_off([random.choice(clients)], 100 + outage.duration)
            case _:
                assert_never(outage.what)

    async def _take_down(self, addresses: list[str], ticks: float) -> None:
        for address in addresses:
            self._world.stop_replica(address)
        await self._world.sleep(ticks)
        self._restart(addresses)

    def _restart(self, addresses: list[str]) -> None:
        for address in addresses:
            self._world.start_again(address)

    async def _cut_off(self, nodes: list[str], ticks: float) -> None:
        side = frozenset(nodes)
        self._world.network.sides.append(side)
        await self._world.sleep(ticks)
        self._world.network.sides.remove(side)
