"""Listings and backups. Each backup is restored into a new cluster, and read back there."""

from functools import partial
from random import Random
from typing import cast

from rla.adt import Election, Lock, Register
from rla.adt.restoring import restore_object
from rla.core.cluster.admin import catalogue
from rla.core.cluster.protocol.messages import Record
from rla.transports import Client
from rla.transports.memory.cluster import OpenCluster
from rla.verify.simulation.failure import Broken, CheckName
from rla.verify.simulation.subjects import UNION, Subject, plain
from rla.verify.simulation.swarm.key_scenes import KeyScenes
from rla.verify.simulation.swarm.leases import Leases
from rla.verify.simulation.swarm.script import Episode, Feature, prefix_of
from rla.verify.simulation.swarm.stage import FAILED, FallibleClient, Swarm


async def listing(swarm: Swarm, episode: Episode, random: Random) -> None:
    await _stock(swarm, episode)
    for _ in range(1 + episode.size // 20):
        prefix = random.choice(("", "", prefix_of(episode.name)))
        await list_names(swarm, swarm.client(episode.client), prefix)


async def _stock(swarm: Swarm, episode: Episode) -> None:
    """Add names, so that a scan has several pages."""
    client, feature = swarm.client(episode.client), cast(Feature, episode.what)

    async def add(name: str) -> None:
        timeline = swarm.timeline(name)
        # A deletion by prefix that is under way may find the name too.
        timeline.deletions += swarm.timeline(episode.name).deletions
        write = partial(Register(client, name, str).write, name)
        await swarm.attempt(
            feature, client, name, "write", partial(swarm.updating, name, write, creates=True)
        )

    await swarm.cluster.gather(*[add(f"{episode.name}/{n}") for n in range(episode.size // 2)])


async def list_names(swarm: Swarm, client: FallibleClient, prefix: str) -> None:
    start = swarm.recorder.now()
    listed = await swarm.attempt("listing", client, prefix, "names", partial(client.names, prefix))
    if isinstance(listed, list):
        if listed != sorted(set(listed)) or not all(name.startswith(prefix) for name in listed):
            raise Broken("names", f"a listing of {prefix!r} is out of order, or has other names")
        _check_names(swarm, "names", set(listed), prefix, start, swarm.recorder.now())
        swarm.tally["listings checked"] += 1


def _check_names(
    swarm: Swarm, check: CheckName, found: set[str], prefix: str, start: float, end: float
) -> None:
    for name in sorted({*found, *(name for name in swarm.timelines if name.startswith(prefix))}):
        if name not in found and swarm.timeline(name).is_there(start, end):
            raise Broken(check, f"{name!r} was written, and is missing among {len(found)} names")
        if name in found and swarm.timeline(name).is_absent(start, end):
            raise Broken(check, f"{name!r} is there, and was deleted or never written")


async def backup(
    swarm: Swarm, leases: Leases, keys: KeyScenes, episode: Episode, random: Random
) -> None:
    await _stock(swarm, episode._replace(size=episode.size // 4))
    client, saved = swarm.client(episode.client), list[Record]()
    tokens, versions, start = dict(leases.tokens), keys.greatest_versions(), swarm.recorder.now()
    save = partial(catalogue.back_up, client, saved.append)
    if await swarm.attempt("backup", client, "", "backup", save) is FAILED:
        return
    end = swarm.recorder.now()
    new = OpenCluster(1, seed=episode.seed, lattices=[UNION], sizes=swarm.plan.sizes)
    restored = new.client(timeout=None)

    async def restore_and_check() -> None:
        await new.gather(*[restore_object(restored, record) for record in saved])
        _check_names(swarm, "backup", set(await restored.names()), "", start, end)
        still = [each for each in swarm.timelines.values() if each.is_still(start, end)]
        # A ttl starts again in the new cluster, so the history could not tell when it may end.
        subjects = [
            each.subjects[0]
            for each in still
            if len(each.subjects) == 1 and swarm.script.uses.get(each.name, [""])[0] != "ttl"
        ]
        await new.gather(*[_read_back(swarm, restored, each, start, end) for each in subjects])
        await new.gather(*[_check_token(swarm, restored, *each) for each in tokens.items()])
        await keys.check_restored(restored, versions, start, end)

    new.run(restore_and_check())
    swarm.tally["backups restored"] += 1


async def _read_back(
    swarm: Swarm, client: Client, subject: Subject, start: float, end: float
) -> None:
    """What was restored goes into the history, as a read made during the backup."""
    if subject.readable:
        operation, _, perform, *_ = subject.read(client)
        result = plain(await perform())
        swarm.recorder.enter("restored", subject.key, subject.kind, operation, result, start, end)


async def _check_token(swarm: Swarm, client: Client, name: str, last: int) -> None:
    is_lock = swarm.script.uses[name][0] == "locks"
    async with Lock(client, name) if is_lock else Election(client, name, int).campaign(0) as held:
        if held.token <= last:
            raise Broken("tokens", f"{name} gave {last} before a backup, and then {held.token}")
