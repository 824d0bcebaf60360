"""The replica's state machine.

It answers on the connections that it accepts. To gossip views and to finish abandoned
reconfigurations it contains a client, its agent.

No message shows state that is not yet on disk: such a message is held until `Synced`.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Self, assert_never

from attrs import astuple, evolve, field, frozen

from rla.core.cluster.client.machine import HEARTBEAT, ClientState, ClientTurn, start_client
from rla.core.cluster.protocol import messages
from rla.core.cluster.protocol.address import normal_address
from rla.core.cluster.protocol.effects import ReplicaEffect, Return, Send, Store, Write
from rla.core.cluster.protocol.events import (
    Disconnected,
    Elapsed,
    Received,
    Receiving,
    ReplicaEvent,
    Synced,
)
from rla.core.cluster.protocol.messages import BatchRequest, BatchResponse, Merge, Page, Scan
from rla.core.cluster.protocol.object_type import Registry
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.cluster.replica.answers import answer_all
from rla.core.cluster.replica.anti_entropy import AntiEntropy
from rla.core.cluster.replica.membership import Membership
from rla.core.cluster.replica.objects import Objects
from rla.core.cluster.replica.watchers import Watchers
from rla.core.encoding.storable import Custom
from rla.core.errors import InvalidValue, LawViolation, LimitExceeded, ProtocolError


@frozen
class Background:
    """The parts of a replica that change rarely, kept apart so that the usual step copies less."""

    registry: Registry = field(eq=False)
    advertise: str | None
    agent: ClientState  # always has the replica's view
    anti_entropy: AntiEntropy
    peers: frozenset[int] = frozenset()  # connections to tell of a new view
    watchers: Watchers = Watchers()
    stalled: int = 0  # heartbeats since a pending change last showed progress
    view_version: int = 0  # the version at which the view was stored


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
    membership, version = Membership(id), 0

    def writes() -> Iterator[Write]:
        nonlocal membership, version
        for store in stored:
            membership = Membership(id, store.view or membership.view)
            version = max(version, store.version)
            yield from store.writes

    objects = Objects.recovered(writes(), registry, sizes)
    objects = evolve(objects, version=max(version, objects.version))
    agent, _ = start_client((), entropy, None, sizes)
    anti_entropy = AntiEntropy(-(entropy % (1 << 56)))
    background = Background(registry, advertise and normal_address(advertise), agent, anti_entropy)
    turn = ReplicaTurn(ReplicaState(membership, objects, objects.version, (), background))
    turn.out.append(HEARTBEAT)
    if membership.view:
        with turn.agent() as client:
            client.learn_view(membership.view)
    return turn.finish()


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
            case Received(int(peer), message):
                self.serve(peer, message)
            case Synced(version):
                self.durable = max(self.durable, version)
            case Received(_, Page() as page) if self.background.anti_entropy.expects(page):
                self.catch_up(page)
            case Disconnected(int(peer)):
                self.background = evolve(self.background, peers=self.background.peers - {peer})
            case Received() | Disconnected() | Elapsed():
                with self.agent() as client:
                    client.handle(event)
                self.adopt(self.membership.hear(client.view))
                if isinstance(event, Elapsed) and event.timer == HEARTBEAT.timer:
                    self.beat()
            case Receiving():
                pass
            case _:
                assert_never(event)

    def serve(self, peer: int, message: messages.Message) -> None:
        if peer not in self.background.peers:
            self.background = evolve(self.background, peers=self.background.peers | {peer})
        match message:
            case BatchRequest() | Scan() | Merge():
                if not (same := message.view == self.membership.view):
                    self.adopt(self.membership.hear(message.view))
                    same = message.view == self.membership.view
                if same and message.to == self.id:
                    self.take_part(peer, message)
                else:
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
            case messages.Watch():
                if message.to == self.id:
                    self.tell(*self.background.watchers.watch(self.id, peer, message, self.objects))
            case messages.Envelope():
                raise ProtocolError("this is a cluster's replica, not a node of a group")
            case _:
                raise ProtocolError(f"a replica does not take {type(message).__name__} messages")

    def take_part(self, peer: int, message: BatchRequest | Scan | Merge) -> None:
        """Lines 16 and 17 of the paper, in a round whose view is exactly ours."""
        registry, round = self.background.registry, message.round
        match message:
            case BatchRequest(asks=asks):
                self.objects, answers = answer_all(self.objects, asks, registry, self.writes)
                shown = max([answer.version for answer in answers], default=0)
                self.send(Send(peer, BatchResponse(round, self.id, answers)), shown)
            case Scan():
                records, last = self.objects.page(message)
                if message.contents and self.background.stalled:  # a transfer is alive
                    self.background = evolve(self.background, stalled=0)
                page = Page(round, self.id, records, last, self.objects.version)
                self.send(Send(peer, page), self.objects.version)
            case Merge(records=records):
                self.objects = self.objects.merge_all(records, registry, self.writes)
                self.background = evolve(self.background, stalled=0)
                self.send(Send(peer, BatchResponse(round, self.id, ())), self.objects.version)

    def catch_up(self, page: Page) -> None:
        assert self.membership.view
        self.objects = self.objects.merge_all(page.records, self.background.registry, self.writes)
        anti_entropy, sends = self.background.anti_entropy.merged(page, self.membership.view)
        self.background = evolve(self.background, anti_entropy=anti_entropy)
        for send in sends:  # held, so that pulling goes no faster than the disk
            self.send(send, self.objects.version)

    def beat(self) -> None:
        self.membership, sizes = self.membership.beat(), self.objects.sizes
        self.background = old = evolve(self.background, watchers=self.background.watchers.beat())
        if view := self.membership.view:
            anti_entropy, sends = old.anti_entropy.beat(self.id, view, sizes.rest_beats)
            self.out += sends
            stalled = old.stalled + 1 if view.pending else 0
            self.background = evolve(old, anti_entropy=anti_entropy, stalled=stalled)
            # Each replica waits longer than the one before it, so that one takes over at a time.
            rank = view.replicas.index(self.id) if self.id in view.replicas else None
            if rank is not None and stalled > sizes.takeover_beats + 2 * rank:
                with self.agent() as client:
                    client.start_transfer()

    @contextmanager
    def agent(self) -> Iterator[ClientTurn]:
        """One step of the agent."""
        yield (turn := ClientTurn(self.background.agent))
        agent, effects = turn.finish()
        self.background = evolve(self.background, agent=agent)
        self.out += [effect for effect in effects if not isinstance(effect, Return)]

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
        self.background = evolve(self.background, view_version=self.objects.version, stalled=0)
        for peer in sorted(self.background.peers):
            self.send_status(peer, 0)

    def send_status(self, peer: int, round: int) -> None:
        view, held_for = self.membership.view, self.membership.held_for
        advertise, lattices = self.background.advertise, self.background.registry.names
        count = len(self.objects.entries)
        status = messages.Status(round, self.id, view, advertise, lattices, held_for, count)
        self.send(Send(peer, status), 0)

    def tell(self, watchers: Watchers, sends: list[Send]) -> None:
        self.background = evolve(self.background, watchers=watchers)
        for send in sends:
            self.send(send, self.objects.version)

    def send(self, send: Send, shown: int) -> None:
        """Send once the view, and everything up to version `shown`, is on disk."""
        self.held.append((max(shown, self.background.view_version), send))

    def finish(self) -> tuple[ReplicaState, tuple[ReplicaEffect, ...]]:
        if self.writes and self.background.watchers:
            names = [write.name for write in self.writes]
            self.tell(*self.background.watchers.notify(self.id, names, self.objects))
        if self.writes or self.view_changed:
            view = self.membership.view if self.view_changed else None
            self.out.append(Store(self.objects.version, view, tuple(self.writes)))
        self.out += [send for version, send in self.held if version <= self.durable]
        held = tuple([pair for pair in self.held if pair[0] > self.durable])
        replica = ReplicaState(self.membership, self.objects, self.durable, held, self.background)
        return replica, tuple(self.out)
