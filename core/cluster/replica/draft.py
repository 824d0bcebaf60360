"""One step of a replica, while it is being worked out: what it stores, and what it sends."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from attrs import field, frozen

from rla.core.cluster.client.machine import ClientState, ClientTurn, witness_of
from rla.core.cluster.protocol import epochs, messages
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.marks import Mark, Sightings
from rla.core.cluster.protocol.object_type import Registry
from rla.core.cluster.replica.anti_entropy import AntiEntropy
from rla.core.cluster.replica.formats import Formats
from rla.core.cluster.replica.lineage import Lineage
from rla.core.cluster.replica.membership import Membership
from rla.core.cluster.replica.objects import Objects
from rla.core.cluster.replica.readiness import Readiness
from rla.core.cluster.replica.watchers import Watchers
from rla.core.collections.copying import evolve
from rla.core.machine.effects import ReplicaEffect, Return, Send, Write
from rla.core.machine.events import Disconnected, Elapsed, Received, Receiving


@frozen
class Background:
    """The parts of a replica that change rarely, kept apart so that the usual step copies less."""

    registry: Registry = field(eq=False)
    advertise: str | None
    agent: ClientState  # always has the replica's view
    anti_entropy: AntiEntropy
    lineage: Lineage
    awaited: frozenset[str]  # the addresses of the replicas that have yet to vouch for this run
    formats: Formats = Formats()
    unupgraded: frozenset[str] = frozenset()  # addresses that last answered in wire format 1
    readiness: Readiness = Readiness()
    is_founder: bool = False  # whether it was given founders, and so could found a cluster
    has_chores: bool = False  # whether that timer is set
    peers: frozenset[int] = frozenset()  # connections to tell of a new view
    watchers: Watchers = Watchers()
    stalled: int = 0  # heartbeats since a pending change last showed progress
    mover: int | None = None  # the connection of a client that is finishing that change
    view_version: int = 0  # the version at which the view, the epoch and this run were stored


class Draft:
    """The parts of the next `ReplicaState`, and its effects. It never outlives the step."""

    id: str
    membership: Membership
    objects: Objects
    background: Background
    durable: int
    held: list[tuple[int, Send]]
    view_changed: bool
    writes: list[Write]
    out: list[ReplicaEffect]

    def mark(self, shown: int) -> Mark:
        """For a message that is held until version `shown` is on disk."""
        return Mark(self.background.lineage.run, max(shown, self.durable))

    def sightings(self) -> Sightings:
        view = self.membership.view
        return witness_of(self.background.agent).sightings(view.replicas if view else ())

    def check(self, marks: Iterable[Mark]) -> None:
        lineage = self.background.lineage.shown(marks, self.objects.version)
        if lineage is not self.background.lineage:
            self.held.clear()
            self.record(lineage)
            self.announce()

    def record(self, lineage: Lineage) -> None:
        """This takes no new version, or the peers would have a new mark to record in turn."""
        self.background = evolve(self.background, lineage=lineage)
        self.writes.append(lineage.write(self.objects.version))

    def drive_agent(self, event: Received | Receiving | Disconnected | Elapsed) -> None:
        with self.agent() as client:
            client.handle(event)
        self.adopt(self.membership.hear(client.view))
        self.check(client.witness.of(self.id))
        self.enter(client.epoch)

    @contextmanager
    def agent(self) -> Iterator[ClientTurn]:
        """One step of the agent."""
        turn = ClientTurn(self.background.agent)
        turn.hear_epoch(self.objects.upkeep.epoch)
        yield turn
        agent, effects = turn.finish()
        self.background = evolve(self.background, agent=agent)
        for effect in effects:
            if isinstance(effect, Send):
                self.post(effect, turn.view)
            elif not isinstance(effect, Return):
                self.out.append(effect)

    def adopt(self, membership: Membership) -> None:
        """A new view is stored, and passed on to all who are connected."""
        view, old = membership.view, self.membership.view
        self.membership = membership
        if view is None or view is old:
            return
        self.view_changed = True
        self.objects = evolve(self.objects, version=self.objects.version + 1)
        with self.agent() as client:
            client.learn_view(view)
        self.background = evolve(self.background, stalled=0, mover=None)
        self.start_afresh()
        self.announce()

    def enter(self, epoch: int) -> None:
        """Take on a later epoch. Nothing more is answered until that is on disk."""
        if epoch > self.objects.upkeep.epoch:
            objects = self.objects.entering(epochs.checked(epoch))
            self.objects = evolve(objects, version=objects.version + 1)
            self.record(evolve(self.background.lineage, epoch=epoch))
            self.start_afresh()

    def start_afresh(self) -> None:
        self.background = evolve(
            self.background,
            view_version=self.objects.version,
            anti_entropy=self.background.anti_entropy.restarted(),
            readiness=Readiness(),
        )

    def is_ready(self) -> bool:
        view, readiness = self.membership.view, self.background.readiness
        beats = self.objects.sizes.epoch_beats
        return view is not None and readiness.is_ready(self.id, view, self.durable, beats)

    def lagging(self) -> tuple[str, ...]:
        """The members that this replica's tombstones wait for."""
        view, beats = self.membership.view, self.objects.sizes.epoch_beats
        if not (view and self.objects.upkeep.garbage):
            return ()
        return self.background.readiness.lagging(self.id, view, beats)

    def announce(self) -> None:
        for peer in sorted(self.background.peers):
            self.send_status(peer, 0)

    def send_status(self, peer: int, round: int) -> None:
        membership, background, upkeep = self.membership, self.background, self.objects.upkeep
        status = messages.Status(
            round,
            self.id,
            membership.view,
            background.advertise,
            background.registry.names,
            membership.pledged_to,
            self.objects.count,
            self.mark(0),
            self.sightings(),
            background.lineage.disqualified,
            upkeep.epoch,
            len(upkeep.garbage),
            self.lagging(),
            membership.has_met_cluster,
        )
        self.send(Send(peer, status), 0)

    def tell(self, watchers: Watchers, sends: list[Send]) -> None:
        self.background = evolve(self.background, watchers=watchers)
        for send in sends:
            self.send(send, self.objects.version)

    def send(self, send: Send, shown: int) -> None:
        """Send once the view, and everything up to version `shown`, is on disk."""
        self.held.append((max(shown, self.background.view_version), send))

    def post(self, send: Send, view: ClusterView | None = None) -> None:
        """Send at once, in the format of the peer."""
        if tagged := self.background.formats.tagged(send, view or self.membership.view):
            self.out.append(tagged)
