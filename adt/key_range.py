"""Reading all the keys of a `CASMap` that lie under a prefix, and then what changes among them.

A scan gets each key's state from a quorum. If those replicas hold the same settled state, that is
the key's value. Only the other keys need a read of their own.
"""

from collections.abc import Callable, Mapping
from typing import Final, Generic, NamedTuple, Self, TypeVar

from rla.adt.remote import Remote
from rla.adt.watch import freshness_for
from rla.core import Unavailable
from rla.core.cluster.consensus.proposing import transact
from rla.core.cluster.protocol import epochs, keys
from rla.core.cluster.protocol.calls import (
    AwaitChange,
    Freshness,
    Listing,
    ListPage,
    Query,
    Versions,
    latest_versions,
)
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.cluster.protocol.routines import Sleep, all_of
from rla.core.frozen import evolve
from rla.core.lattices.ballots import Ballots
from rla.core.lattices.key import KeyValue, write_of
from rla.core.machine.names import INTERNAL

C = TypeVar("C")

_SAFE_EPOCHS: Final = 2
"""A deletion that a scan missed is not erased while the epoch has risen by no more than this."""

_LONGEST_WAIT: Final = 15.0  # between two scans of a feed, which keeps it within those epochs


class _Bookmark(NamedTuple):
    """How far a range has been read."""

    since: Versions  # all that these replicas had at these versions is accounted for
    epoch: int
    generation: int  # of the map
    unsettled: Mapping[str, int]
    """Keys at which a replica has accepted this ballot, and a read found an earlier one. The value
    may yet be settled with no further change at that replica, so they are read each time."""

    def is_continued_by(self, page: Listing) -> bool:
        is_same_map = epochs.current(self.generation, page.epoch) == _generation(page)
        return is_same_map and page.epoch <= self.epoch + _SAFE_EPOCHS


class KeyRange:
    """`prefix` is the start of the keys' names."""

    def __init__(self, map: Remote, key_type: ObjectType, prefix: str) -> None:
        self.map, self._type, self.prefix = map, key_type, prefix
        self._versions: dict[str, int] = {}  # of the keys that have values
        self._position: _Bookmark | None = None

    @property
    def since(self) -> Versions:
        return self._position.since if self._position else frozenset()

    async def refresh(self, freshness: Freshness | None = None) -> dict[str, KeyValue]:
        """The keys that were set or deleted since the last time, in order. If this raises, nothing
        counts as read."""
        scanned = self._position and await self._scan(self._position, freshness)
        while not scanned:
            scanned = await self._scan(None, freshness)
        found, self._position = scanned
        news = {}
        for name, new in sorted(found.items()):
            if new.value is None and self._versions.pop(name, 0):
                news[name] = new
            elif new.value is not None and self._versions.get(name) != new.version:
                news[name], self._versions[name] = new, new.version
        return news

    async def _scan(
        self, old: _Bookmark | None, freshness: Freshness | None
    ) -> tuple[dict[str, KeyValue], _Bookmark] | None:
        """What has changed after `old`, or else all keys. None if that can no longer be told."""
        call = ListPage(self.prefix, "", True, since=self.since if old else frozenset())
        call = evolve(call, freshness=freshness)
        found = {} if old else dict.fromkeys(self._versions, KeyValue())
        unsettled: dict[str, int] = {}
        first = page = await self._page(call)
        answering = page.replicas
        while True:
            if old and not old.is_continued_by(page):
                return None
            unsettled |= await self._read(self._sort(page, found), found, freshness)
            if page.last is None:
                break
            call = evolve(call, after=page.last, cutoffs=page.cutoffs)
            page = await self._page(call)
            answering &= page.replicas
        if old:  # last, since a page may have an older state of these from a replica that is behind
            ballots = {name: max(it, unsettled.get(name, 0)) for name, it in old.unsettled.items()}
            unsettled |= await self._read(ballots, found, freshness)
        reached = [pair for pair in first.cutoffs.versions if pair[0] in answering]
        since = latest_versions(call.since, reached)
        return found, _Bookmark(since, first.epoch, _generation(first), unsettled)

    async def _page(self, call: ListPage) -> Listing:
        """A page whose replicas agree on the map's generation."""
        while True:
            page = await self.map.client.submit(call)
            if page.map is None:
                return page
            is_ours = page.map.type == self.map.type.text or page.map.type.startswith(INTERNAL)
            if is_ours and page.map.name in page.agreed:
                return page
            # This completes a deletion that has reached too few replicas, or raises TypeMismatch.
            await self.map.client.submit(
                Query(self.map.name, self.map.type, freshness=call.freshness)
            )

    def _sort(self, page: Listing, found: dict[str, KeyValue]) -> dict[str, int]:
        """Put into `found` the keys that the page settles. Gives the ballots of the others."""
        to_read = {}
        for record in page.records:
            ballots = Ballots.of(self._type.lattice.load_all(record.pieces))
            name, held = record.name, KeyValue.of(ballots.accepted.value)
            write = write_of(ballots.accepted) if record.timers else None
            is_due = any(it.seconds <= 0 and it.write == write for it in record.timers)
            is_settled = ballots.is_settled(agreed=name in page.agreed)
            if (is_settled or self._is_known(name, held)) and not is_due:
                found[name] = held
            else:
                to_read[name] = ballots.accepted.ballot
        return to_read

    def _is_known(self, name: str, held: KeyValue) -> bool:
        """Whether this is what was last given for the key. Anything else may come from a replica
        that is behind, while those that have the value had nothing new to send."""
        if held.value is None:
            return not held.version and name not in self._versions
        return held.version == self._versions.get(name)

    async def _read(
        self, ballots: Mapping[str, int], found: dict[str, KeyValue], freshness: Freshness | None
    ) -> dict[str, int]:
        """Put these keys into `found`. Gives those whose ballots were not settled."""
        reads = [transact(name, self._type, freshness=freshness) for name in ballots]
        results = await self.map.client.submit(all_of(reads)) if reads else []
        unsettled = {}
        for (name, ballot), applied in zip(ballots.items(), results, strict=True):
            found[name] = KeyValue.of(applied.after)
            if Ballots.of(applied.reading.state).accepted.ballot < ballot:
                unsettled[name] = ballot
        return unsettled


def _generation(page: Listing) -> int:
    return page.map.generation if page.map else 0


class Feed(Generic[C]):
    """What `changes` gives. Not a generator, so that it can be used again after an error."""

    def __init__(
        self, range: KeyRange, show: Callable[[dict[str, KeyValue]], C], stale_after: float | None
    ) -> None:
        self._range, self._show, self._freshness = range, show, freshness_for(stale_after)
        self._seen: Versions = frozenset()
        self._is_current = False  # whether the consumer knows so: not at first, nor after an error

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> C:
        try:
            while True:
                if self._is_current:
                    await self._wait()
                news = await self._refresh()
                if news or not self._is_current:
                    self._is_current = True
                    return self._show(news)
        except Unavailable:
            self._is_current = False
            self._freshness = self._freshness and Freshness(self._freshness.stale_after)
            raise

    async def _refresh(self) -> dict[str, KeyValue]:
        if (freshness := self._freshness) is None:
            return await self._range.refresh()
        began = await self._range.map.client.submit(Sleep())
        news = await self._range.refresh(freshness)
        self._freshness = Freshness(freshness.stale_after, began)
        return news

    async def _wait(self) -> None:
        """Until a key may have changed. Only a scan confirms the feed, so one must come soon."""
        seen = latest_versions(self._seen, self._range.since)
        seconds = self._freshness.stale_after / 4 if self._freshness else _LONGEST_WAIT
        name, seconds = self._range.prefix + keys.ANY, min(seconds, _LONGEST_WAIT)
        wait = AwaitChange(name, seen, covered=seen, patience=seconds)
        self._seen = (await self._range.map.client.submit(wait)).seen
