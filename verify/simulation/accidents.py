"""A disk that goes back to a snapshot, and the check that only that disqualifies a replica."""

from rla.core.cluster.replica.machine import disqualification_of, sightings_of
from rla.verify.simulation.failure import Broken
from rla.verify.simulation.plan import address
from rla.verify.simulation.world import World


async def befall(world: World) -> None:
    if world.plan.rolls_back:
        await _roll_back(world)
    world.advance("accident")


def check_disqualifications(world: World) -> None:
    """No crash, restart or late message may get a replica disqualified. A rollback must."""
    for at, replica in world.replicas.items():
        reason = disqualification_of(replica.state)
        if bool(reason) != (world.plan.rolls_back and at == address(1)):
            raise Broken("disqualification", f"{at}: {reason or 'its rollback went unnoticed'}")


async def _roll_back(world: World) -> None:
    """r1 forgets writes that only it and r2 have, once r2 has seen that it had them."""
    cluster, (first, witness, lagging) = world.cluster, world.founders
    await world.until(("ended", 1))
    replica, snapshot = world.replicas[first], list(world.replicas[first].disk)
    cluster.crash(lagging)
    if world.random.random() < 0.5:  # as for a copy made while it was stopped
        cluster.restart(first)
    world.advance("snapshot")
    await world.until(("ended", 3))
    version = world.replicas[first].disk[-1].version
    while not any(
        id == replica.id and mark.version >= version
        for id, mark in sightings_of(world.replicas[witness].state)
    ):
        await cluster.sleep(0.25)
    cluster.crash(first)
    world.replicas[first].disk[:] = snapshot
    world.tally["replicas rolled back"] += 1
    for each in (first, lagging):
        cluster.restart(each)
