"""What the clients of a failover run saw, and what must hold of it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import combinations, pairwise


@dataclass
class Term:
    """A time throughout which a node was a primary.

    It spans answers on one connection. PostgreSQL cannot become a standby without ending its
    connections, so the node was a primary between those answers too.
    """

    node: str
    start: float
    end: float


@dataclass(frozen=True)
class Commit:
    """A row whose insertion was acknowledged."""

    row: int
    node: str
    time: float


@dataclass
class History:
    terms: list[Term] = field(default_factory=list)
    commits: list[Commit] = field(default_factory=list)

    def overlaps(self) -> list[float]:
        """The length of each time in which two nodes were primaries."""
        pairs = [(a, b) for a, b in combinations(self.terms, 2) if a.node != b.node]
        lengths = [min(a.end, b.end) - max(a.start, b.start) for a, b in pairs]
        return [length for length in lengths if length >= 0]

    def lost(self, rows: Iterable[int]) -> set[int]:
        return {commit.row for commit in self.commits} - set(rows)

    def has_one_term_throughout(self, start: float, end: float) -> bool:
        return any(term.start <= start and end <= term.end for term in self.terms)

    def longest_pause(self, start: float, end: float) -> float:
        times = sorted(commit.time for commit in self.commits if start < commit.time < end)
        return max(later - earlier for earlier, later in pairwise([start, *times, end]))
