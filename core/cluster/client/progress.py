"""What a client knows of one object, and of how much of that each replica has.

With this, both sides send only what the other may lack, and "did this replica answer with exactly
my candidate?" is answered without comparing whole states.
"""

from collections.abc import Collection
from typing import NamedTuple

from attrs import frozen

from rla.core.encoding.lattices import EncodedLattice, EncodedState, WireState


class ReplicaProgress(NamedTuple):
    replica: str
    version: int  # the candidate includes all that the replica had at this version
    unacknowledged: EncodedState  # and this is what it has beyond that


@frozen
class Progress:
    candidate: EncodedState = None  # obj
    links: tuple[ReplicaProgress, ...] = ()

    def link(self, replica: str) -> ReplicaProgress:
        for link in self.links:
            if link.replica == replica:
                return link
        return ReplicaProgress(replica, 0, self.candidate)

    def matches(self, replica: str) -> bool:
        """Whether the replica held exactly the candidate when it last answered."""
        return self.link(replica).unacknowledged is None

    def add(self, shape: EncodedLattice, delta: EncodedState) -> "Progress":
        new = shape.difference(delta, self.candidate)
        if new is None:
            return self
        links = [
            ReplicaProgress(id, version, shape.join(unacknowledged, new))
            for id, version, unacknowledged in self.links
        ]
        return Progress(shape.join(self.candidate, new), tuple(links))

    def absorb(
        self,
        shape: EncodedLattice,
        replica: str,
        since: int,
        version: int,
        pieces: tuple[WireState, ...],
    ) -> "Progress":
        """Take in a replica's changes between two versions, if they connect with what we have."""
        _, known, unacknowledged = self.link(replica)
        if not since <= known < version:
            return self
        delta = shape.load_all(pieces)
        grown = self.add(shape, delta)
        others = [link for link in grown.links if link.replica != replica]
        return Progress(
            grown.candidate,
            (*others, ReplicaProgress(replica, version, shape.difference(unacknowledged, delta))),
        )

    def among(self, replicas: Collection[str]) -> "Progress":
        if len(self.links) <= len(replicas):
            return self
        return Progress(self.candidate, tuple(k for k in self.links if k.replica in replicas))
