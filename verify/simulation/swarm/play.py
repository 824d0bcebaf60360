"""One script, from its first episode to its verdict."""

from collections.abc import Awaitable, Callable
from functools import partial
from random import Random

from attrs import evolve

from rla.adt import Election
from rla.transports.memory import Task
from rla.verify.simulation.accidents import check_disqualifications
from rla.verify.simulation.reclaiming import await_reclaiming
from rla.verify.simulation.schedule import Result, run_world
from rla.verify.simulation.swarm import objects, scans
from rla.verify.simulation.swarm.faults import Mishaps
from rla.verify.simulation.swarm.key_scenes import KeyScenes
from rla.verify.simulation.swarm.leases import Leases
from rla.verify.simulation.swarm.script import FAULTS, KINDS_OF, Episode, Script, draw_script
from rla.verify.simulation.swarm.stage import FallibleClient, Swarm
from rla.verify.simulation.swarm.watching import Followers


def run_swarm(seed: int) -> Result:
    return run_script(draw_script(seed))


def run_script(script: Script) -> Result:
    swarm = Swarm(script)
    result = run_world(script.seed, swarm, _Performance(swarm).play())
    return evolve(result, overlaps=frozenset(swarm.overlaps))


class _Performance:
    def __init__(self, swarm: Swarm) -> None:
        objects.enrol_subjects(swarm, swarm.script)
        self._swarm, self._leases, self._keys = swarm, Leases(swarm), KeyScenes(swarm)
        self._followers = Followers(swarm, self._leases, self._keys.maps)
        self._work: list[Task[object]] = []
        self._used: dict[str, None] = {}  # the names of the scenes so far
        self._players: dict[str, Callable[[Episode, Random], Awaitable[None]]] = {
            **dict.fromkeys([*KINDS_OF, "retyping"], partial(objects.burst, swarm)),
            "crowds": partial(objects.crowd, swarm),
            "ttl": partial(objects.expiring, swarm),
            "keys": self._keys.burst,
            "expiring keys": self._keys.expiring,
            "erased keys": self._keys.erasing,
            "full maps": partial(objects.full_map, swarm),
            **dict.fromkeys(["deletion", "prefix deletion"], partial(objects.deletion, swarm)),
            **dict.fromkeys(["locks", "elections"], self._leases.contend),
            **dict.fromkeys(["watches", "change feeds"], self._followers.begin),
            "listing": partial(scans.listing, swarm),
            "backup": partial(scans.backup, swarm, self._leases, self._keys),
            **dict.fromkeys(FAULTS, Mishaps(swarm, self._look_around).strike),
        }

    async def play(self) -> None:
        swarm, faults = self._swarm, list[Task[object]]()
        for episode in swarm.script.episodes:
            await swarm.cluster.sleep(max(0, episode.at - swarm.cluster.now))
            # What follows an episode then depends little on the episodes before it.
            swarm.random.seed(episode.seed)
            task: Task[object]
            task = swarm.spawn(self._players[episode.what](episode, Random(episode.seed)))
            (faults if episode.what in FAULTS else self._work).append(task)
            self._used[episode.name] = None
        for task in faults:
            await task
        last = swarm.connect("last")
        await self._clear_claims(last)
        for task in self._work:
            await task
        await self._audit(last)

    def _look_around(self, random: Random) -> None:
        """Half the time, read the latest few names. A read also copies its object, and so could
        hide a loss if it always came."""
        swarm = self._swarm
        for name in list(self._used)[-6:] if random.random() < 0.5 else ():
            client, (use, _) = swarm.client(random.randrange(99)), swarm.script.uses[name]
            subjects = [each for each in swarm.timeline(name).subjects if each.readable]
            if use == "elections":
                leader = Election(client, name, int).leader
                read = self._leases.ask_who_leads(use, client, name, leader)
                self._work.append(swarm.spawn(read))
            elif name in self._keys.maps:
                self._work.append(swarm.spawn(self._keys.maps[name].list(use, client)))
            elif subjects:
                read = swarm.call(use, client, subjects[0], subjects[0].read(client))
                self._work.append(swarm.spawn(read))

    async def _clear_claims(self, client: FallibleClient) -> None:
        """A client that died while it created a name blocks other types, until a deletion."""
        swarm = self._swarm
        for timeline in list(swarm.timelines.values()) if swarm.tally["client crashes"] else ():
            if len(timeline.subjects) > 1:
                await objects.delete(swarm, client, timeline.name)

    async def _audit(self, client: FallibleClient) -> None:
        """With no faults left, nothing is lost, nothing has come back, and nothing is stuck."""
        swarm = self._swarm
        await self._read_all(client)
        await scans.list_names(swarm, client, "")
        locks = list(self._leases.tokens)
        await swarm.cluster.gather(
            *[self._leases.take_turn(client, n, 0, Random(0)) for n in locks]
        )
        await self._followers.audit(client)
        if swarm.plan.reclaims:
            await self._keys.await_expiry()
            await await_reclaiming(swarm)
            await self._read_all(client)
        await self._keys.write_all(client)
        await self._keys.update_overtaken(client)
        check_disqualifications(swarm)

    async def _read_all(self, client: FallibleClient) -> None:
        swarm = self._swarm
        subjects = [
            s for timeline in swarm.timelines.values() for s in timeline.subjects if s.readable
        ]
        await swarm.cluster.gather(
            *[swarm.call("listing", client, s, s.read(client)) for s in subjects]
        )
        await self._keys.list_all(client)
