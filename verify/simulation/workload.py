"""The clients' calls, and the final audit of the objects."""

from collections.abc import Set
from contextlib import suppress
from functools import partial
from typing import Final

from rla.adt import GrowSet
from rla.core import LimitExceeded, TypeMismatch, Unavailable
from rla.transports.memory.nodes import MemoryClient
from rla.verify.simulation.ageing import onlookers
from rla.verify.simulation.failure import Broken
from rla.verify.simulation.load import PREFIX
from rla.verify.simulation.locking import contenders
from rla.verify.simulation.plan import ClientPlan
from rla.verify.simulation.reclaiming import Expiring, await_reclaiming
from rla.verify.simulation.subjects import Action, Subject, plain
from rla.verify.simulation.world import World

_NO_RESULT: Final = object()
_STORM_ROUNDS: Final = 20  # far more than one for each concurrent proposal, the paper's bound


class Workload:
    def __init__(self, world: World) -> None:
        self._world = world
        for number, caller in enumerate(world.plan.callers, 1):
            world.connect(f"c{number}", caller.timeout)
        names = [name for name, _ in world.plan.objects]
        self._subjects = [
            Subject(name, kind, world.random, world.plan.rates.tick, raced=names.count(name) > 1)
            for name, kind in world.plan.objects
        ]
        self._expiring = Expiring(world)
        self._is_cramped = "object_bytes" in world.plan.fixed_sizes
        self._watched: dict[str, tuple[Subject, object]] = {}  # by client, with its latest value

    async def run(self) -> None:
        world, tasks = self._world, []
        for number, caller in enumerate(world.plan.callers, 1):
            tasks.append(world.spawn(self._play(f"c{number}", caller)))
        tasks += [world.spawn(task) for task in (*contenders(world), *onlookers(world))]
        if world.plan.storm:
            await self._storm(self._subjects[0])
        for task in tasks:
            await task

    async def audit(self) -> None:
        """With no faults left, read everything from a new client. The history check then finds
        any acknowledged update that is missing."""
        world = self._world
        client = world.connect("last")
        await self._read_all(client)
        if world.plan.reclaims:
            await self._expiring.await_all()
            await await_reclaiming(world)
            await self._read_all(client)
        self._check_types()
        if len(self._subjects) > 1:
            await self._check_names(client)
        for name, (subject, _) in list(self._watched.items()):
            await self._await_watcher(name, subject, client)
        for number, caller in enumerate(world.plan.callers, 1):
            if caller.timeout:  # timeouts would hide a client that is stuck for good
                await self._await_service(world.clients[f"c{number}"])
        await self._check_claims(client)

    async def _read_all(self, client: MemoryClient) -> None:
        readable = [subject for subject in self._subjects if subject.readable]
        for task in [self._world.spawn(self._call(client, s, s.read(client))) for s in readable]:
            await task

    async def _play(self, name: str, caller: ClientPlan) -> None:
        world = self._world
        watchable = [
            subject for subject in self._subjects if subject.readable and not subject.raced
        ]
        if caller.watches and watchable:
            world.spawn(self._watch(name, world.random.choice(watchable), caller.stale_after))
        for act, (cue, calls) in enumerate(caller.acts):
            await world.until(cue)
            if caller.cold and act:
                world.tally["cold starts"] += 1
                world.restart_client(name)
            for task in [world.spawn(self._work(name, caller, calls)) for _ in range(caller.tasks)]:
                await task

    async def _work(self, name: str, caller: ClientPlan, calls: int) -> None:
        world, random = self._world, self._world.random
        for _ in range(calls):
            if caller.pause:
                await world.sleep(caller.pause * random.random())
            client, subject = world.clients[name], random.choice(self._subjects)
            updates = not subject.readable or random.random() < caller.writes
            deletable = updates and subject.readable and not subject.raced
            if deletable and caller.deletes and random.random() < caller.deletes:
                action = subject.deletion(client)
            else:
                action = subject.update(client) if updates else subject.query(client)
            if random.random() < caller.cancels:
                task = world.spawn(self._call(client, subject, action))
                await world.sleep(5 * random.random())
                world.tally["calls cancelled"] += not task.done
                task.cancel()
            else:
                await self._call(client, subject, action)
            world.advance("ended")

    async def _call(self, client: MemoryClient, subject: Subject, action: Action) -> object:
        world, (operation, argument, perform, updates, ttl) = self._world, action
        if ttl:
            perform = partial(self._expiring.set, subject.key, argument, ttl, perform)
        subject.attempted |= updates
        what = f"{subject.name}.{operation}({'' if argument is None else argument})"
        with world.awaiting(client.name, what.replace("((", "(").replace("))", ")")) as shown:
            shown.append("?")
            try:
                result = await world.recorder.record(
                    client.name, subject.key, subject.kind, operation, argument, perform, plain
                )
            except LimitExceeded:
                if not (updates and self._is_cramped):
                    raise
                world.tally["updates refused for their size"] += 1
                shown[0] = "too large"
                return _NO_RESULT
            except Unavailable as error:
                is_outlived = "was not sent again" in str(error)
                world.tally["updates that outlived their epoch"] += is_outlived
                is_outlived |= "could find out" in str(error) and (
                    subject.deleted or world.plan.reclaims
                )
                is_expected = self._is_cramped or is_outlived or "may be stale" in str(error)
                if not (world.may_give_up(client) or is_expected):
                    raise
                world.tally["watches found stale"] += "may be stale" in str(error)
                world.tally["calls of unknown outcome"] += client.up
                return _NO_RESULT
            except TypeMismatch:
                if not subject.raced:
                    raise
                world.tally["calls refused for their type"] += 1
                subject.refused, shown[0] = True, "wrong type"
                return _NO_RESULT
            shown[:] = [] if updates and result is None else [_show(result)]
        world.tally["calls returned"] += 1
        subject.note(action, result)
        subject.acknowledged |= updates and not operation.startswith("delete")
        return result

    async def _watch(self, name: str, subject: Subject, ticks: float | None) -> None:
        world = self._world
        self._watched[name] = subject, _NO_RESULT
        while True:
            client = world.clients[name]
            action = subject.watch(client, ticks and ticks * world.plan.rates.tick)
            while client.up:
                if (value := await self._call(client, subject, action)) is not _NO_RESULT:
                    world.tally["values watched"] += 1
                    self._watched[name] = subject, value

    async def _storm(self, subject: Subject) -> None:
        world = self._world

        async def update_for_ever(client: MemoryClient) -> None:
            while True:
                await self._call(client, subject, subject.update(client))
                world.advance("ended")

        async def lose_patience() -> None:
            await world.sleep(_STORM_ROUNDS * max(world.plan.rates.detours.values()))
            raise Broken("starvation", f"a query is not done after {_STORM_ROUNDS} rounds' time")

        reader = world.connect("reader")
        writers = [world.connect(f"c{number + 1}") for number in range(world.plan.storm)]
        tasks = [world.spawn(update_for_ever(client)) for client in writers]
        await world.until(("ended", 1))
        tasks.append(world.spawn(lose_patience()))
        await self._call(reader, subject, subject.query(reader))
        world.tally["queries finished in a storm of updates"] += 1
        for task in tasks:
            task.cancel()

    def _check_types(self) -> None:
        rivals = [subject for subject in self._subjects if subject.raced]
        winners = [subject for subject in rivals if subject.acknowledged]
        if len(winners) > 1:
            raise Broken("types", f"both {winners[0].key} and {winners[1].key} were acknowledged")
        if winners and winners[0].refused:
            raise Broken("types", f"{winners[0].key} was both acknowledged and refused")
        if rivals and all(subject.refused for subject in rivals):
            raise Broken("types", f"{rivals[0].name} was refused under every type it was given")

    async def _check_claims(self, client: MemoryClient) -> None:
        """Unless a client has died, any name is either an object or free for another type."""
        world = self._world
        if world.tally["client crashes"] or world.tally["cold starts"] or world.plan.rolls_back:
            return
        unwatched = {s.name for s in self._subjects if s.attempted}
        unwatched -= {subject.name for subject, _ in self._watched.values()}
        for name in sorted(unwatched - {s.name for s in self._subjects if s.acknowledged}):
            with world.awaiting(client.name, f"a claim on {name} to go"), suppress(TypeMismatch):
                await GrowSet(client, name, bytes).add(b"")
                world.tally["abandoned names taken by another type"] += 1

    async def _check_names(self, client: MemoryClient) -> None:
        with self._world.awaiting(client.name, "names()"):
            listed = {name for name in await client.names() if not name.startswith(PREFIX)}
        if missing := {s.name for s in self._subjects if s.acknowledged and not s.deleted} - listed:
            raise Broken("names", f"{min(missing)!r} was written, and is not listed")
        if invented := listed - {s.name for s in self._subjects if s.attempted}:
            raise Broken("names", f"{min(invented)!r} is listed, and was never written")

    async def _await_watcher(self, name: str, subject: Subject, client: MemoryClient) -> None:
        """Wait until a watcher has the final state, which a timed-out update may yet change."""
        pause = 0.01
        with self._world.awaiting("watchers", f"{name} to see the final state of {subject.name}"):
            while await self._call(client, subject, subject.read(client)) != self._watched[name][1]:
                await self._world.cluster.sleep(pause)
                pause = min(4 * pause, 1)

    async def _await_service(self, client: MemoryClient) -> None:
        with self._world.awaiting(client.name, "members()"):
            while True:
                try:
                    await client.members()
                    return
                except Unavailable:
                    self._world.tally["calls of unknown outcome"] += 1


def _show(result: object) -> str:
    if isinstance(result, Set):
        return "{" + ", ".join(map(str, sorted(result))) + "}"
    return str(result)
