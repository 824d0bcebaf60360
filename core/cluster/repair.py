"""Background repair: each replica pulls, from one peer after another, what changed there.

Safety does not depend on it. It brings a replica that was away up to date, and it carries a write
that reached a quorum to the rest, where watchers may be waiting for it.
"""

from typing import Final

from attrs import evolve, frozen
from immutables import Map

from rla.core.cluster.effects import Send
from rla.core.cluster.messages import Page, Scan
from rla.core.cluster.roster import ClusterView

_REST_BEATS: Final = 2
_PATIENCE_BEATS: Final = 4
_MOST_BEATS: Final = 256


@frozen
class Repair:
    round: int  # negative, unlike the rounds of the replica's own client
    peer: str = ""
    sweeping: bool = False
    reached: int | None = None  # the peer's version when this sweep began
    idle: int = 0
    patience: int = _PATIENCE_BEATS  # doubles when it runs out: a large page may just be slow
    pulled: Map[str, int] = Map()  # we have all that each peer had at this version

    def beat(self, me: str, view: ClusterView) -> tuple["Repair", list[Send]]:
        peers = [id for id in view.replicas if id != me]
        limit = self.patience if self.sweeping else _REST_BEATS
        # A pending change is about to move everything anyway.
        if self.idle + 1 < limit or view.pending or not peers or me not in view.replicas:
            return evolve(self, idle=min(self.idle + 1, limit)), []
        peer = next((id for id in peers if id > self.peer), peers[0])
        patience = min(2 * self.patience, _MOST_BEATS) if self.sweeping else self.patience
        return evolve(self, peer=peer, reached=None, patience=patience)._pull(view, after="")

    def expects(self, page: Page) -> bool:
        return self.sweeping and (page.round, page.replica) == (self.round, self.peer)

    def merged(self, page: Page, view: ClusterView) -> tuple["Repair", list[Send]]:
        reached = page.version if self.reached is None else self.reached
        if page.last is not None:
            return evolve(self, reached=reached)._pull(view, page.last)
        return Repair(self.round, self.peer, pulled=self.pulled.set(self.peer, reached)), []

    def _pull(self, view: ClusterView, after: str) -> tuple["Repair", list[Send]]:
        since = self.pulled.get(self.peer, 0)
        scan = Scan(self.round - 1, self.peer, view, "", after, since, contents=True)
        repair = evolve(self, round=scan.round, sweeping=True, idle=0)
        return repair, [Send(view.target.directory[self.peer], scan)]
