"""Locks and elections. That no two holders are sure at once is an invariant: see invariants.py."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from random import Random
from typing import Final, cast

from rla.adt import Election, Held, Lock
from rla.core import LeaseLost
from rla.verify.simulation.failure import Broken
from rla.verify.simulation.swarm.script import Episode, Feature
from rla.verify.simulation.swarm.stage import FAILED, FallibleClient, Swarm
from rla.verify.simulation.swarm.timeline import Interval

_ROOMY_TTL: Final = 2.0  # a shorter lease may be lost to contention alone
_CROWDED_SHARE: Final = 0.15  # of episodes
_DELAYS_APART: Final = 16  # of the slowest messages: waiters so far apart are served in order


class Leases:
    def __init__(self, swarm: Swarm) -> None:
        self._swarm, random = swarm, Random(f"leases {swarm.script.seed}")
        self._sharing = random.choice((0, 0.5, 1))
        self._holds = random.choice(((6, 3, 0.5), (6, 3, 0.5), (2, 2, 1)))  # short, medium, long
        self.tokens: dict[str, int] = {}  # the greatest that each lock has given
        self._shared: dict[tuple[FallibleClient, str], Lock] = {}
        self._campaigns = self._waiters = 0
        self._elected: dict[str, set[int]] = {}  # the campaigns that have won each election
        self._deposed: dict[str, set[int]] = {}  # those of them that a read has found gone

    async def contend(self, episode: Episode, random: Random) -> None:
        swarm, tasks = self._swarm, min(episode.size, random.choice((1, 2, 3, 5)))
        clients, turns = random.choice((1, 2, 3)), 1 + episode.size // (4 * tasks)
        work = [
            self._take_turns(episode, episode.client + n % clients, turns, Random(random.random()))
            for n in range(tasks)
        ]
        if (crowding := Random(f"line {episode.seed}")).random() < _CROWDED_SHARE:
            work.append(self._line_up(episode.name, crowding))
        if episode.what == "elections":
            work.append(self._look_on(episode, random))
        await swarm.cluster.gather(*work)

    async def _line_up(self, name: str, random: Random) -> None:
        """New clients come one after another while the lock is held, and some die as they wait."""
        swarm, rates = self._swarm, self._swarm.plan.rates
        gap, count = _DELAYS_APART * rates.lag * rates.tick, random.choice((3, 8, 25))
        waiting: dict[int, float] = {}  # since when, for those that are alive and well

        def serve(number: int) -> None:
            if (since := waiting.pop(number, None)) is None:
                return
            swarm.tally["waiters served in order"] += swarm.is_healthy_since(since)
            if passed := [
                n for n, at in waiting.items() if n < number and swarm.is_healthy_since(at)
            ]:
                raise Broken("order", f"waiter {number} for {name} was served before {passed}")

        async def wait(number: int) -> None:
            await swarm.cluster.sleep(gap * number)
            self._waiters += 1
            client, waiting[number] = swarm.connect(f"w{self._waiters}"), swarm.cluster.now
            seconds = 0 if number else gap * count
            turn = swarm.spawn(
                self.take_turn(client, name, seconds, random, partial(serve, number))
            )
            if number and random.random() < 0.2:
                await swarm.cluster.sleep(gap * (count - number) * random.random())
                swarm.tally["waiters that died"] += waiting.pop(number, None) is not None
                with client.paused():  # at first, no connection is seen to close
                    await swarm.cluster.sleep(random.choice((0, 5)))
                    client.crash()
                turn.cancel()
            else:
                await turn
                waiting.pop(number, None)
                await swarm.cluster.sleep(0.5)  # for what it has left to tell the replicas
                client.crash()

        await swarm.cluster.gather(*map(wait, range(count)))

    def ttl_of(self, name: str) -> float:
        return Random(f"{self._swarm.script.seed} {name}").choice((0.5, _ROOMY_TTL, 6))

    async def _take_turns(self, episode: Episode, number: int, turns: int, random: Random) -> None:
        swarm, name, ttl = self._swarm, episode.name, self.ttl_of(episode.name)
        for _ in range(turns):
            await swarm.cluster.sleep(random.choice((0, 0.01, 0.3)) * random.random())
            seconds = random.random() * random.choices((0.005, 0.1, 2 * ttl), self._holds)[0]
            turn = swarm.spawn(self.take_turn(swarm.client(number), name, seconds, random))
            if random.random() < 0.05:
                await swarm.sleep(10 * random.random())
                turn.cancel()
            else:
                await turn

    async def take_turn(
        self,
        client: FallibleClient,
        name: str,
        seconds: float,
        random: Random,
        on_taking: Callable[[], None] | None = None,
    ) -> None:
        """Hold a lock or lead an election for so long, even if the lease is lost."""
        swarm, ttl, timeline = self._swarm, self.ttl_of(name), self._swarm.timeline(name)
        feature = cast(Feature, swarm.script.uses[name][0])
        self._campaigns = campaign = self._campaigns + 1
        handle: AbstractAsyncContextManager[Held]
        acquire: Callable[[], Awaitable[Held | None]]
        if feature == "elections":
            handle = Election(client, name, int, ttl).campaign(campaign)
            acquire = handle.__aenter__
        else:
            handle = lock = Lock(client, name, ttl)
            if random.random() < self._sharing:  # tasks may share a handle
                handle = lock = self._shared.setdefault((client, name), lock)
            timeout = random.choice((None, None, 0, ttl)) if seconds and on_taking is None else None
            acquire = lock.acquire if timeout is None else partial(lock.acquire, timeout)

        use = Interval(swarm.recorder.now())
        timeline.updates.append(use)
        if timeline.is_deleted(use.start, use.start):
            swarm.invariants.deleted_in_use.add(name)
        began, earlier = swarm.cluster.now, self.tokens.get(name, 0)
        held = await swarm.attempt(feature, client, name, "acquire", acquire)
        if not isinstance(held, Held):
            use.end = use.end if held is FAILED else swarm.recorder.now()
            return
        if held.token <= earlier or held.token == self.tokens.get(name):
            raise Broken("tokens", f"{name} gave {held.token} after {self.tokens[name]}")
        self.tokens[name] = max(held.token, self.tokens.get(name, 0))
        self._elected.setdefault(name, set()).add(campaign)
        swarm.tally["locks taken"] += 1
        if on_taking:
            on_taking()
        try:
            await swarm.cluster.sleep(seconds)
        finally:
            release = partial(self._release, handle, client, name, began)
            if await swarm.attempt(feature, client, name, "release", release) is not FAILED:
                use.end = swarm.recorder.now()

    async def _release(
        self,
        handle: AbstractAsyncContextManager[Held],
        client: FallibleClient,
        name: str,
        began: float,
    ) -> None:
        swarm = self._swarm
        try:
            await handle.__aexit__(None, None, None)
        except LeaseLost as error:
            swarm.tally["leases lost"] += 1
            is_safe = (
                self.ttl_of(name) >= _ROOMY_TTL and name not in swarm.invariants.deleted_in_use
            )
            if is_safe and swarm.is_healthy_since(began):
                reason = f"{client.name} lost a lease on a healthy cluster: {error}"
                raise Broken("availability", reason) from error

    async def _look_on(self, episode: Episode, random: Random) -> None:
        for _ in range(episode.size // 2):
            pause = random.choices((0.01, 0.5, 4), (3, 3, 1))[0]
            await self._swarm.cluster.sleep(pause * random.random())
            client = self._swarm.client(episode.client + random.randrange(3))
            leader = Election(client, episode.name, int).leader
            await self.ask_who_leads("elections", client, episode.name, leader)

    async def ask_who_leads(
        self,
        feature: Feature,
        client: FallibleClient,
        name: str,
        ask: Callable[[], Awaitable[object]],
    ) -> object:
        """A leader that one read found gone is given by no later read."""
        elected, deposed = set(self._elected.get(name, ())), set(self._deposed.get(name, ()))
        leader = await self._swarm.attempt(feature, client, name, "leader", ask)
        if leader in deposed:
            raise Broken("leader", f"{client.name} was told of a leader of {name} that had gone")
        if leader is not FAILED:
            self._deposed.setdefault(name, set()).update(each for each in elected if each != leader)
        return leader
