"""An immutable sorted set of names, for listing and paging."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import Self

from rla.core.frozen import frozen


@frozen
class Index:
    """Short sorted runs, so that adding a name copies one run and the list of runs."""

    runs: tuple[tuple[str, ...], ...] = ()

    @classmethod
    def of(cls, names: Iterable[str], length: int) -> Self:
        ordered = sorted(names)
        return cls(tuple(tuple(ordered[at : at + length]) for at in range(0, len(ordered), length)))

    def add(self, name: str, length: int) -> "Index":
        """`name` must be new."""
        if not self.runs:
            return Index(((name,),))
        which = self._run_of(name)
        run = self.runs[which]
        at = bisect_left(run, name)
        run = (*run[:at], name, *run[at:])
        halves = (run[:length], run[length:]) if len(run) >= 2 * length else (run,)
        return Index(self.runs[:which] + halves + self.runs[which + 1 :])

    def without(self, names: Iterable[str]) -> "Index":
        gone = set(names)
        runs = list(self.runs)
        for which in {self._run_of(name) for name in gone}:
            runs[which] = tuple([name for name in runs[which] if name not in gone])
        return Index(tuple(filter(None, runs)))

    def starting_at(self, name: str) -> Iterator[str]:
        for run in self.runs[self._run_of(name) :]:
            yield from run[bisect_left(run, name) :]

    def _run_of(self, name: str) -> int:
        return max(0, bisect_right(self.runs, name, key=itemgetter(0)) - 1)
