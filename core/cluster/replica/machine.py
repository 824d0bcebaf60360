"""The replica's state machine.

It answers on the connections that it accepts. To gossip views and to finish abandoned
reconfigurations it contains a client, its agent.

No response shows state that is not yet on disk: it is held until `Synced`.

After a start, responses are also held until the other replicas have shown the marks that they saw
of this one, or have proved to be down, or a heartbeat has passed. So a replica that was rolled back
is found out before it serves.
"""

from collections.abc import Iterable, Iterator
from typing import Any, Final, Self, assert_never

from attrs import astuple, frozen

from rla.core.cluster.client.machine import ClientTurn, is_in_contact, start_client
from rla.core.cluster.client.timers import HEARTBEAT
from rla.core.cluster.protocol import epochs, messages
from rla.core.cluster.protocol.configuration import ClusterView, replicas_at, view_id
from rla.core.cluster.protocol.marks import NO_MARK, Sightings
from rla.core.cluster.protocol.messages import BatchResponse, Page, Pong, Status
from rla.core.cluster.protocol.object_type import Registry
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.cluster.replica import chores, serving
from rla.core.cluster.replica.anti_entropy import AntiEntropy
from rla.core.cluster.replica.draft import Background, Draft
from rla.core.cluster.replica.formats import untagged
from rla.core.cluster.replica.lineage import LINEAGE, Lineage
from rla.core.cluster.replica.membership import Membership
from rla.core.cluster.replica.objects import Objects
from rla.core.collections.copying import evolve
from rla.core.errors import InvalidValue, LawViolation, LimitExceeded, ProtocolError
from rla.core.lattices.storable import Custom
from rla.core.machine.address import normal_address
from rla.core.machine.effects import ReplicaEffect, Send, Store, Write
from rla.core.machine.events import (
    Disconnected,
    Elapsed,
    Received,
    Receiving,
    ReplicaEvent,
    Synced,
)
from rla.core.machine.message import Message

_RESPONSES: Final = (BatchResponse, Page, messages.Changed)  # what counts toward a quorum


@frozen
class ReplicaState:
    """A replica, as an immutable value. Its fields are private."""

    _membership: Membership
    _objects: Objects
    _durable: int  # everything up to this version is on disk
    _held: tuple[tuple[int, Send], ...]  # each until that version is durable
    _background: Background

    @classmethod
    def start(
        cls,
        id: str,
        stored: Iterable[Store] = (),
        *,
        entropy: int,
        lattices: Iterable[Custom[Any]] = (),
        advertise: str | None = None,
    ) -> tuple[Self, tuple[ReplicaEffect, ...]]:
        """A replica and its first effects.

        `id` is random, and is kept with `stored`, the replica's earlier `Store` effects: if they
        are lost, so is the id. `entropy` is 128 random bits, fresh at every start.
        """
        registry = Registry.of(lattices)
        state, effects = start_replica(id, stored, entropy, registry, advertise, Sizes())
        return cls(*astuple(state, recurse=False)), effects

    def step(self, event: ReplicaEvent) -> tuple["ReplicaState", tuple[ReplicaEffect, ...]]:
        """The next state, and what to do. Raises ProtocolError for a message that makes no sense:
        keep this state, and close the connection that it came on."""
        turn = ReplicaTurn(self)
        try:
            turn.handle(event)
        except (InvalidValue, LimitExceeded, LawViolation) as error:
            raise ProtocolError(f"a message cannot be merged: {error}") from error
        return turn.finish()


def start_replica(
    id: str,
    stored: Iterable[Store],
    entropy: int,
    registry: Registry,
    advertise: str | None,
    sizes: Sizes,
) -> tuple[ReplicaState, tuple[ReplicaEffect, ...]]:
    membership, lineage, version = Membership(id), Lineage(), 0

    def writes() -> Iterator[Write]:
        nonlocal membership, lineage, version
        for store in stored:
            membership = Membership(id, store.view or membership.view)
            version = max(version, store.version)
            for write in store.writes:
                if write.name == LINEAGE:
                    lineage = Lineage.read(write)
                else:
                    yield write

    objects = Objects.recovered(writes(), registry, sizes)
    if lineage.has_met_cluster:
        membership = membership.meet_cluster()
    durable, view = max(version, objects.version), membership.view
    peers = [view.target.directory[peer] for peer in view.replicas if peer != id] if view else []
    background = Background(
        registry,
        advertise and normal_address(advertise),
        agent=start_client((), entropy, None, sizes)[0],
        anti_entropy=AntiEntropy(-(entropy % (1 << 56))),
        lineage=lineage,
        awaited=frozenset(peers),
        view_version=durable + 1,
    )
    objects = evolve(objects.entering(lineage.epoch), version=durable + 1)
    turn = ReplicaTurn(ReplicaState(membership, objects, durable, (), background))
    turn.record(lineage.restarted(durable, entropy))
    turn.out.append(HEARTBEAT)
    if view:
        with turn.agent() as client:
            client.witness = client.witness.told(lineage.sightings, view.replicas)
            client.learn_view(view)
            client.rounds = client.rounds.take_number()
            client.ping(id for id in view.replicas if view.target.directory[id] in peers)
    return turn.finish()


def as_founder(replica: ReplicaState) -> ReplicaState:
    return evolve(replica, background=evolve(replica._background, is_founder=True))


def disqualification_of(replica: ReplicaState) -> str | None:
    return replica._background.lineage.disqualified


def hears_quorums(replica: ReplicaState) -> bool:
    return is_in_contact(replica._background.agent)


def sightings_of(replica: ReplicaState) -> Sightings:
    return ReplicaTurn(replica).sightings()


def lagging_of(replica: ReplicaState) -> tuple[str, ...]:
    return ReplicaTurn(replica).lagging()


def membership_of(replica: ReplicaState) -> Membership:
    return replica._membership


def objects_of(replica: ReplicaState) -> Objects:
    return replica._objects


class ReplicaTurn(Draft):
    """The next `ReplicaState`, while one step builds it. It never outlives that step."""

    def __init__(self, replica: ReplicaState) -> None:
        self.id, self.membership = replica._membership.id, replica._membership
        self.objects, self.background = replica._objects, replica._background
        self.durable, self.held = replica._durable, list(replica._held)
        self.view_changed = False
        self.writes = []
        self.out = []

    def handle(self, event: ReplicaEvent) -> None:
        match event:
            case Received(source, message):
                self.receive(source, message)
            case Synced(version):
                self.durable = max(self.durable, version)
            case Receiving(int(peer)):
                self.post(Send(peer, messages.Arriving(self.id)))
                # What is on its way may have been born in the last epoch, so put off the next.
                readiness = evolve(self.background.readiness, beats=0)
                self.background = evolve(self.background, readiness=readiness)
                if peer == self.background.mover:
                    self.background = evolve(self.background, stalled=0)
            case Receiving(address):
                if view := self.membership.view:
                    patient = self.background.anti_entropy.moving(replicas_at(view, str(address)))
                    self.background = evolve(self.background, anti_entropy=patient)
                self.drive_agent(event)
            case Disconnected(source):
                old = self.background
                peers, awaited = old.peers - {source}, old.awaited - {source}
                formats = old.formats.forgetting(source)
                self.background = evolve(old, peers=peers, awaited=awaited, formats=formats)
                if isinstance(source, str):
                    self.drive_agent(event)
            case Elapsed(chores.CHORES.timer, now):
                self.do_chores(now)
            case Elapsed(timer, now):
                self.drive_agent(event)
                if timer == HEARTBEAT.timer:
                    self.beat(now)
            case _:
                assert_never(event)

    def receive(self, source: str | int, message: Message) -> None:
        formats = self.background.formats.hearing(source, message)
        if formats is not self.background.formats:
            old = self.background.unupgraded
            if isinstance(source, str):
                old = old | {source} if source in formats.old else old - {source}
            self.background = evolve(self.background, formats=formats, unupgraded=old)
        if type(message) is messages.Format1:
            message = untagged(message, self.membership.view)
        if isinstance(source, int):
            serving.serve(self, source, message)
        elif type(message) is Page and self.background.anti_entropy.expects(message):
            self.catch_up(message)
        else:
            self.drive_agent(Received(source, message))
            if type(message) is Pong:
                self.hear_readiness(message)
            if isinstance(message, Status | Pong) and self.is_recent(message.round):
                awaited = self.background.awaited - {source}
                self.background = evolve(self.background, awaited=awaited)
                self.fetch_timers(message.replica)

    def fetch_timers(self, peer: str) -> None:
        """Timers are not stored. So a replica that has started gets its peers' at once, before
        they may restart in turn."""
        upkeep, view = self.objects.upkeep, self.membership.view
        if view and upkeep.expiry and not self.background.lineage.disqualified:
            pulling, sends = self.background.anti_entropy.greeting(
                self.id, peer, view, upkeep.epoch
            )
            self.background = evolve(self.background, anti_entropy=pulling)
            for send in sends:
                self.post(send)

    def hear_readiness(self, pong: Pong) -> None:
        view, readiness = self.membership.view, self.background.readiness
        is_ready = view and pong.ready_under == view_id(view)
        is_ready = is_ready and pong.epoch == self.objects.upkeep.epoch
        ready = readiness.ready | {pong.replica} if is_ready else readiness.ready - {pong.replica}
        readiness = evolve(readiness, ready=ready, heard=readiness.heard | {pong.replica})
        self.background = evolve(self.background, readiness=readiness)

    def is_recent(self, round: int) -> bool:
        """Whether the agent sent that round in this run, so that its answer is not from before."""
        return 0 <= ClientTurn(self.background.agent).rounds.number - round < 1 << 10

    def catch_up(self, page: Page) -> None:
        """Merge a page of anti-entropy, which was asked for under this view and in this epoch."""
        view, background = self.membership.view, self.background
        if page.epoch > self.objects.upkeep.epoch or view is None:
            self.enter(page.epoch)
            return
        self.objects = self.objects.merge_all(page.records, background.registry, self.writes)
        anti_entropy, sends = background.anti_entropy.merged(page, view, self.objects.upkeep.epoch)
        readiness = background.readiness
        if not sends and page.mark != NO_MARK:  # wire format 1 has no marks, and no tombstones
            pulled = readiness.pulled | {page.replica}
            if pulled != readiness.pulled:
                readiness = evolve(readiness, pulled=pulled, pulled_at=self.objects.version)
        self.background = evolve(background, anti_entropy=anti_entropy, readiness=readiness)
        with self.agent() as client:
            client.witness = client.witness.seeing(page.replica, page.mark)
        for send in sends:  # held, so that pulling goes no faster than the disk
            self.send(send, self.objects.version)

    def beat(self, now: float) -> None:
        self.membership, self.objects = self.membership.beat(), chores.note_time(self.objects, now)
        watchers = self.background.watchers.beat()
        self.background = evolve(self.background, watchers=watchers, awaited=frozenset())
        if (sightings := self.sightings()) != self.background.lineage.sightings:
            self.record(evolve(self.background.lineage, sightings=sightings))
        has_met = self.background.is_founder and self.membership.has_met_cluster
        if has_met and not self.background.lineage.has_met_cluster:
            self.record(evolve(self.background.lineage, has_met_cluster=True))
        if (view := self.membership.view) and not self.background.lineage.disqualified:
            self.reclaim(view)
            self.take_over(view)

    def reclaim(self, view: ClusterView) -> None:
        """Go on with anti-entropy, and begin the next epoch if tombstones wait for it."""
        epoch, garbage = self.objects.upkeep.epoch, self.objects.upkeep.garbage
        is_wanted = garbage.awaits_epochs(epochs.horizon(epoch))
        if is_wanted and self.is_ready() and self.background.readiness.are_all_ready(self.id, view):
            self.enter(epoch := epoch + 1)
        old, rest = self.background, self.objects.sizes.rest_beats
        urgent = set(view.replicas) - old.readiness.pulled if is_wanted else set()
        anti_entropy, sends = old.anti_entropy.beat(self.id, view, rest, urgent, epoch)
        for send in sends:
            self.post(send)
        readiness = old.readiness.beat(self.id, view)
        self.background = evolve(old, anti_entropy=anti_entropy, readiness=readiness)

    def take_over(self, view: ClusterView) -> None:
        """Finish a pending change that has stalled."""
        stalled = self.background.stalled + 1 if view.pending else 0
        self.background = evolve(self.background, stalled=stalled)
        # Each replica waits longer than the one before it, so that one takes over at a time.
        rank = view.replicas.index(self.id) if self.id in view.replicas else None
        if rank is not None and stalled > self.objects.sizes.takeover_beats + 2 * rank:
            with self.agent() as client:
                client.start_transfer()

    def do_chores(self, now: float) -> None:
        self.objects = chores.expire(chores.note_time(self.objects, now), now, self.writes)
        if (erased := chores.erase(self.objects, self.writes)) is not self.objects:
            self.objects = erased
            self.record(self.background.lineage)  # our version must outlast what we erased
        has_chores = chores.are_due(self.objects)
        self.background = evolve(self.background, has_chores=has_chores)
        self.out += [chores.CHORES] if has_chores else []

    def finish(self) -> tuple[ReplicaState, tuple[ReplicaEffect, ...]]:
        if self.writes and not self.background.has_chores and chores.are_due(self.objects):
            self.background = evolve(self.background, has_chores=True)
            self.out.append(chores.CHORES)
        if self.writes and self.background.watchers:
            names = [write.name for write in self.writes]
            self.tell(*self.background.watchers.notify(self.id, names, self.objects))
        if self.writes or self.view_changed:
            view = self.membership.view if self.view_changed else None
            self.out.append(Store(self.objects.version, view, tuple(self.writes)))
        held, awaited = [], self.background.awaited
        for version, send in self.held:
            if version > self.durable or (awaited and isinstance(send.message, _RESPONSES)):
                held.append((version, send))
            else:
                self.post(send)
        membership, background = self.membership, self.background
        replica = ReplicaState(membership, self.objects, self.durable, tuple(held), background)
        return replica, tuple(self.out)
