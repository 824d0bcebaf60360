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

from attrs import frozen

from rla.core.cluster.protocol import epochs
from rla.core.cluster.protocol.calls import Cutoffs, Listing, ListPage
from rla.core.cluster.protocol.messages import Page, Record
from rla.core.cluster.protocol.object_type import STOCK
from rla.core.lattices.encoded import size_in_bytes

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
    return [_joined(copies[key]) for key in sorted(copies) if key[1] == generations[key[0]]], last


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


def listing(call: ListPage, pages: Sequence[Page]) -> Listing:
    found, last = gather(pages)
    return Listing(tuple(record for record, _ in found), last, _cutoffs(call.cutoffs, pages))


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
        return WritingPage(self, tuple(found), last, born, _cutoffs(self.cutoffs, pages))


@frozen
class WritingPage:
    """`found` has all that quorums held of the names from the last page's end to `last`."""

    read: ReadingPage
    found: tuple[Gathered, ...]
    last: str | None
    born: int
    cutoffs: Cutoffs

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
