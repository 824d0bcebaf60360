"""Moving every name to a new configuration, a page at a time.

Each page takes two stable rounds: one reads it from quorums of all queried configurations, and one
writes what was found to them. Any write that the read missed has met a replica that knew of the
pending configuration, and so reaches its quorums by itself.

When the last page is written, the view's target is committed. If the view changes first, the
transfer starts over, since the pages moved so far have not reached the configurations now queried.
"""

from collections.abc import Sequence

from attrs import frozen

from rla.core.cluster.calls import Listing
from rla.core.cluster.messages import Merge, Page, Record, Scan
from rla.core.cluster.roster import ClusterView
from rla.core.shape import weigh


def gather(pages: Sequence[Page]) -> tuple[list[tuple[Record, frozenset[str]]], str | None]:
    """The distinct records in the range of names that all `pages` cover, each with the replicas
    that hold it; and the end of that range."""
    last = min((page.last for page in pages if page.last is not None), default=None)
    found: dict[str, list[tuple[Record, set[str]]]] = {}
    for page in pages:
        for record in page.records:
            if last is not None and record.name > last:
                break
            variants = found.setdefault(record.name, [])
            for known, holders in variants:
                if known == record:
                    holders.add(page.replica)
                    break
            else:
                variants.append((record, {page.replica}))
    return [(r, frozenset(holders)) for name in sorted(found) for r, holders in found[name]], last


def listing(pages: Sequence[Page]) -> Listing:
    found, last = gather(pages)
    return Listing(tuple(record for record, _ in found), last)


@frozen
class ReadingPage:
    after: str = ""
    moved: int = 0

    def request(self, round: int, to: str, view: ClusterView) -> Scan:
        return Scan(round, to, view, "", self.after, 0, contents=True)

    def conclude(self, pages: Sequence[Page]) -> "WritingPage":
        found, last = gather(pages)
        return WritingPage(tuple(found), last, self.moved + len({r.name for r, _ in found}))


@frozen
class WritingPage:
    """The records go as they came, for the replicas to join: a mover needs to know no lattice."""

    found: tuple[tuple[Record, frozenset[str]], ...]
    last: str | None
    moved: int

    @property
    def weight(self) -> int:
        return weigh([record.pieces for record, _ in self.found])

    def request(self, round: int, to: str, view: ClusterView) -> Merge:
        return Merge(round, to, view, tuple([r for r, holders in self.found if to not in holders]))

    def conclude(self) -> ReadingPage | None:
        """The next page, or None if it is time to commit."""
        return None if self.last is None else ReadingPage(self.last, self.moved)
