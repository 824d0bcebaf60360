"""One seed, from its plan to its verdict."""

from collections import Counter
from collections.abc import Awaitable
from pathlib import PurePath
from traceback import extract_tb
from typing import Final

from attrs import frozen

from rla.transports.memory.scheduler import result_of
from rla.verify.history import check
from rla.verify.simulation.accidents import befall, check_disqualifications
from rla.verify.simulation.administration import administer
from rla.verify.simulation.coverage import Tally, counting_paths
from rla.verify.simulation.failure import Broken, Failure
from rla.verify.simulation.load import endless
from rla.verify.simulation.outages import Outages
from rla.verify.simulation.plan import Plan
from rla.verify.simulation.scenarios import draw_plan
from rla.verify.simulation.trace import Trace
from rla.verify.simulation.workload import Workload
from rla.verify.simulation.world import World

_GRACE: Final = 60.0  # virtual seconds for everything to end, once faults have stopped


@frozen
class Result:
    seed: int
    scenario: str
    failure: Failure | None
    tally: Tally
    fingerprint: int
    overlaps: frozenset[tuple[str, str]] = frozenset()  # each feature and fault that met


def run_seed(seed: int, trace: Trace | None = None) -> Result:
    return run_plan(seed, draw_plan(seed), trace)


def run_plan(seed: int, plan: Plan, trace: Trace | None = None) -> Result:
    world = World(seed, plan, Counter(), trace)
    return run_world(seed, world, _play(world))


def run_world(seed: int, world: World, main: Awaitable[None]) -> Result:
    """Run `main` to its end or to the first failure, and then check the history."""
    tally = world.tally
    with counting_paths(tally):
        try:
            _drive(world, main)
            failure = None
        except Broken as broken:
            failure = broken.failure
        except Exception as error:
            failure = Failure("exception", _explain(error))
        finally:
            world.close()
    committed = world.configurations.committed[1:]
    tally["configurations committed"] = len(committed)
    tally["with weighted votes"] = sum(any(m.votes > 1 for m in r.listing()) for r in committed)
    views = world.configurations.views
    tally["views with concurrent changes"] = sum(len(view.pending) > 1 for view in views)
    return Result(seed, world.plan.scenario, _judge(world) or failure, tally, world.fingerprint)


async def _play(world: World) -> None:
    outages, workload = Outages(world), Workload(world)
    parts = [world.spawn(part) for part in (workload.run(), administer(world), befall(world))]
    load = [world.spawn(task) for task in endless(world)]
    for part in parts:
        await part
    for task in load:
        task.cancel()
    outages.stop()
    await workload.audit()
    check_disqualifications(world)


def _drive(world: World, main: Awaitable[None]) -> None:
    scheduler, task = world.network.scheduler, world.spawn(main)
    deadline = world.plan.calm_after * world.plan.rates.tick + _GRACE
    while not (task.done or scheduler.failed):
        if scheduler.now > deadline:
            stuck = f"still waiting for {world.unfinished()}"
            raise Broken("liveness", f"{_GRACE:g} s after the last fault, {stuck}")
        scheduler.step()
    for culprit in scheduler.failed:
        result_of(culprit)


def _judge(world: World) -> Failure | None:
    for objection in check(world.recorder.history()):
        if objection.verdict == "violated":
            return Failure("history", str(objection))
        world.tally["undecided"] += 1
    return None


def _explain(error: Exception) -> str:
    """Describe an error without absolute paths, so that the text is the same on every machine."""
    frames = extract_tb(error.__traceback__)[-6:]
    lines = [f"at {PurePath(f.filename).name}:{f.lineno} in {f.name}" for f in reversed(frames)]
    return "\n    ".join([f"{type(error).__name__}: {error}", *lines])
