"""Load that never stops. Every other call has to return beside it."""

from collections.abc import Coroutine
from itertools import count
from typing import Final, assert_never

from rla.adt import Register
from rla.core.cluster.admin import catalogue
from rla.verify.simulation.world import World

PREFIX: Final = "load/"
_WRITERS: Final = 4


def endless(world: World) -> list[Coroutine[object, object, None]]:
    """The tasks of the plan's load. Its names sort after the objects under test."""
    match world.plan.load:
        case None:
            return []
        case "large reads":  # on the client of the calls under test, with which they share batches
            return [_read_for_ever(world, f"{PREFIX}{n // 2}") for n in range(6)]
        case "new names":
            world.connect("load")
            numbers = count()
            return [*(_create(world, numbers) for _ in range(_WRITERS)), _back_up(world)]
        case _:
            assert_never(world.plan.load)


async def _read_for_ever(world: World, name: str) -> None:
    register = Register(world.clients["c1"], name, bytes)
    await register.write(bytes(world.plan.sizes.response_bytes))
    while True:
        await register.read()
        world.advance("loaded")


async def _create(world: World, numbers: "count[int]") -> None:
    while True:
        await Register(world.clients["load"], f"{PREFIX}{next(numbers):09}", int).write(0)
        world.advance("loaded")


async def _back_up(world: World) -> None:
    while True:
        await catalogue.scan(world.clients["load"], "", lambda record: None, contents=True)
        world.tally["scans finished while names were added"] += 1
