"""What a client knows of one object, and of how much of that each replica has.

With this, both sides send only what the other may lack, and "did this replica answer with exactly
my candidate?" is answered without comparing whole states.
"""

from collections.abc import Collection
from typing import NamedTuple

from attrs import frozen

from rla.core.shape import Plain, Shape, State


class Link(NamedTuple):
    replica: str
    version: int  # the candidate includes all that the replica had at this version
    owed: State  # and this is what it has beyond that


@frozen
class Mirror:
    candidate: State = None  # obj
    links: tuple[Link, ...] = ()

    def link(self, replica: str) -> Link:
        for link in self.links:
            if link.replica == replica:
                return link
        return Link(replica, 0, self.candidate)

    def matches(self, replica: str) -> bool:
        """Whether the replica held exactly the candidate when it last answered."""
        return self.link(replica).owed is None

    def add(self, shape: Shape, delta: State) -> "Mirror":
        new = shape.gain(delta, self.candidate)
        if new is None:
            return self
        links = [Link(id, version, shape.join(owed, new)) for id, version, owed in self.links]
        return Mirror(shape.join(self.candidate, new), tuple(links))

    def absorb(
        self, shape: Shape, replica: str, since: int, version: int, pieces: tuple[Plain, ...]
    ) -> "Mirror":
        """Take in a replica's changes between two versions, if they connect with what we have."""
        _, known, owed = self.link(replica)
        if not since <= known < version:
            return self
        delta = shape.load_all(pieces)
        grown = self.add(shape, delta)
        others = [link for link in grown.links if link.replica != replica]
        return Mirror(grown.candidate, (*others, Link(replica, version, shape.gain(owed, delta))))

    def among(self, replicas: Collection[str]) -> "Mirror":
        if len(self.links) <= len(replicas):
            return self
        return Mirror(self.candidate, tuple(k for k in self.links if k.replica in replicas))
