"""The calls on a `CASMap`. Each key has a history of its own, and a listing is a read of each."""

from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from functools import partial
from itertools import count
from random import Random
from typing import NamedTuple, cast

from rla.adt import CASMap, Changes, Entry
from rla.core import Caller, Conflict
from rla.verify.history.call import CONFLICT
from rla.verify.simulation.failure import Broken
from rla.verify.simulation.subjects import KEYS, Subject
from rla.verify.simulation.swarm.script import Feature
from rla.verify.simulation.swarm.stage import FAILED, FallibleClient, Swarm

_Stored = tuple[int, int | None]  # a number that is written once, and what `update` found before it


class Written(NamedTuple):
    """A change that has given a key's entry a new life."""

    life: int
    version: int | None  # if the change was a `set`


class _Rejected(Exception):
    """What the function of an `update` raises. It has the number that the function was given."""


class Keys:
    """One map under test."""

    def __init__(self, swarm: Swarm, subject: Subject) -> None:
        self._swarm, self._subject, self.name = swarm, subject, subject.name
        self._numbers = count(1)
        self.versions = {key: [0] for key in KEYS}  # that calls have given, in that order
        self.mortal: set[str] = set()  # the keys that were ever given a ttl

    def handle(self, client: Caller) -> CASMap[str, _Stored]:
        return CASMap(client, self.name, str, _Stored)

    def history_of(self, key: str) -> str:
        return self._subject.histories[KEYS.index(key)]

    def enter(
        self, caller: str, operation: str, results: Mapping[str, object], start: float
    ) -> None:
        """Add a read of each of these keys, which ends now."""
        recorder = self._swarm.recorder
        end = recorder.now()
        for key, result in results.items():
            recorder.enter(caller, self.history_of(key), "CASMap", operation, result, start, end)

    # Reads

    async def read(self, feature: Feature, client: FallibleClient, key: str) -> object:
        return await self.next_entry(feature, client, key, partial(self.handle(client).entry, key))

    async def next_entry(
        self,
        feature: Feature,
        client: FallibleClient,
        key: str,
        perform: Callable[[], Awaitable[Entry[_Stored] | None]],
    ) -> object:
        """Gives the entry as the history has it, or FAILED."""
        start = self._swarm.recorder.now()
        found = await self._swarm.attempt(feature, client, self.name, "entry", perform)
        if found is not FAILED:
            found = self._plain(key, cast("Entry[_Stored] | None", found))
            self.enter(client.name, "entry", {key: found}, start)
        return found

    async def list(self, feature: Feature, client: FallibleClient, prefix: str = "") -> object:
        """Gives the number at each key under the prefix, or FAILED."""
        swarm, perform = self._swarm, partial(self.handle(client).entries, prefix or None)
        start = swarm.recorder.now()
        if (
            result := await swarm.attempt(feature, client, self.name, "entries", perform)
        ) is FAILED:
            return FAILED
        found = cast("Mapping[str, Entry[_Stored]]", result)
        if list(found) != [key for key in under(prefix) if key in found]:
            raise Broken("names", f"{self.name} has {list(found)} under {prefix!r}")
        entries = {key: self._plain(key, found.get(key)) for key in under(prefix)}
        self.enter(client.name, "entry", entries, start)
        swarm.tally["listings of keys checked"] += 1
        return {key: entry and entry[0] for key, entry in entries.items()}

    async def next_changes(
        self,
        client: FallibleClient,
        feed: AsyncIterator[Changes[str, _Stored]],
        contents: dict[str, int | None],
    ) -> object:
        """Apply them to `contents`, which has each key of the feed. Gives a copy, or FAILED."""
        swarm, start = self._swarm, self._swarm.recorder.now()
        result = await swarm.attempt("change feeds", client, self.name, "changes", feed.__anext__)
        if result is FAILED:
            return FAILED
        changes = cast("Changes[str, _Stored]", result)
        news = dict.fromkeys(changes.deleted) | {key: it[0] for key, it in changes.set.items()}
        if stray := [key for key in news if contents.get(key, news[key]) == news[key]]:
            raise Broken("watch", f"a feed of {self.name} gave {min(stray)}, which is no news")
        contents |= news
        self.enter(client.name, "get", contents, start)
        return dict(contents)

    def _plain(self, key: str, entry: Entry[_Stored] | None) -> tuple[int, int] | None:
        if entry and entry.version not in self.versions[key]:
            self.versions[key].append(entry.version)
        return (entry.value[0], entry.version) if entry else None

    # Changes

    async def set(
        self,
        feature: Feature,
        client: FallibleClient,
        key: str,
        ttl: float | None = None,
        if_version: int | None = None,
    ) -> Written | None:
        number = self._new_life(key, ttl)
        perform = partial(self.handle(client).set, key, (number, None), ttl, if_version=if_version)
        version = await self._change(feature, client, key, "set", (number, if_version), perform)
        if not isinstance(version, int):
            return None
        self.versions[key].append(version)
        return Written(number, version)

    async def touch(
        self, feature: Feature, client: FallibleClient, key: str, ttl: float, if_version: int | None
    ) -> Written | None:
        life = self._new_life(key, ttl)
        perform = partial(self.handle(client).touch, key, ttl, if_version=if_version)
        was_there = await self._change(feature, client, key, "touch", (life, if_version), perform)
        return Written(life, None) if was_there is True else None

    async def delete(
        self, feature: Feature, client: FallibleClient, key: str, if_version: int | None = None
    ) -> None:
        perform = partial(self.handle(client).delete, key, if_version=if_version)
        await self._change(feature, client, key, "delete", if_version, perform)

    async def update(
        self, feature: Feature, client: FallibleClient, key: str, *, is_picky: bool
    ) -> None:
        """If the function's error comes out, the call counts as a read of what caused it."""
        swarm, number = self._swarm, next(self._numbers)

        def function(old: _Stored | None) -> _Stored:
            if is_picky and (old is None or old[0] % 4):
                raise _Rejected(old and old[0])
            return number, old and old[0]

        async def perform() -> int | None:
            return (await self.handle(client).update(key, function))[1]

        start = swarm.recorder.now()
        try:
            await self._change(feature, client, key, "update", number, perform)
        except _Rejected as rejected:
            swarm.recorder.withdraw(self.history_of(key), "update", number)
            self.enter(client.name, "get", {key: rejected.args[0]}, start)
            swarm.tally["errors of functions checked"] += 1

    def condition(self, key: str, random: Random) -> int | None:
        """Mostly one of the latest versions, so that conditions both hold and fail."""
        versions = self.versions[key]
        return random.choice((None, None, 0, versions[-1], random.choice(versions[-3:])))

    def _new_life(self, key: str, ttl: float | None) -> int:
        swarm, life = self._swarm, next(self._numbers)

        def may_expire() -> None:
            history, now = self.history_of(key), swarm.recorder.now()
            swarm.recorder.enter("clock", history, "CASMap", "may_expire", None, now, None, life)

        if ttl:
            self.mortal.add(key)
            swarm.network.scheduler.after(ttl / (1 + swarm.plan.drift), may_expire)
        return life

    def note_expired(self, key: str, life: int) -> None:
        recorder, now = self._swarm.recorder, self._swarm.recorder.now()
        recorder.enter("clock", self.history_of(key), "CASMap", "has_expired", None, now, now, life)

    async def _change(
        self,
        feature: Feature,
        client: FallibleClient,
        key: str,
        operation: str,
        argument: object,
        perform: Callable[[], Awaitable[object]],
    ) -> object:
        swarm, history = self._swarm, self.history_of(key)

        async def outcome() -> object:
            try:
                return await perform()
            except Conflict:
                swarm.tally["conditions that failed"] += 1
                return CONFLICT

        record = partial(swarm.recorder.record, client.name, history, "CASMap")
        recorded = partial(record, operation, argument, outcome)
        creates = operation == "set" and cast("tuple[int, int | None]", argument)[1] is None
        of_key = partial(swarm.updating, history, recorded, creates=False)
        of_map = partial(swarm.updating, self.name, of_key, creates=creates)
        return await swarm.attempt(feature, client, self.name, operation, of_map)


def under(prefix: str) -> list[str]:
    return [key for key in KEYS if key.startswith(prefix)]
