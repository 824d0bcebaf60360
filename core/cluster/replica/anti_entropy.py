"""Anti-entropy: each replica pulls from each of its peers what changed there.

It brings a replica that was away up to date. It carries a write that reached a quorum to the other
replicas, where watchers may be waiting for it. And it takes each tombstone to every member before
the tombstone is erased: see reclamation/readiness.py.
"""

from collections.abc import Iterable, Set
from typing import Final

from attrs import frozen

from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.messages import Page, Scan
from rla.core.collections.copying import evolve
from rla.core.collections.persistent import PersistentMap
from rla.core.machine.backoff import is_due
from rla.core.machine.effects import Send

_PATIENCE_BEATS: Final = 4  # before a request is repeated; then at doubling intervals
_MOST_BEATS: Final = 64


@frozen
class Sweep:
    """One pass over a peer's names."""

    round: int
    after: str = ""
    reached: int | None = None  # the peer's version when the pass began
    waited: int = 0


@frozen
class AntiEntropy:
    """At most one sweep of each peer is under way, with one request outstanding."""

    round: int  # the latest; negative, unlike the rounds of the replica's own client
    peer: str = ""  # whose turn it was last
    rested: int = 0  # heartbeats since the last sweep began
    sweeps: PersistentMap[str, Sweep] = PersistentMap()
    pulled: PersistentMap[str, int] = PersistentMap()  # we have all that each had at this version

    def beat(
        self, me: str, view: ClusterView, rest_beats: int, urgent: Set[str], epoch: int
    ) -> tuple["AntiEntropy", list[Send]]:
        """`urgent` are the peers to sweep without resting first."""
        peers = [id for id in view.replicas if id != me]
        # A pending change is about to move everything anyway.
        if view.pending or me not in view.replicas:
            return self, []
        going = {id: self.sweeps[id] for id in peers if id in self.sweeps}
        sweeps = {id: evolve(sweep, waited=sweep.waited + 1) for id, sweep in going.items()}
        due = [
            id for id, sweep in sweeps.items() if is_due(sweep.waited, _PATIENCE_BEATS, _MOST_BEATS)
        ]
        pulling = evolve(
            self, rested=min(self.rested + 1, rest_beats), sweeps=PersistentMap(sweeps)
        )
        for peer in [id for id in peers if id in urgent and id not in sweeps]:
            pulling = pulling._advance(peer, "", None)
            due.append(peer)
        sweeps = dict(pulling.sweeps.items())
        if pulling.rested == rest_beats and (idle := [id for id in peers if id not in sweeps]):
            peer = next((id for id in idle if id > self.peer), idle[0])
            pulling = evolve(pulling, peer=peer, rested=0)._advance(peer, "", None)
            due.append(peer)
        return pulling, [pulling._request(id, view, epoch) for id in due]

    def first_sweep(
        self, me: str, peer: str, view: ClusterView, epoch: int
    ) -> tuple["AntiEntropy", list[Send]]:
        """Sweep a fellow member at once, if this run of the replica has yet to. Timers are not
        stored, so a replica that has started fetches its peers' before they may restart in turn."""
        is_fellow = peer != me and view.committed.members.issuperset([me, peer])
        if peer in self.pulled or peer in self.sweeps or not is_fellow:
            return self, []
        pulling = self._advance(peer, "", None)
        return pulling, [pulling._request(peer, view, epoch)]

    def restarted(self) -> "AntiEntropy":
        """For a new view or epoch. A page from before might bring back what was deleted."""
        return evolve(self, sweeps=PersistentMap())

    def moving(self, peers: Iterable[str]) -> "AntiEntropy":
        """A long page from these peers is on its way, and must not be asked for again."""
        patient = {id: evolve(self.sweeps[id], waited=0) for id in peers if id in self.sweeps}
        return evolve(self, sweeps=self.sweeps.update(patient))

    def expects(self, page: Page) -> bool:
        sweep = self.sweeps.get(page.replica)
        return sweep is not None and sweep.round == page.round

    def merged(self, page: Page, view: ClusterView, epoch: int) -> tuple["AntiEntropy", list[Send]]:
        peer, reached = page.replica, self.sweeps[page.replica].reached
        reached = page.version if reached is None else reached
        if page.last is None:
            pulled = self.pulled.set(peer, reached)
            return evolve(self, sweeps=self.sweeps.delete(peer), pulled=pulled), []
        pulling = self._advance(peer, page.last, reached)
        return pulling, [pulling._request(peer, view, epoch)]

    def _advance(self, peer: str, after: str, reached: int | None) -> "AntiEntropy":
        sweep = Sweep(self.round - 1, after, reached)
        return evolve(self, round=sweep.round, sweeps=self.sweeps.set(peer, sweep))

    def _request(self, peer: str, view: ClusterView, epoch: int) -> Send:
        sweep, since = self.sweeps[peer], self.pulled.get(peer, 0)
        scan = Scan(
            sweep.round,
            peer,
            view,
            prefix="",
            after=sweep.after,
            since=since,
            contents=True,
            cutoff=sweep.reached,
            epoch=epoch,
        )
        return Send(view.target.directory[peer], scan)
