"""What is done to a `CASMap`: bursts of calls, entries that expire, and keys that come and go."""

from collections.abc import Iterator
from random import Random
from typing import Final, cast

from rla.core.cluster.protocol.keys import key_of, map_of
from rla.core.cluster.replica.machine import ledger_of, objects_of
from rla.core.lattices.key import KeyValue
from rla.transports import Client
from rla.verify.simulation.failure import Broken
from rla.verify.simulation.subjects import KEYS
from rla.verify.simulation.swarm import objects
from rla.verify.simulation.swarm.keys import Keys, Written, under
from rla.verify.simulation.swarm.script import Episode, Feature
from rla.verify.simulation.swarm.stage import EXPIRY_SECONDS, FallibleClient, Swarm

PREFIXES: Final = ("", "", "a/", "b/")
_LONGEST_WAIT_FOR_ERASURE: Final = 45  # seconds


class KeyScenes:
    def __init__(self, swarm: Swarm) -> None:
        """Call it once the subjects are enrolled."""
        subjects = [s for timeline in swarm.timelines.values() for s in timeline.subjects]
        self._swarm = swarm
        self.maps = {each.name: Keys(swarm, each) for each in subjects if each.kind == "CASMap"}

    async def burst(self, episode: Episode, random: Random) -> None:
        """A few tasks on a few clients call a few keys, with little or no pause."""
        tasks, clients = random.choice((1, 2, 3, 4, 6)), random.choice((1, 2, 3))
        keys, calls = KEYS[: random.choice((1, 2, len(KEYS)))], max(1, episode.size // tasks)
        work = [
            self._work(episode, episode.client + n % clients, keys, calls, Random(random.random()))
            for n in range(min(tasks, episode.size))
        ]
        await self._swarm.cluster.gather(*work)

    async def _work(
        self, episode: Episode, number: int, keys: tuple[str, ...], calls: int, random: Random
    ) -> None:
        swarm, writes = self._swarm, random.choice((0.2, 0.5, 0.9))
        pause, cancels = random.choice((0, 0, 3, 30)), random.choice((0, 0, 0, 0, 0.1))
        clients = random.choice((1, 2))  # two that take turns both have old values at hand
        for _ in range(calls):
            if pause:
                await swarm.sleep(pause * random.random())
            client = swarm.client(number + random.randrange(clients))
            make = self._change if random.random() < writes else self._read
            task = swarm.spawn(make(episode, client, random.choice(keys), random))
            if random.random() < cancels:
                await swarm.sleep(5 * random.random())
                swarm.tally["calls cancelled"] += not task.done
                task.cancel()
            else:
                await task

    async def _read(
        self, episode: Episode, client: FallibleClient, key: str, random: Random
    ) -> None:
        keys, feature = self.maps[episode.name], cast(Feature, episode.what)
        if random.random() < 0.5:
            await keys.read(feature, client, key)
        else:
            await keys.list(feature, client, random.choice(PREFIXES))

    async def _change(
        self, episode: Episode, client: FallibleClient, key: str, random: Random
    ) -> None:
        keys, feature = self.maps[episode.name], cast(Feature, episode.what)
        chance, if_version = random.random(), keys.condition(key, random)
        ttl = random.choice((0.05, 0.2, 2)) if feature == "expiring keys" else None
        if chance < 0.2:
            await keys.delete(feature, client, key, if_version)
        elif chance < 0.45:
            await keys.update(feature, client, key, is_picky=random.random() < 0.5)
        elif chance < 0.7 and ttl:
            await keys.touch(feature, client, key, ttl, if_version)
        else:
            await keys.set(feature, client, key, ttl, if_version)

    async def erasing(self, episode: Episode, random: Random) -> None:
        """Keys are deleted. They are used again a little before they are erased, or after."""
        swarm, keys = self._swarm, self.maps[episode.name]
        if random.random() < 0.4:
            swarm.spawn(self._delete_during_transfer(episode, random.random()))
        await self.burst(episode._replace(size=episode.size // 2 + 1), random)
        client = swarm.client(episode.client)
        await swarm.cluster.gather(*[keys.delete("erased keys", client, key) for key in KEYS[:4]])
        last = self._epoch() + random.choice((1, 2, 4, 5, 5, 6))
        for _ in range(10 * _LONGEST_WAIT_FOR_ERASURE):
            if self._epoch() >= last or all(it.value for *_, it in self._held(episode.name)):
                break
            await swarm.cluster.sleep(0.1)
        await self.burst(episode._replace(client=episode.client + random.randrange(2)), random)

    async def _delete_during_transfer(self, episode: Episode, chance: float) -> None:
        """If the members ever change, all the map's keys go between two pages."""
        swarm = self._swarm
        await swarm.until(("proposed", len(swarm.configurations.proposed) + 1))
        await swarm.sleep(4 * chance)
        await objects.delete(swarm, swarm.client(episode.client + 1), episode.name)

    async def expiring(self, episode: Episode, random: Random) -> None:
        """Entries that are renewed about when they run out, and are then left alone."""
        keys = random.sample(KEYS, min(3, episode.size))
        work = [self._expire(episode, key, Random(random.random())) for key in keys]
        if random.random() < 0.4:
            work.append(self.burst(episode, random))
        await self._swarm.cluster.gather(*work)

    async def _expire(self, episode: Episode, key: str, random: Random) -> None:
        swarm, keys, cluster = self._swarm, self.maps[episode.name], self._swarm.cluster
        # Its milliseconds tell this ttl from others in the replicas' states.
        ttl = random.choice((0.05, 1, 1, 8, 25)) + random.randrange(1, 50) / 1000
        number, written = episode.client + random.randrange(2), cast("Written | None", None)
        began, handovers, version = cluster.now, swarm.handovers, None
        for renewal in range(random.choice((1, 1, 2, 4)) if ttl < 8 else 1):
            if renewal:
                await cluster.sleep(max(0, began + ttl + random.uniform(-0.1, 0.2) - cluster.now))
            client, began, handovers = swarm.client(number), cluster.now, swarm.handovers
            if version:
                written = await keys.touch("expiring keys", client, key, ttl, version)
            else:
                written = await keys.set("expiring keys", client, key, ttl)
            version = written and (written.version or version)
        if written is None:
            return
        ended = cluster.now
        while random.random() < 0.7 and (left := began + 0.9 * ttl - cluster.now) > 1e-6:
            await cluster.sleep(left * random.choice((1, random.random())))
            await self._read(episode, swarm.client(number + random.randrange(3)), key, random)
        await swarm.until_expired(ended, ttl, handovers)
        if swarm.is_healthy_since(cluster.now - EXPIRY_SECONDS):
            self._check_gone(episode.name, key, version, ttl, ended)
        keys.note_expired(key, written.life)
        await self._read(episode, swarm.client(number + random.randrange(3)), key, random)

    def _check_gone(self, name: str, key: str, version: int | None, ttl: float, at: float) -> None:
        """Looks into the replicas, since a client that asked would itself expire the entry."""
        swarm, entry = self._swarm, (key, version, round(1000 * ttl))
        holders = [
            address
            for address, its_key, held in self._held(name)
            if (its_key, held.version, held.ttl_ms) == entry and held.value
        ]
        if 2 * len(holders) > len(swarm.members()):
            late = f"{swarm.cluster.now - at - ttl:.1f} s after its ttl"
            raise Broken("expiry", f"{key} of {name} is still at {', '.join(holders)}, {late}")
        swarm.tally["expiries checked at the replicas"] += 1

    def _held(self, map: str) -> Iterator[tuple[str, str, KeyValue]]:
        """Each member's address with each key that it has of a map, and its state."""
        for member in self._swarm.members():
            entries = objects_of(self._swarm.replicas[member.address].state).entries
            for name in [name for name in entries if map_of(name) == map]:
                key = key_of(name)[:-2].decode()
                yield member.address, key, KeyValue.accepted_in(entries[name].state)

    def _epoch(self) -> int:
        return max(objects_of(replica.state).epoch for replica in self._swarm.replicas.values())

    # The end of a run, and backups

    async def list_all(self, client: FallibleClient) -> None:
        await self._swarm.cluster.gather(*[it.list("listing", client) for it in self.maps.values()])

    async def await_expiry(self) -> None:
        """With no client at work, every entry with a ttl goes from every member."""
        swarm = self._swarm
        with swarm.awaiting("replicas", "keys to expire"):
            while any(held.ttl_ms for name in self.maps for *_, held in self._held(name)):
                await swarm.cluster.sleep(1)
        for member in swarm.members():
            if ledger_of(swarm.replicas[member.address].state).overdue:
                raise Broken("expiry", f"{member.address} still works on a key that has gone")

    async def write_all(self, client: FallibleClient) -> None:
        """The history then shows whether the versions of keys that have gone still rise."""
        writes = [it.set("keys", client, key) for it in self.maps.values() for key in KEYS]
        await self._swarm.cluster.gather(*writes)

    async def update_overtaken(self, client: FallibleClient) -> None:
        """After `write_all`. The function is first given a value that is surely out of date."""
        for keys in list(self.maps.values())[:1]:
            self._swarm.deaf[client.name] += 1  # or it would be told that it was outbid
            await keys.set("keys", self._swarm.client(0), KEYS[0])
            self._swarm.deaf[client.name] -= 1
            await keys.update("keys", client, KEYS[0], is_picky=True)

    def greatest_versions(self) -> dict[tuple[str, str], int]:
        return {(it.name, key): max(it.versions[key]) for it in self.maps.values() for key in KEYS}

    async def check_restored(
        self, client: Client, given: dict[tuple[str, str], int], start: float, end: float
    ) -> None:
        """`client` is of a cluster that was restored from a backup, which took from `start` to
        `end`. Before that, keys had been `given` these versions."""
        swarm = self._swarm
        for name, keys in self.maps.items():
            if len(swarm.timeline(name).subjects) > 1:  # it may have been saved with its other type
                continue
            restored, is_kept = keys.handle(client), not swarm.timeline(name).is_deleted(start, end)
            found = await restored.entries()
            for key in under(""):
                history, number = (
                    keys.history_of(key),
                    found[key].value[0] if key in found else None,
                )
                # A ttl starts again in the new cluster, and may have run out there.
                is_telling = number is not None or key not in keys.mortal
                if is_kept and is_telling and swarm.timeline(history).is_still(start, end):
                    swarm.recorder.enter("restored", history, "CASMap", "get", number, start, end)
                if (last := given[name, key]) and (new := await restored.set(key, (0, 0))) <= last:
                    reason = f"{key} of {name} had version {last} before a backup, and then {new}"
                    raise Broken("backup", reason)
