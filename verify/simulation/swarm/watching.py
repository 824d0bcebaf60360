"""Watches and change feeds. Each value is checked as a read. The last must be the final state."""

from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from functools import partial
from random import Random
from typing import Final, cast

from attrs import define, field

from rla.adt import Changes, Election
from rla.verify.simulation.failure import Broken
from rla.verify.simulation.subjects import KEYS, Action
from rla.verify.simulation.swarm.key_scenes import PREFIXES
from rla.verify.simulation.swarm.keys import Keys, under
from rla.verify.simulation.swarm.leases import Leases
from rla.verify.simulation.swarm.script import Episode, Feature
from rla.verify.simulation.swarm.stage import FAILED, FallibleClient, Swarm

_MOST_WATCHES: Final = 8  # in one run. Each lasts to its end
_CATCH_UP_SECONDS: Final = 10.0
_SLACK_SECONDS: Final = 1.0


@define
class _Watcher:
    episode: Episode
    stale_after: float | None
    key: str  # in a `CASMap`, or for a feed a prefix
    value: object = FAILED  # the latest
    waits: list[tuple[FallibleClient, float, float]] = field(factory=list)  # for a value or error
    waiting: tuple[FallibleClient, float] | None = None  # the wait that is under way


class Followers:
    def __init__(self, swarm: Swarm, leases: Leases, maps: Mapping[str, Keys]) -> None:
        self._swarm, self._leases, self._maps = swarm, leases, maps
        self._watchers: list[_Watcher] = []

    async def begin(self, episode: Episode, random: Random) -> None:
        if len(self._watchers) < _MOST_WATCHES:
            stale_after = random.choice((None, 2, 60))
            key = random.choice(KEYS[:2] if episode.what == "watches" else PREFIXES)
            self._watchers.append(_Watcher(episode, stale_after, key))
            self._swarm.spawn(self._follow(self._watchers[-1]))

    async def _follow(self, watcher: _Watcher) -> None:
        swarm = self._swarm
        while True:
            client = swarm.client(watcher.episode.client)
            next_value, value = self._watch(watcher, client), FAILED
            while client.up:
                began = swarm.cluster.now
                watcher.waiting = client, began
                if value is not FAILED and watcher.episode.name in self._maps:
                    self._time_silence(watcher, client, len(watcher.waits))
                if (value := await next_value()) is FAILED:
                    swarm.tally["watches found stale"] += 1
                    await swarm.cluster.sleep(0.5)
                else:
                    swarm.tally["values watched"] += 1
                    watcher.value = value
                watcher.waits.append((client, began, swarm.cluster.now))

    def _time_silence(self, watcher: _Watcher, client: FallibleClient, wait: int) -> None:
        """A watch of keys that gives nothing for `stale_after` says that its last value was current
        at some time in between. That goes into the history as a read."""
        swarm, keys = self._swarm, self._maps[watcher.episode.name]
        start = swarm.recorder.now()

        def enter() -> None:
            if len(watcher.waits) > wait or not client.up or client.was_held_up:
                return
            if watcher.episode.what == "watches":
                keys.enter(client.name, "entry", {watcher.key: watcher.value}, start)
            else:
                keys.enter(client.name, "get", cast("dict[str, object]", watcher.value), start)
            swarm.tally["silences of watches checked"] += 1
            self._time_silence(watcher, client, wait)

        if watcher.stale_after:
            swarm.network.scheduler.after(self._limit(watcher.stale_after), enter)

    def _limit(self, stale_after: float) -> float:
        return stale_after * (1 + 2 * self._swarm.plan.drift) + _SLACK_SECONDS

    def _watch(self, watcher: _Watcher, client: FallibleClient) -> Callable[[], Awaitable[object]]:
        swarm, name, stale_after = self._swarm, watcher.episode.name, watcher.stale_after
        feature, subjects = cast(Feature, watcher.episode.what), swarm.timeline(name).subjects
        if (keys := self._maps.get(name)) and feature == "watches":
            entries = keys.handle(client).watch(watcher.key, stale_after)
            return partial(keys.next_entry, feature, client, watcher.key, entries.__anext__)
        if keys:
            changes = keys.handle(client).changes(watcher.key, stale_after)
            return partial(keys.next_changes, client, changes, dict.fromkeys(under(watcher.key)))
        if not subjects:
            leaders = Election(client, name, int).watch(stale_after=stale_after)
            return partial(self._leases.ask_who_leads, feature, client, name, leaders.__anext__)
        action = subjects[0].watch(client, stale_after)
        if feature == "change feeds":
            feed = subjects[0].handle(client).changes(stale_after=stale_after)
            action = Action("read", None, partial(_apply_next, feed, {}), updates=False)
        return partial(swarm.call, feature, client, subjects[0], action)

    async def audit(self, reader: FallibleClient) -> None:
        """Call it once all faults and updates have stopped."""
        for watcher in self._watchers:
            self._check_staleness(watcher)
            await self._await_catching_up(watcher, reader)

    def _check_staleness(self, watcher: _Watcher) -> None:
        if watcher.stale_after is None:
            return
        limit = self._limit(watcher.stale_after)
        last = [(*watcher.waiting, self._swarm.cluster.now)] if watcher.waiting else []
        for client, began, ended in watcher.waits + last:
            for start, end in [] if client.was_held_up else client.cut_off:
                if min(end, ended) - max(start, began) > limit:
                    reason = f"a watch of {client.name} did not raise in {limit:g} s out of contact"
                    raise Broken("watch", reason)

    async def _await_catching_up(self, watcher: _Watcher, reader: FallibleClient) -> None:
        swarm, name = self._swarm, watcher.episode.name
        subjects, deadline = swarm.timeline(name).subjects, swarm.cluster.now + _CATCH_UP_SECONDS
        while True:
            if keys := self._maps.get(name):
                read = keys.read if watcher.episode.what == "watches" else keys.list
                value = await read("watches", reader, watcher.key)
            elif subjects:
                value = await swarm.call("watches", reader, subjects[0], subjects[0].read(reader))
            else:
                leader = Election(reader, name, int).leader
                value = await self._leases.ask_who_leads("watches", reader, name, leader)
            if value is FAILED or value == watcher.value:  # it fails if the name has another type
                return
            if swarm.cluster.now > deadline:
                raise Broken("watch", f"a watch of {name} stays at {watcher.value}, not {value}")
            await swarm.cluster.sleep(0.5)


async def _apply_next(
    feed: AsyncIterator[Changes[int, int]], contents: dict[int, int]
) -> Mapping[int, int]:
    changes = await anext(feed)
    for key in changes.deleted:
        del contents[key]
    contents.update(changes.set)
    return dict(sorted(contents.items()))
