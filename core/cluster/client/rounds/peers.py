"""What a client knows of its cluster's replicas, and tells each of them with every request."""

from collections.abc import Iterable
from typing import NamedTuple

from rla.core.cluster.protocol import epochs
from rla.core.cluster.protocol.configuration import ClusterView, ViewId, view_id
from rla.core.cluster.protocol.marks import Mark, Sightings, Witness
from rla.core.frozen import evolve, frozen


class Addressee(NamedTuple):
    """Where a request to one replica goes, and what it begins with."""

    address: str
    id: str
    view: ClusterView | ViewId
    marks: tuple[Mark, ...]


@frozen
class Peers:
    """`view` and `epoch` only grow."""

    view: ClusterView | None = None  # None until the client has found its cluster
    epoch: int = 0  # the greatest that it has heard of
    witness: Witness = Witness()
    informed: frozenset[str] = frozenset()  # the replicas that have the view, and need only its id
    is_confirmed: bool = True
    """Whether a round may carry a state. After a change of view, an empty round comes first.

    A replica that is joining, or has just joined, may know of no epoch, and would take a state of
    any age. The empty round finds the epoch to tell it. It also tells quorums of a pending change,
    and that stops the epoch from rising until the change is committed.
    """

    def under(self, view: ClusterView) -> "Peers":
        is_first = self.view is None and not view.pending
        return evolve(self, view=view, informed=frozenset(), is_confirmed=is_first)

    def in_epoch(self, epoch: int) -> "Peers":
        return evolve(self, epoch=epochs.checked(epoch)) if epoch > self.epoch else self

    def seeing(self, replica: str, mark: Mark) -> "Peers":
        witness = self.witness.seeing(replica, mark)
        if witness is self.witness:
            return self
        return Peers(self.view, self.epoch, witness, self.informed, self.is_confirmed)

    def told(self, sightings: Sightings) -> "Peers":
        """Take in the marks that another process has seen."""
        return evolve(self, witness=self.witness.told(sightings, self._replicas))

    def showing(self, replica: str, view: ClusterView | None) -> "Peers":
        """A replica has said which view it has."""
        has_ours = view is not None and view == self.view
        informed = self.informed | {replica} if has_ours else self.informed - {replica}
        return evolve(self, informed=informed)

    @property
    def sightings(self) -> Sightings:
        return self.witness.sightings(self._replicas)

    @property
    def _replicas(self) -> tuple[str, ...]:
        return self.view.replicas if self.view else ()

    def addressees(self, replicas: Iterable[str]) -> list[Addressee]:
        assert self.view
        view, short, directory = self.view, view_id(self.view), self.view.target.directory
        return [
            Addressee(
                directory[id], id, short if id in self.informed else view, self.witness.of(id)
            )
            for id in replicas
        ]
