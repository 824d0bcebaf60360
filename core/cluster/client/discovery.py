"""How a client finds its cluster, stays in touch with it, and explains a silence."""

from collections.abc import Iterable
from functools import reduce

from attrs import evolve, frozen
from immutables import Map

from rla.core.cluster.protocol.configuration import ClusterView, addresses_of, check_view
from rla.core.cluster.protocol.messages import Status
from rla.core.errors import MembershipError, RlaError, Unavailable
from rla.core.view import View


@frozen
class Discovery:
    """What is known of each address. None of it counts toward a quorum."""

    seeds: tuple[str, ...]
    offers: Map[str, ClusterView] = Map()  # what the seeds said, until a cluster is chosen
    heard: frozenset[str] = frozenset()  # replicas, since the last heartbeat
    trouble: Map[str, str] = Map()  # why an address does not answer, for error messages
    refusing: frozenset[str] = frozenset()  # addresses that answer, but will not talk to us

    def status(self, address: str, status: Status, view: ClusterView | None) -> "Discovery":
        if status.view is None:
            blank = "a blank replica, in no cluster: " + (
                "its data folder is new or was wiped" if view else "form one with `rla init`"
            )
            return self.failed(address, blank)
        if view and status.cluster != view.committed.cluster:
            return self.failed(address, f"a replica of another cluster, {status.cluster}")
        trouble = self.trouble.delete(address) if address in self.trouble else self.trouble
        offers = self.offers
        if view is None and address in self.seeds:
            offers = offers.set(address, status.view)
            same = [offer for offer in offers.values() if offer.committed.cluster == status.cluster]
            check_view(reduce(View.join, same))
        return Discovery(
            self.seeds, offers, self.heard | {status.replica}, trouble, self.refusing - {address}
        )

    def failed(self, address: str, reason: str, refused: bool = False) -> "Discovery":
        refusing = self.refusing | {address} if refused else self.refusing - {address}
        return evolve(self, trouble=self.trouble.set(address, reason), refusing=refusing)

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

    def beat(self, view: ClusterView | None) -> tuple["Discovery", list[str]]:
        """The addresses to greet. Seeds are among them while the known replicas do not answer."""
        addresses = set(addresses_of(view) if view else ())
        if view is None or not view.has_quorums(self.heard):
            addresses.update(self.seeds)
        return evolve(self, heard=frozenset()), sorted(addresses)

    def explain(self, addresses: Iterable[str]) -> str:
        return ", ".join(f"{at} ({self.trouble.get(at, 'no answer')})" for at in sorted(addresses))
