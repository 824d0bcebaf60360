"""The replica's state machine.

It answers on the connections that it accepts. To gossip views and to finish abandoned
reconfigurations it contains a client, its agent.

No message shows state that is not yet on disk: such a message is held until `Synced`.

After a start, responses are also held until the other replicas have shown the marks that they saw
of this one, or have proved to be down, or a heartbeat has passed. So a replica that was rolled back
is found out before it serves.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Final, Self, assert_never

from attrs import astuple, evolve, field, frozen

from rla.core.cluster.client.machine import (
    HEARTBEAT,
    ClientState,
    ClientTurn,
    start_client,
    witness_of,
)
from rla.core.cluster.protocol import messages
from rla.core.cluster.protocol.address import normal_address
from rla.core.cluster.protocol.configuration import ClusterView, replicas_at, view_id
from rla.core.cluster.protocol.effects import ReplicaEffect, Return, Send, Store, Write
from rla.core.cluster.protocol.events import (
    Disconnected,
    Elapsed,
    Received,
    Receiving,
    ReplicaEvent,
    Synced,
)
from rla.core.cluster.protocol.marks import Mark, Sightings
from rla.core.cluster.protocol.messages import BatchRequest, BatchResponse, Merge, Page, Scan
from rla.core.cluster.protocol.object_type import Registry
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.cluster.replica.answers import answer_all
from rla.core.cluster.replica.anti_entropy import AntiEntropy
from rla.core.cluster.replica.formats import Formats, untagged
from rla.core.cluster.replica.lineage import LINEAGE, Lineage
from rla.core.cluster.replica.membership import Membership
from rla.core.cluster.replica.objects import Objects
from rla.core.cluster.replica.watchers import Watchers
from rla.core.encoding.storable import Custom
from rla.core.errors import InvalidValue, LawViolation, LimitExceeded, ProtocolError
from rla.core.view import View

_RESPONSES: Final = (BatchResponse, Page, messages.Changed)  # what counts toward a quorum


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
    peers: frozenset[int] = frozenset()  # connections to tell of a new view
    watchers: Watchers = Watchers()
    stalled: int = 0  # heartbeats since a pending change last showed progress
    mover: int | None = None  # the connection of a client that is finishing that change
    view_version: int = 0  # the version at which the view, and this run, were stored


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
    objects = evolve(objects, version=durable + 1)
    turn = ReplicaTurn(ReplicaState(membership, objects, durable, (), background))
    turn.record(lineage.restarted(durable, entropy))
    turn.out.append(HEARTBEAT)
    if view:
        with turn.agent() as client:
            client.witness = client.witness.told(lineage.sightings, view.replicas)
            client.learn_view(view)
    return turn.finish()


def disqualification_of(replica: ReplicaState) -> str | None:
    return replica._background.lineage.disqualified


def membership_of(replica: ReplicaState) -> Membership:
    return replica._membership


def objects_of(replica: ReplicaState) -> Objects:
    return replica._objects


class ReplicaTurn:
    """The next `ReplicaState`, while one step builds it. It never outlives that step."""

    def __init__(self, replica: ReplicaState) -> None:
        self.id, self.membership = replica._membership.id, replica._membership
        self.objects, self.background = replica._objects, replica._background
        self.durable, self.held = replica._durable, list(replica._held)
        self.view_changed = False
        self.writes: list[Write] = []
        self.out: list[ReplicaEffect] = []

    def handle(self, event: ReplicaEvent) -> None:
        match event:
            case Received(source, message):
                self.receive(source, message)
            case Synced(version):
                self.durable = max(self.durable, version)
            case Receiving(int(peer)):
                self.post(Send(peer, messages.Arriving(self.id)))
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
            case Elapsed(timer):
                self.drive_agent(event)
                if timer == HEARTBEAT.timer:
                    self.beat()
            case _:
                assert_never(event)

    def receive(self, source: str | int, message: messages.Message) -> None:
        formats = self.background.formats.hearing(source, message)
        if formats is not self.background.formats:
            self.background = evolve(self.background, formats=formats)
        if type(message) is messages.Format1:
            message = untagged(message, self.membership.view)
        if isinstance(source, int):
            self.serve(source, message)
        elif type(message) is Page and self.background.anti_entropy.expects(message):
            self.catch_up(message)
        else:
            self.drive_agent(Received(source, message))
            if isinstance(message, messages.Status | messages.Pong):
                awaited = self.background.awaited - {source}
                self.background = evolve(self.background, awaited=awaited)

    def serve(self, peer: int, message: messages.Message) -> None:
        if peer not in self.background.peers:
            self.background = evolve(self.background, peers=self.background.peers | {peer})
        match message:
            case BatchRequest() | Scan() | Merge() | messages.Watch() | messages.Ping():
                if self.is_for_us(message):
                    self.take_part(peer, message)
                elif message.round:
                    self.send_status(peer, message.round)
            case messages.BatchCommit(to, versions):
                for name, version in versions if to == self.id else ():
                    self.objects = self.objects.note_commit(name, version)
            case messages.Hello():
                self.adopt(self.membership.hear(message.view))
                self.send_status(peer, message.round)
            case messages.Enlist():
                self.adopt(self.membership.enlist(message))
                self.send_status(peer, message.round)
            case _:
                raise ProtocolError(f"a replica does not take {type(message).__name__} messages")

    def is_for_us(self, message: messages.Asking) -> bool:
        """Whether we may answer: we are who the sender means, and have exactly its view."""
        theirs = message.view
        if isinstance(theirs, View) and theirs != self.membership.view:
            self.adopt(self.membership.hear(theirs))
        if message.to != self.id or not (ours := self.membership.view):
            return False
        self.check(message.marks)
        is_same = theirs == view_id(ours) if type(theirs) is int else theirs in (None, ours)
        return is_same and not self.background.lineage.disqualified

    def take_part(self, peer: int, message: messages.Asking) -> None:
        """Lines 16 and 17 of the paper, in a round whose view is exactly ours."""
        background, round = self.background, message.round
        match message:
            case BatchRequest(asks=asks):
                registry = background.registry
                self.objects, answers = answer_all(self.objects, asks, registry, self.writes)
                shown = max([answer.version for answer in answers], default=0)
                response = BatchResponse(round, self.id, answers, self.mark(shown))
                self.send(Send(peer, response), shown)
            case Scan():
                (records, last), shown = self.objects.page(message), self.objects.version
                page = Page(round, self.id, records, last, shown, self.mark(shown))
                self.send(Send(peer, page), shown)
                if message.contents and background.mover is None:  # its first Merge may be long
                    self.background = evolve(background, mover=peer)
            case Merge(records=records):
                self.objects = self.objects.merge_all(records, background.registry, self.writes)
                self.background = evolve(background, stalled=0, mover=peer)
                shown = self.objects.version
                self.send(Send(peer, BatchResponse(round, self.id, (), self.mark(shown))), shown)
            case messages.Watch():
                self.tell(*background.watchers.watch(self.id, peer, message, self.objects))
            case messages.Ping():
                if message.transferring:
                    self.background = evolve(background, stalled=0, mover=peer)
                elif background.mover == peer:
                    self.background = evolve(background, mover=None)
                sends = [send.message for _, send in self.held if send.to == peer]
                held = tuple([m.round for m in sends if isinstance(m, BatchResponse | Page)])
                pong = messages.Pong(round, self.id, held, self.mark(0), self.sightings())
                self.send(Send(peer, pong), 0)
            case _:
                assert_never(message)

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

    def catch_up(self, page: Page) -> None:
        assert self.membership.view
        self.objects = self.objects.merge_all(page.records, self.background.registry, self.writes)
        anti_entropy, sends = self.background.anti_entropy.merged(page, self.membership.view)
        self.background = evolve(self.background, anti_entropy=anti_entropy)
        with self.agent() as client:
            client.witness = client.witness.seeing(page.replica, page.mark)
        for send in sends:  # held, so that pulling goes no faster than the disk
            self.send(send, self.objects.version)

    def beat(self) -> None:
        self.membership, sizes = self.membership.beat(), self.objects.sizes
        watchers = self.background.watchers.beat()
        self.background = evolve(self.background, watchers=watchers, awaited=frozenset())
        if (sightings := self.sightings()) != self.background.lineage.sightings:
            self.record(evolve(self.background.lineage, sightings=sightings))
        old = self.background
        if (view := self.membership.view) and not old.lineage.disqualified:
            anti_entropy, sends = old.anti_entropy.beat(self.id, view, sizes.rest_beats)
            for send in sends:
                self.post(send)
            stalled = old.stalled + 1 if view.pending else 0
            self.background = evolve(old, anti_entropy=anti_entropy, stalled=stalled)
            # Each replica waits longer than the one before it, so that one takes over at a time.
            rank = view.replicas.index(self.id) if self.id in view.replicas else None
            if rank is not None and stalled > sizes.takeover_beats + 2 * rank:
                with self.agent() as client:
                    client.start_transfer()

    def drive_agent(self, event: Received | Receiving | Disconnected | Elapsed) -> None:
        with self.agent() as client:
            client.handle(event)
        self.adopt(self.membership.hear(client.view))
        self.check(client.witness.of(self.id))

    @contextmanager
    def agent(self) -> Iterator[ClientTurn]:
        """One step of the agent."""
        yield (turn := ClientTurn(self.background.agent))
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
        version = self.objects.version
        self.background = evolve(self.background, view_version=version, stalled=0, mover=None)
        self.announce()

    def announce(self) -> None:
        for peer in sorted(self.background.peers):
            self.send_status(peer, 0)

    def send_status(self, peer: int, round: int) -> None:
        membership, background = self.membership, self.background
        status = messages.Status(
            round,
            self.id,
            membership.view,
            background.advertise,
            background.registry.names,
            membership.held_for,
            len(self.objects.entries),
            self.mark(0),
            self.sightings(),
            background.lineage.disqualified,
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

    def finish(self) -> tuple[ReplicaState, tuple[ReplicaEffect, ...]]:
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
