"""Calls on objects, which the history then checks: bursts, crowds, deletion, expiry, full maps."""

from collections.abc import Awaitable, Callable
from functools import partial
from random import Random
from typing import Final, cast

from rla.adt import Map
from rla.core import LimitExceeded, Unavailable
from rla.verify.history import HandleName
from rla.verify.simulation.failure import Broken
from rla.verify.simulation.subjects import Action, Subject
from rla.verify.simulation.swarm.script import FULL_BYTES, Episode, Feature, Script, prefix_of
from rla.verify.simulation.swarm.stage import FAILED, FallibleClient, Swarm
from rla.verify.simulation.swarm.timeline import Interval

_OTHER_KINDS: Final[tuple[HandleName, ...]] = ("Register", "GrowSet", "Counter", "CASRegister")
_CROWD_KINDS: Final[tuple[HandleName, ...]] = ("Register", "MaxRegister")
_BLOB_BYTES: Final = 1500


def enrol_subjects(swarm: Swarm, script: Script) -> None:
    """All are made first, since a deletion goes into the history of each type of a name."""
    retyped = {episode.name for episode in script.episodes if episode.what == "retyping"}
    for name in dict.fromkeys(episode.name for episode in script.episodes):
        (use, kind), timeline = script.uses[name], swarm.timeline(name)
        random = Random(f"{script.seed} {name}")
        kinds: list[HandleName] = [kind] if kind else []
        if name in retyped:
            kinds.append(random.choice([other for other in _OTHER_KINDS if other != kind]))
        is_lease = use in ("locks", "elections")
        timeline.needs_consensus = is_lease or "CASRegister" in kinds or "CASMap" in kinds
        for each in kinds:
            is_custom = use == "custom lattices" and each == kind
            subject = Subject(
                name, each, random, 0, raced=name in retyped, is_custom=is_custom, is_plain=True
            )
            timeline.subjects.append(subject)


async def burst(swarm: Swarm, episode: Episode, random: Random) -> None:
    """A few tasks on a few clients call one object, with little or no pause."""
    subject = swarm.timeline(episode.name).subjects[episode.what == "retyping"]
    tasks, clients = random.choice((1, 2, 3, 4, 6)), random.choice((1, 2, 3))
    calls = max(1, episode.size // tasks) if subject.readable else 1
    work = [
        _work(swarm, episode, episode.client + n % clients, subject, calls, Random(random.random()))
        for n in range(min(tasks, episode.size))
    ]
    await swarm.cluster.gather(*work)


async def crowd(swarm: Swarm, episode: Episode, random: Random) -> None:
    """Up to a hundred tasks at once, on kinds of object whose histories need no search."""
    subjects = []
    for number in range(random.choice((1, 2, 4))):
        name, kind = f"{episode.name}/{number}", random.choice(_CROWD_KINDS)
        subjects.append(Subject(name, kind, random, 0, raced=False, is_plain=True))
        swarm.timeline(name).subjects.append(subjects[-1])
    clients = random.choice((1, 2, 2, 3, swarm.script.clients))
    tasks, calls = min(100, 5 * episode.size), 2 * episode.size
    work = [
        _crowd_in(swarm, episode.client + n % clients, subjects[n % len(subjects)], calls, random)
        for n in range(tasks)
    ]
    await swarm.cluster.gather(*work)


async def _crowd_in(
    swarm: Swarm, number: int, subject: Subject, calls: int, random: Random
) -> None:
    for _ in range(calls):
        client = swarm.client(number)
        action = subject.update(client) if random.random() < 0.5 else subject.query(client)
        result = await swarm.call("crowds", client, subject, action)
        swarm.tally["of those, in crowds"] += result is not FAILED


async def _work(
    swarm: Swarm, episode: Episode, number: int, subject: Subject, calls: int, random: Random
) -> None:
    feature, writes = cast(Feature, episode.what), random.choice((0.2, 0.5, 0.9))
    pause, cancels = random.choice((0, 0, 3, 30)), random.choice((0, 0, 0, 0, 0.1))
    for _ in range(calls):
        if pause:
            await swarm.sleep(pause * random.random())
        client, subject.random = swarm.client(number), random
        if subject.readable and random.random() >= writes:
            action = subject.query(client)
        elif subject.kind == "Map" and random.random() < 0.25:
            key = random.randrange(2)
            action = Action("delete", key, partial(subject.handle(client).delete, key), True)
        else:
            action = subject.update(client)
        if random.random() < cancels:
            task = swarm.spawn(swarm.call(feature, client, subject, action))
            await swarm.sleep(5 * random.random())
            swarm.tally["calls cancelled"] += not task.done
            task.cancel()
        else:
            await swarm.call(feature, client, subject, action)


async def deletion(swarm: Swarm, episode: Episode, random: Random) -> None:
    client, feature = swarm.client(episode.client), cast(Feature, episode.what)
    if feature == "deletion":
        await delete(swarm, client, episode.name)
    else:
        prefix = prefix_of(episode.name)
        names = [name for name in swarm.timelines if name.startswith(prefix)]
        await _delete(swarm, feature, client, names, partial(client.delete, prefix=prefix))


async def delete(swarm: Swarm, client: FallibleClient, name: str) -> None:
    await _delete(swarm, "deletion", client, [name], partial(client.delete, name))


async def _delete(
    swarm: Swarm,
    feature: Feature,
    client: FallibleClient,
    names: list[str],
    perform: Callable[[], Awaitable[object]],
) -> None:
    interval = Interval(swarm.recorder.now())
    for timeline in map(swarm.timeline, names):
        timeline.deletions.append(interval)
        if not timeline.subjects and any(each.end > interval.start for each in timeline.updates):
            swarm.invariants.deleted_in_use.add(timeline.name)
        for subject in timeline.subjects:
            for history in subject.histories:
                entry = client.name, history, subject.kind, "delete_name", None
                perform = partial(swarm.recorder.record, *entry, perform)
    if await swarm.attempt(feature, client, names[0], "delete", perform) is not FAILED:
        interval.end = swarm.recorder.now()


async def expiring(swarm: Swarm, episode: Episode, random: Random) -> None:
    """Entries with a ttl, each of which is read until it may go, and again once it must have."""
    subject = swarm.timeline(episode.name).subjects[0]
    keys = range(10, 10 + min(3, episode.size))
    await swarm.cluster.gather(
        *[_expire(swarm, episode, subject, key, Random(random.random())) for key in keys]
    )


async def _expire(
    swarm: Swarm, episode: Episode, subject: Subject, key: int, random: Random
) -> None:
    cluster, recorder, drift = swarm.cluster, swarm.recorder, swarm.plan.drift
    ttl, value = random.choice((0.05, 1, 8, 25)), random.getrandbits(30)
    client, began, handovers = swarm.client(episode.client + key), cluster.now, swarm.handovers

    def may_go() -> None:
        recorder.note_expiry(subject.key, key, value, earliest=recorder.now())

    async def read() -> None:
        reader = swarm.client(episode.client + random.randrange(3))
        get = partial(subject.handle(reader).get, key)
        await swarm.call("ttl", reader, subject, Action("get", key, get, updates=False))

    swarm.network.scheduler.after(ttl / (1 + drift), may_go)
    perform = partial(subject.handle(client).set, key, value, ttl)
    action = Action("set_expiring", (key, value, None), perform, updates=True)
    if await swarm.call("ttl", client, subject, action) is FAILED:
        return
    written, pause = cluster.now, random.choice((2, ttl))
    while (left := began + 0.9 * ttl - cluster.now) > 1e-6:
        await cluster.sleep(min(left, 2 * pause * random.random()))
        await read()
    await swarm.until_expired(written, ttl, handovers)
    recorder.note_expiry(subject.key, key, value, latest=recorder.now())
    await read()


async def full_map(swarm: Swarm, episode: Episode, random: Random) -> None:
    """One writer takes a map to the limit on its size, and back, and there again."""
    name = episode.name
    possible: dict[int, set[bytes | None]] = {}  # what each key may hold

    async def change(key: int, value: bytes | None) -> None:
        client = swarm.client(episode.client)
        blobs = Map(client, name, int, bytes)
        perform = partial(blobs.delete, key) if value is None else partial(blobs.set, key, value)
        before = possible.get(key, {None})
        possible[key] = before | {value}
        try:
            result = await swarm.attempt(
                "full maps",
                client,
                name,
                "set" if value else "delete",
                partial(swarm.updating, name, partial(_unless_full, perform), creates=False),
            )
        except _Full as full:
            swarm.tally["updates refused for their size"] += 1
            live = _BLOB_BYTES * sum(any(held) for held in possible.values())
            if value is None or 1.1 * live < FULL_BYTES:
                refused = f"{'a set' if value else 'a delete'} was refused"
                raise Broken("limit", f"{refused} while {name} had {live} live bytes") from full
            possible[key] = possible[key] if isinstance(full.__cause__, Unavailable) else before
            return
        if result is not FAILED and len(before) == 1:
            possible[key] = {value}

    keys = 2 * FULL_BYTES // _BLOB_BYTES
    for step in range(keys * 2 // 3 + episode.size):
        key = step if step < keys * 2 // 3 else random.randrange(keys)
        deletes = key != step and random.random() < 0.4
        await change(key, None if deletes else bytes([100 + step]) * _BLOB_BYTES)
    client = swarm.client(episode.client)
    found = await swarm.attempt(
        "full maps", client, name, "read", Map(client, name, int, bytes).read
    )
    for key, values in possible.items() if found is not FAILED else ():
        if cast("dict[int, bytes]", found).get(key) not in values:
            raise Broken("limit", f"key {key} of {name} holds what was refused or overwritten")


class _Full(Exception):
    """In place of LimitExceeded, which may also be an Unavailable, and then needs no excuse."""


async def _unless_full(perform: Callable[[], Awaitable[None]]) -> None:
    try:
        await perform()
    except LimitExceeded as error:
        raise _Full from error
