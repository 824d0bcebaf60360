"""When the cluster may enter its next epoch (protocol/epochs.py says what epochs are for).

A member is *ready* once, in this epoch and under this view, it has pulled all that each other
member has, and the epoch has lasted long enough to spare calls in flight. A replica that has
tombstones, and finds every member ready under a view with nothing pending, begins the next epoch.
So reclaiming waits while a member is down, and a cluster that deletes nothing stays in one epoch.
"""

from attrs import frozen

from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.collections.copying import evolve


@frozen
class Readiness:
    """Of one epoch under one view. It starts afresh when either changes."""

    pulled: frozenset[str] = frozenset()  # the peers whose sweeps began and ended in it
    pulled_at: int = 0  # our version when the last of them ended
    beats: int = 0  # since it began, or since a long message last held things up
    ready: frozenset[str] = frozenset()  # the peers that have said that they are
    heard: frozenset[str] = frozenset()  # the peers that have answered since the last heartbeat
    silent: frozenset[str] = frozenset()  # those that did not, before that

    def is_ready(self, me: str, view: ClusterView, durable: int, epoch_beats: int) -> bool:
        has_all = self.pulled.issuperset(id for id in view.replicas if id != me)
        is_settled = not view.pending and me in view.replicas and self.beats >= epoch_beats
        return has_all and is_settled and self.pulled_at <= durable

    def are_all_ready(self, me: str, view: ClusterView) -> bool:
        """Whether all but `me` are."""
        return self.ready.issuperset(id for id in view.replicas if id != me)

    def beat(self, me: str, view: ClusterView) -> "Readiness":
        silent = frozenset(view.replicas) - self.heard - {me}
        return evolve(self, beats=self.beats + 1, heard=frozenset(), silent=silent)

    def lagging(self, me: str, view: ClusterView, epoch_beats: int) -> tuple[str, ...]:
        """Who holds up the next epoch. A silent member keeps all the others from being ready."""
        if self.silent and self.beats > 1:
            return tuple(sorted(self.silent))
        is_overdue = self.beats > 3 * epoch_beats
        return tuple(id for id in view.replicas if is_overdue and id not in {me, *self.ready})
