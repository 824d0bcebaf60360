"""When a replica takes over a transfer from a client that seems to have died.

A pending change of members cannot be taken back, and until it is committed every call needs quorums
of both the old and the new members. So someone has to finish it. It is safe for several to try at
once, and this only keeps them from wasting their work.
"""

from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.frozen import evolve, frozen


@frozen
class Takeover:
    """Of the present view."""

    stalled: int = 0  # heartbeats since the pending change last showed progress
    mover: int | None = None  # the connection of a client that is finishing it

    def scanned_by(self, peer: int) -> "Takeover":
        """The first `Merge` may be long, and its bytes must count as progress."""
        return evolve(self, mover=peer) if self.mover is None else self

    def moved_by(self, peer: int) -> "Takeover":
        return Takeover(0, peer)

    def pinged_by(self, peer: int, *, transferring: bool) -> "Takeover":
        if transferring:
            return self.moved_by(peer)
        return evolve(self, mover=None) if peer == self.mover else self

    def receiving_from(self, peer: int) -> "Takeover":
        return self.moved_by(peer) if peer == self.mover else self

    def beat(self, view: ClusterView) -> "Takeover":
        return evolve(self, stalled=self.stalled + 1 if view.pending else 0)

    def is_due(self, me: str, view: ClusterView, patience: int) -> bool:
        """Each replica waits longer than the one before it, so that one takes over at a time."""
        return me in view.replicas and self.stalled > patience + 2 * view.replicas.index(me)
