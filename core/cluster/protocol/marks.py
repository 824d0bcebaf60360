"""Evidence of how far each replica has got, with which a rolled-back or copied one is found out.

Each start of a replica is a *run*, with a number of its own. Each response carries a *mark*: the
run, and a version that is on disk. Whoever has seen a mark shows it to that replica with every
request, and a replica whose own history does not contain the mark disqualifies itself (see
replica/lineage.py). A mark is a fact about the past, so a late message cannot raise a false alarm.
"""

from collections.abc import Collection, Iterable
from typing import Final, NamedTuple, TypeAlias

from rla.core.collections.persistent import PersistentMap
from rla.core.frozen import frozen


class Mark(NamedTuple):
    run: int  # later runs on one data folder have greater numbers
    version: int


NO_MARK: Final = Mark(0, 0)

Sightings: TypeAlias = tuple[tuple[str, Mark], ...]
"""Marks, each with the id of its replica."""


@frozen
class Witness:
    """The greatest mark seen in each of a replica's last two runs, latest first. With two, each of
    two copies of a data folder is shown the run of the other."""

    marks: PersistentMap[str, tuple[Mark, ...]] = PersistentMap()

    def of(self, replica: str) -> tuple[Mark, ...]:
        return self.marks.get(replica, ())

    def seeing(self, replica: str, mark: Mark) -> "Witness":
        old = self.marks.get(replica, ())
        if old and old[0].run == mark.run:
            return Witness(self.marks.set(replica, (mark, *old[1:]))) if mark > old[0] else self
        versions = dict(sorted([*old, mark]))
        new = tuple([Mark(*pair) for pair in reversed(versions.items()) if pair[0]][:2])
        return self if new == old else Witness(self.marks.set(replica, new))

    def told(self, sightings: Iterable[tuple[str, Mark]], replicas: Collection[str]) -> "Witness":
        """Take in what another process has seen of `replicas`."""
        witness = self
        for replica, mark in sightings:
            witness = witness.seeing(replica, mark) if replica in replicas else witness
        return witness

    def sightings(self, replicas: Iterable[str]) -> Sightings:
        return tuple([(replica, mark) for replica in replicas for mark in self.of(replica)])
