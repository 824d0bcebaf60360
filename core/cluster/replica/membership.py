"""Which cluster a replica belongs to, and how a blank one comes to belong to one."""

from typing import Final, Literal

from rla.core.cluster.protocol.configuration import ClusterView, check_view
from rla.core.cluster.protocol.messages import Enlist, Stage
from rla.core.frozen import evolve, frozen

_PLEDGE_BEATS: Final = 10


@frozen
class Membership:
    """Once `view` is set it only grows, and its cluster never changes."""

    id: str
    view: ClusterView | None = None
    pledged_to: str | None = None  # so that racing founders do not each take half of the replicas
    pledged_beats: int = 0
    has_met_cluster: bool = False
    """Whether, while blank, it was sent a message by a cluster that it is not in.
    It may then have taken the address of a member that lost its data: see admin/founding.py."""

    @property
    def role(self) -> Literal["blank", "joining", "member", "removed"]:
        if self.view is None:
            return "blank"
        if self.id in self.view.committed.removed:
            return "removed"
        return "member" if self.id in self.view.committed.members else "joining"

    def hear(self, view: ClusterView | None) -> "Membership":
        """Merge a view of our own cluster. Once in one, a replica heeds no other."""
        if view is None or view is self.view:
            return self
        if self.view is None:
            # The view names our id, so we are a founder that missed its `Enlist`.
            return Membership(self.id, view) if self.id in view.replicas else self.meet_cluster()
        if view.committed.cluster != self.view.committed.cluster:
            return self
        joined = self.view.join(view)
        return self if joined is self.view else Membership(self.id, check_view(joined))

    def meet_cluster(self) -> "Membership":
        return self if self.view else evolve(self, has_met_cluster=True)

    def enlist(self, message: Enlist) -> "Membership":
        cluster = message.view.committed.cluster
        if message.to != self.id or self.view or self.pledged_to not in (None, cluster):
            return self
        if message.stage is Stage.PLEDGE:
            return evolve(self, pledged_to=cluster, pledged_beats=_PLEDGE_BEATS)
        if message.stage is Stage.JOIN:
            return Membership(self.id, message.view)
        return evolve(self, pledged_to=None, pledged_beats=0)

    def beat(self) -> "Membership":
        if self.pledged_beats > 1:
            return evolve(self, pledged_beats=self.pledged_beats - 1)
        return evolve(self, pledged_to=None, pledged_beats=0) if self.pledged_to else self
