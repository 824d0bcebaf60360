"""What a client knows of one object, and how much of that each replica has.

With this, both sides send only what the other may lack, and the client can tell that a replica
holds exactly its candidate without comparing whole states.
"""

from collections.abc import Set
from functools import partial
from typing import NamedTuple

from rla.core.frozen import frozen
from rla.core.lattices.encoded import EncodedLattice, EncodedState, WireState


class ReplicaProgress(NamedTuple):
    id: str
    version: int  # the candidate includes all that the replica had at this version
    unacknowledged: EncodedState  # the part of the candidate that it lacked at that version


@frozen
class Progress:
    """For each replica, candidate = its state at `version` ⊔ `unacknowledged`."""

    candidate: EncodedState = None  # the paper's obj
    replicas: tuple[ReplicaProgress, ...] = ()  # the one that answered last comes last

    def of(self, replica: str) -> ReplicaProgress:
        for known in self.replicas:
            if known.id == replica:
                return known
        return ReplicaProgress(replica, 0, self.candidate)

    def matches(self, replica: str) -> bool:
        """Whether the replica held exactly the candidate when it last answered."""
        return self.of(replica).unacknowledged is None

    def matches_at(self, replica: str, version: int) -> bool:
        """Whether it held exactly the candidate at this version. A late response to an earlier
        round may have told of a newer version than the answer in the round under way."""
        _, known, unacknowledged = self.of(replica)
        return known == version and unacknowledged is None

    def versions_of(self, replicas: Set[str]) -> tuple[tuple[str, int], ...]:
        return tuple(sorted([(id, version) for id, version, _ in self.replicas if id in replicas]))

    def add(self, lattice: EncodedLattice, delta: EncodedState) -> "Progress":
        new = lattice.difference(delta, self.candidate)
        if new is None:
            return self
        behind = [ReplicaProgress(id, at, lattice.join(old, new)) for id, at, old in self.replicas]
        return Progress(lattice.join(self.candidate, new), tuple(behind))

    def absorb(
        self, lattice: EncodedLattice, id: str, since: int, until: int, delta: tuple[WireState, ...]
    ) -> "Progress":
        """Join in a replica's changes between two versions, unless that would leave a gap."""
        _, known, unacknowledged = self.of(id)
        if not since <= known < until:
            return self
        changes = lattice.load_all(delta)
        if changes == unacknowledged:  # it has just what we sent, as when nobody else writes
            grown, latest = self, ReplicaProgress(id, until, None)
        else:
            grown = self.add(lattice, changes)
            latest = ReplicaProgress(id, until, lattice.difference(unacknowledged, changes))
        return Progress(grown.candidate, (*[r for r in grown.replicas if r.id != id], latest))

    def without_tombstones(self, lattice: EncodedLattice, before: int) -> "Progress":
        """Without the tombstones made before an epoch."""
        prune = partial(lattice.without_tombstones, before=before)
        behind = [ReplicaProgress(id, at, prune(old)) for id, at, old in self.replicas]
        return Progress(prune(self.candidate), tuple(behind))
