"""What happens to machines: a disk goes back to a snapshot, or replicas get new addresses."""

from typing import assert_never

from rla.core.cluster.admin import moves
from rla.core.cluster.replica.machine import disqualification_of, sightings_of
from rla.verify.simulation.failure import Broken
from rla.verify.simulation.plan import address
from rla.verify.simulation.world import World


async def befall(world: World) -> None:
    match world.plan.accident:
        case None:
            pass
        case "rollback":
            await _roll_back(world)
        case "move":
            await _move(world)
        case _:
            assert_never(world.plan.accident)
    world.advance("accident")


def check_disqualifications(world: World) -> None:
    """No crash, restart or late message may get a replica disqualified. A rollback must."""
    for at, replica in world.replicas.items():
        reason = disqualification_of(replica.state)
        if bool(reason) != (world.plan.accident == "rollback" and at == address(1)):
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


async def _move(world: World) -> None:
    """Some or all members restart elsewhere. Clients that could not follow are restarted."""
    await world.until(("ended", world.random.randint(1, 4)))
    movers = world.random.sample(world.founders, world.random.randint(1, len(world.founders)))
    new = [world.cluster.move(old) for old in movers]
    world.switched_off.update(movers)
    world.configurations.allow(new, ())
    world.founders = (*new, *(old for old in world.founders if old not in movers))
    with world.awaiting("mover", f"move({new})"):
        await moves.move(world.connect("mover"), new)
    world.tally["members moved"] += len(new)
    for name in list(world.clients) if len(new) == len(world.founders) else ():
        world.restart_client(name)
