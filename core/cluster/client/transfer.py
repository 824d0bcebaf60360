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

from rla.core.cluster.protocol.calls import Listing, ListPage, Versions
from rla.core.cluster.protocol.messages import Page, Record
from rla.core.cluster.protocol.object_type import STOCK
from rla.core.encoding.lattices import size_in_bytes

Found: TypeAlias = tuple[Record, frozenset[str]]
"""An object, and the replicas that are known to have all of it."""


def gather(pages: Sequence[Page]) -> tuple[list[Found], str | None]:
    """The objects in the range of names that all `pages` cover, and the end of that range."""
    last = min((page.last for page in pages if page.last is not None), default=None)
    copies: dict[tuple[str, str], dict[str, Record]] = {}
    for page in pages:
        for record in page.records:
            if last is None or record.name <= last:
                copies.setdefault((record.name, record.type), {})[page.replica] = record
    return [_joined(copies[key]) for key in sorted(copies)], last


def _joined(copies: Mapping[str, Record]) -> Found:
    first = next(iter(copies.values()))
    if all(record == first for record in copies.values()):
        return first, frozenset(copies)
    lattice = STOCK.type(first.type).lattice  # needs no custom join: see EncodedCustom
    states = {replica: lattice.load_all(record.pieces) for replica, record in copies.items()}
    joined = reduce(lattice.join, states.values())
    holders = frozenset(
        id for id, state in states.items() if lattice.difference(joined, state) is None
    )
    return first._replace(pieces=(lattice.dump(joined),)), holders


def _horizons(known: Versions, pages: Sequence[Page]) -> Versions:
    """Each replica's version when it sent its first page."""
    return frozenset(({page.replica: page.version for page in pages} | dict(known)).items())


def listing(call: ListPage, pages: Sequence[Page]) -> Listing:
    found, last = gather(pages)
    return Listing(tuple(record for record, _ in found), last, _horizons(call.horizons, pages))


@frozen
class ReadingPage:
    """All names up to `after` have been moved under the present view."""

    after: str = ""
    moved: int = 0
    horizons: Versions = frozenset()

    def conclude(self, pages: Sequence[Page]) -> "WritingPage":
        found, last = gather(pages)
        return WritingPage(
            tuple(found), last, self.moved + len(found), _horizons(self.horizons, pages)
        )


@frozen
class WritingPage:
    """`found` has all that quorums held of the names from the last page's end to `last`."""

    found: tuple[Found, ...]
    last: str | None
    moved: int
    horizons: Versions

    @property
    def size(self) -> int:
        return size_in_bytes([record.pieces for record, _ in self.found])

    def lacked_by(self, replica: str) -> tuple[Record, ...]:
        return tuple([record for record, holders in self.found if replica not in holders])

    def conclude(self) -> ReadingPage | None:
        """The next page, or None if it is time to commit."""
        return None if self.last is None else ReadingPage(self.last, self.moved, self.horizons)
