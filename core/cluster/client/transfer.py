"""Moving every name to a new configuration, a page at a time.

Each page takes two stable rounds: one reads it from quorums of all queried configurations, and one
writes what was found to them. Any write that the read missed has met a replica that knew of the
pending configuration, and so reaches its quorums by itself. That goes also for a name that a
replica first had after it sent its first page, so later pages leave such names out.

When the last page is written, the view's target is committed. If the view changes first, the
transfer starts over, since the pages moved so far have not reached the configurations now queried.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import TypeAlias

from rla.core.cluster.protocol import epochs
from rla.core.cluster.protocol.calls import Cutoffs, Listing, ListPage
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.keys import map_of
from rla.core.cluster.protocol.messages import Page, Record
from rla.core.cluster.protocol.object_type import STOCK
from rla.core.frozen import frozen
from rla.core.lattices.encoded import size_in_bytes
from rla.core.machine.names import INTERNAL

Gathered: TypeAlias = tuple[Record, frozenset[str]]
"""An object, and the replicas that are known to have all of it."""


def born_in(pages: Sequence[Page]) -> int | None:
    """None if they are epochs apart: one may then hold what another has since erased."""
    least, greatest = min(page.epoch for page in pages), max(page.epoch for page in pages)
    return least if least >= epochs.floor(greatest) else None


def gather(pages: Sequence[Page]) -> tuple[list[Gathered], str | None]:
    """The objects in the range of names that all `pages` cover, and the end of that range."""
    last = min((page.last for page in pages if page.last is not None), default=None)
    epoch = max(page.epoch for page in pages)
    generations: dict[str, int] = {}
    copies: dict[tuple[str, int, str], dict[str, Record]] = {}
    for page in pages:
        for record in page.records:
            if last is None or record.name <= last:
                generation = record.generation and epochs.current(record.generation, epoch)
                generations[record.name] = max(generation, generations.get(record.name, 0))
                copies.setdefault((record.name, generation, record.type), {})[page.replica] = record
    if map := _latest_map(pages):
        generations[map.name] = max(map.generation, generations.get(map.name, 0))

    def is_latest(name: str, generation: int) -> bool:
        """A key of a `CASMap` has also been deleted if its map has."""
        return generation >= max(generations[name], generations.get(map_of(name) or name, 0))

    return [_joined(copies[key]) for key in sorted(copies) if is_latest(*key[:2])], last


def _generation_of_map(page: Page, pages: Sequence[Page]) -> int:
    return epochs.current(page.map.generation, max(it.epoch for it in pages)) if page.map else 0


def _latest_map(pages: Sequence[Page]) -> Record | None:
    """In one generation, an object has taken the place of a tombstone or of claims."""
    maps = [it.map._replace(generation=_generation_of_map(it, pages)) for it in pages if it.map]
    return max(maps, key=lambda it: (it.generation, not it.type.startswith(INTERNAL)), default=None)


def _joined(copies: Mapping[str, Record]) -> Gathered:
    first = next(iter(copies.values()))
    if all(record.pieces == first.pieces and not record.timers for record in copies.values()):
        return first, frozenset(copies)
    lattice = STOCK.type(first.type).lattice  # needs no custom join: see EncodedCustom
    states = {replica: lattice.load_all(record.pieces) for replica, record in copies.items()}
    joined = reduce(lattice.join, states.values())
    holders = frozenset(id for id, it in states.items() if lattice.difference(joined, it) is None)
    timers = sorted((timer for record in copies.values() for timer in record.timers), reverse=True)
    soonest = tuple({timer[:2]: timer for timer in timers}.values())
    return first._replace(pieces=(lattice.dump(joined),), timers=soonest), holders


def _cutoffs(known: Cutoffs, pages: Sequence[Page]) -> Cutoffs:
    versions = {page.replica: page.version for page in pages} | dict(known.versions)
    return Cutoffs(known.view, frozenset(versions.items()))


def listing(call: ListPage, pages: Sequence[Page], view: ClusterView) -> Listing:
    found, last = gather(pages)
    quorums = {holders for holders in {it for _, it in found} if view.has_quorums(holders)}
    agreed = {record.name for record, holders in found if holders in quorums}
    map = _latest_map(pages)
    if map and all(_generation_of_map(page, pages) == map.generation for page in pages):
        agreed.add(map.name)
    return Listing(
        records=tuple(record for record, _ in found),
        last=last,
        cutoffs=_cutoffs(call.cutoffs, pages),
        agreed=frozenset(agreed),
        replicas=frozenset(page.replica for page in pages),
        epoch=max(page.epoch for page in pages),
        retired=max(page.retired for page in pages),
        map=map,
    )


@frozen
class ReadingPage:
    """All names up to `after` have been moved under the present view."""

    after: str = ""
    moved: int = 0
    cutoffs: Cutoffs = Cutoffs()

    def conclude(self, pages: Sequence[Page]) -> "ReadingPage | WritingPage":
        if (born := born_in(pages)) is None:
            return self
        found, last = gather(pages)
        cutoffs, retired = _cutoffs(self.cutoffs, pages), max(page.retired for page in pages)
        return WritingPage(self, tuple(found), last, born, cutoffs, retired)


@frozen
class WritingPage:
    """`found` has all that quorums held of the names from the last page's end to `last`."""

    read: ReadingPage
    found: tuple[Gathered, ...]
    last: str | None
    born: int
    cutoffs: Cutoffs
    retired: int  # so that it moves with the keys that it stands for: see protocol/keys.py

    @property
    def moved(self) -> int:
        return self.read.moved + len(self.found)

    @property
    def size(self) -> int:
        return size_in_bytes([record.pieces for record, _ in self.found])

    def lacked_by(self, replica: str) -> tuple[Record, ...]:
        """A replica that has a map still gets its timers. If a reader wrote the map back to it, its
        own timers began only then."""
        return tuple(
            record._replace(pieces=()) if replica in holders else record
            for record, holders in self.found
            if record.timers or replica not in holders
        )

    def conclude(self, epoch: int) -> ReadingPage | None:
        """The next page, or None if it is time to commit. `epoch` is the greatest that answered."""
        if self.born < epochs.floor(epoch):
            return self.read  # that replica did not merge the page
        return None if self.last is None else ReadingPage(self.last, self.moved, self.cutoffs)
