"""Anti-entropy: each replica pulls from each of its peers what changed there.

It brings a replica that was away up to date. It carries a write that reached a quorum to the other
replicas, where watchers may be waiting for it. And it takes each tombstone to every member before
the tombstone is erased: see reclamation/readiness.py.

A replica's *position* at a peer is a mark of that peer: the replica has all that the peer had at
that version, and asks only for what is newer. Positions are stored after the data that they cover,
so a restart costs what was missed. Each request shows its position to the peer, which disqualifies
itself if it was rolled back and that version now means something else (lineage.py).

Timers are not stored, so a run's first sweep of each peer also asks for all of those.
"""

from collections.abc import Iterable, Set
from typing import Final

from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.marks import Mark, Sightings
from rla.core.cluster.protocol.messages import Page, Scan
from rla.core.codec.codec import Codec
from rla.core.codec.values import codec_for
from rla.core.collections.persistent import PersistentMap
from rla.core.errors import InvalidValue
from rla.core.frozen import evolve, frozen
from rla.core.lattices.encoded import WireState
from rla.core.machine.backoff import is_due
from rla.core.machine.effects import Send, Write
from rla.core.machine.names import POSITIONS

_CODEC: Final[Codec[Sightings]] = codec_for(tuple[tuple[str, Mark], ...])
_PATIENCE_BEATS: Final = 4  # before a request is repeated; then at doubling intervals
_MOST_BEATS: Final = 64


@frozen
class Sweep:
    """One pass over a peer's names."""

    round: int
    after: str = ""
    reached: Mark | None = None  # where the peer was when the pass began
    waited: int = 0


@frozen
class AntiEntropy:
    """At most one sweep of each peer is under way, with one request outstanding."""

    round: int  # the latest; negative, unlike the rounds of the replica's own client
    peer: str = ""  # whose turn it was last
    rested: int = 0  # heartbeats since the last sweep began
    sweeps: PersistentMap[str, Sweep] = PersistentMap()
    swept: frozenset[str] = frozenset()  # the peers of which a sweep has ended in this run
    positions: PersistentMap[str, Mark] = PersistentMap()
    stored: Sightings = ()  # the positions, as last stored

    def resumed(self, write: Write) -> "AntiEntropy":
        """With the positions that an earlier run stored."""
        [(_, data)] = write.pieces
        if not isinstance(data, bytes):
            raise InvalidValue("the record of the replica's positions is malformed")
        stored = _CODEC.decode(data)
        return evolve(self, positions=PersistentMap(dict(stored)), stored=stored)

    def storing(self, view: ClusterView, version: int) -> tuple["AntiEntropy", list[Write]]:
        """Store the positions if they have moved. That takes no new version, or the peers'
        positions would move in turn. Wire format 1 names no run, so its positions are left out."""
        known = [(id, self.positions.get(id)) for id in view.replicas]
        stored = tuple([(id, mark) for id, mark in known if mark and mark.run])
        if stored == self.stored:
            return self, []
        piece = version, WireState(_CODEC.encode(stored))
        return evolve(self, stored=stored), [Write(POSITIONS, "", 0, (piece,), False)]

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
        if peer in self.swept or peer in self.sweeps or not is_fellow:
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
        reached = reached or Mark(page.mark.run, page.version)
        if page.last is None:
            sweeps, positions = self.sweeps.delete(peer), self.positions.set(peer, reached)
            return evolve(self, sweeps=sweeps, swept=self.swept | {peer}, positions=positions), []
        pulling = self._advance(peer, page.last, reached)
        return pulling, [pulling._request(peer, view, epoch)]

    def _advance(self, peer: str, after: str, reached: Mark | None) -> "AntiEntropy":
        sweep = Sweep(self.round - 1, after, reached)
        return evolve(self, round=sweep.round, sweeps=self.sweeps.set(peer, sweep))

    def _request(self, peer: str, view: ClusterView, epoch: int) -> Send:
        sweep, position = self.sweeps[peer], self.positions.get(peer)
        scan = Scan(
            sweep.round,
            peer,
            view,
            prefix="",
            after=sweep.after,
            since=position.version if position else 0,
            contents=True,
            cutoff=sweep.reached.version if sweep.reached else None,
            marks=(position,) if position else (),
            epoch=epoch,
            all_timers=peer not in self.swept,
        )
        return Send(view.target.directory[peer], scan)
