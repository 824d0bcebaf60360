"""How a client finds its cluster, and what it knows of each address."""

from collections.abc import Iterable
from functools import reduce

from rla.core.cluster.protocol.configuration import ClusterView, check_view
from rla.core.cluster.protocol.messages import Status
from rla.core.collections.persistent import PersistentMap
from rla.core.errors import MembershipError, RlaError, Unavailable
from rla.core.frozen import evolve, frozen
from rla.core.view import View


@frozen
class Discovery:
    """None of this counts toward a quorum. It chooses the first view, and explains a silence."""

    seeds: tuple[str, ...]
    offers: PersistentMap[str, ClusterView] = PersistentMap()  # from the seeds, for the first view
    trouble: PersistentMap[str, str] = PersistentMap()  # why an address is of no use
    refusing: frozenset[str] = frozenset()  # addresses that answer, but will not talk to us
    occupants: PersistentMap[str, str] = PersistentMap()  # the id there, or "" if it is of no use

    def __contains__(self, address: object) -> bool:
        """Whether the address has answered or failed."""
        return address in self.occupants or address in self.trouble

    def status(self, address: str, status: Status, view: ClusterView | None) -> "Discovery":
        if status.view is None:
            is_stray = view or status.has_met_cluster
            advice = (
                "its data folder is new or was wiped" if is_stray else "form one with `rla init`"
            )
            return self._useless(address, f"a blank replica, in no cluster: {advice}")
        if view and status.cluster != view.committed.cluster:
            return self._useless(address, f"a replica of another cluster, {status.cluster}")
        offers = self.offers
        if view is None and address in self.seeds:
            offers = offers.set(address, status.view)
            same = [offer for offer in offers.values() if offer.committed.cluster == status.cluster]
            check_view(reduce(View.join, same))
        discovery = evolve(self, offers=offers)
        if status.disqualified:
            return discovery._useless(address, f"disqualified: {status.disqualified}")
        return discovery.answered(address, status.replica)

    def answered(self, address: str, replica: str) -> "Discovery":
        if self.occupants.get(address) == replica:
            return self
        trouble = self.trouble.delete(address)
        occupants = self.occupants.set(address, replica)
        return Discovery(self.seeds, self.offers, trouble, self.refusing - {address}, occupants)

    def failed(self, address: str, reason: str, refused: bool = False) -> "Discovery":
        refusing = self.refusing | {address} if refused else self.refusing - {address}
        occupants = self.occupants.delete(address)
        return Discovery(
            self.seeds, self.offers, self.trouble.set(address, reason), refusing, occupants
        )

    def _useless(self, address: str, reason: str) -> "Discovery":
        return evolve(self.failed(address, reason), occupants=self.occupants.set(address, ""))

    def choose(self, *, patient: bool) -> ClusterView | None:
        """The first view. While `patient`, wait for seeds that may be of another cluster."""
        if not self.offers or self.dead_end():
            return None
        view = reduce(View.join, self.offers.values())
        accounted = {*self.offers, *self.trouble, *view.target.directory.values()}
        return None if patient and not accounted.issuperset(self.seeds) else view

    def dead_end(self) -> RlaError | None:
        """Why it is no use waiting for the seeds to give a first view, if so."""
        clusters = {self.offers[at].committed.cluster: at for at in sorted(self.offers)}
        if len(clusters) > 1:
            seeds = " and ".join(clusters.values())
            return MembershipError(f"{seeds} belong to different clusters: name only one")
        if self.seeds and self.refusing.issuperset(self.seeds):
            return Unavailable(f"cannot connect to {self.explain(self.seeds)}")
        return None

    def gone(self, view: ClusterView) -> set[str]:
        """The replicas that are disqualified, or whose place another has taken."""
        directory = view.target.directory
        return {id for id in view.replicas if self.occupants.get(directory[id], id) != id}

    def explain(self, addresses: Iterable[str]) -> str:
        return ", ".join(f"{at} ({self.trouble.get(at, 'no answer')})" for at in sorted(addresses))
