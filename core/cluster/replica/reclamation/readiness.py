"""When the cluster may enter its next epoch (protocol/epochs.py says what epochs are for).

A member is *ready* once, in this epoch and under this view, it has pulled all that each other
member has, and the epoch has lasted long enough to spare calls in flight. A replica that has
tombstones, and finds every member ready under a view with nothing pending, begins the next epoch.
So reclaiming waits while a member is down, and a cluster that deletes nothing stays in one epoch.
"""

from rla.core.cluster.protocol.configuration import ClusterView, view_id
from rla.core.cluster.protocol.messages import Pong
from rla.core.frozen import evolve, frozen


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

    def having_pulled(self, peer: str, version: int) -> "Readiness":
        """A sweep of `peer` has ended, and has left this replica at `version`."""
        if peer in self.pulled:
            return self
        return evolve(self, pulled=self.pulled | {peer}, pulled_at=version)

    def hearing(self, pong: Pong, view: ClusterView | None, epoch: int) -> "Readiness":
        is_ready = view is not None and pong.ready_under == view_id(view) and pong.epoch == epoch
        ready = self.ready | {pong.replica} if is_ready else self.ready - {pong.replica}
        return evolve(self, ready=ready, heard=self.heard | {pong.replica})

    def postponed(self) -> "Readiness":
        """A long message is coming in. It may have been born in the last epoch, and would then be
        refused if the next one began."""
        return evolve(self, beats=0)

    def beat(self, me: str, view: ClusterView) -> "Readiness":
        silent = frozenset(view.replicas) - self.heard - {me}
        return evolve(self, beats=self.beats + 1, heard=frozenset(), silent=silent)

    def lagging(self, me: str, view: ClusterView, epoch_beats: int) -> tuple[str, ...]:
        """Who holds up the next epoch. A silent member keeps all the others from being ready."""
        if self.silent and self.beats > 1:
            return tuple(sorted(self.silent))
        is_overdue = self.beats > 3 * epoch_beats
        return tuple(id for id in view.replicas if is_overdue and id not in {me, *self.ready})
