"""The replica's state machine.

It answers on the connections that it accepts. For everything that it does of its own accord,
which is gossiping views and finishing abandoned reconfigurations, it contains a client.

Nothing that it sends shows state that is not yet on disk: such a message is held until `Synced`.
"""

from collections.abc import Iterable, Iterator
from typing import Any, Final, Self, assert_never

from attrs import evolve, field, frozen

from rla.core.cluster.client import machine as clients
from rla.core.cluster.client.machine import ClientState
from rla.core.cluster.protocol import messages
from rla.core.cluster.protocol.address import normal_address
from rla.core.cluster.protocol.effects import (
    ClientEffect,
    ReplicaEffect,
    Return,
    Send,
    Store,
    Write,
)
from rla.core.cluster.protocol.events import Disconnected, Elapsed, Received, ReplicaEvent, Synced
from rla.core.cluster.protocol.messages import BatchResponse, Message, Page, Status
from rla.core.cluster.protocol.object_type import Registry
from rla.core.cluster.replica.answers import answer_all
from rla.core.cluster.replica.anti_entropy import AntiEntropy
from rla.core.cluster.replica.membership import Membership
from rla.core.cluster.replica.objects import Objects
from rla.core.cluster.replica.watchers import Watchers
from rla.core.encoding.storable import Custom
from rla.core.errors import InvalidValue, LawViolation, LimitExceeded, ProtocolError

TAKEOVER_BEATS: Final = 3
"""How long a transfer may stall before the first replica takes it over. Each next waits 2 more."""


@frozen
class Background:
    """What changes rarely, kept apart so that the usual step has less to copy."""

    registry: Registry = field(eq=False)
    advertise: str | None
    agent: ClientState
    repair: AntiEntropy
    peers: frozenset[int] = frozenset()  # to tell of a new view
    watchers: Watchers = Watchers()
    stalled: int = 0
    view_version: int = 0


@frozen
class ReplicaState:
    """A replica, as an immutable value. Its fields are private."""

    _standing: Membership
    _objects: Objects
    _durable: int
    _held: tuple[tuple[int, Send], ...]  # each until that version is durable
    _back: Background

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
        standing, version = Membership(id), 0

        def writes() -> Iterator[Write]:
            nonlocal standing, version
            for store in stored:
                standing = Membership(id, store.view or standing.view)
                version = max(version, store.version)
                yield from store.writes

        objects = Objects.recovered(writes(), registry)
        objects = evolve(objects, version=max(version, objects.version))
        agent, effects = ClientState.start((), entropy=entropy, timeout=None)
        out = list(effects)
        if standing.view:
            turn = clients.Turn(agent)
            turn.learn_view(standing.view)
            agent, effects = turn.finish()
            out += effects
        repair = AntiEntropy(-(entropy % (1 << 56)))
        back = Background(registry, advertise and normal_address(advertise), agent, repair)
        return cls(standing, objects, objects.version, (), back), tuple(_of_agent(out))

    def step(self, event: ReplicaEvent) -> tuple["ReplicaState", tuple[ReplicaEffect, ...]]:
        """The next state, and what to do. Raises ProtocolError for a message that makes no sense:
        keep this state, and close the connection that it came on."""
        turn = _Turn(self)
        match event:
            case Received():
                try:
                    turn.receive(event.source, event.message)
                except (InvalidValue, LimitExceeded, LawViolation) as error:
                    raise ProtocolError(f"a message cannot be merged: {error}") from error
            case Synced(version):
                turn.durable = max(turn.durable, version)
            case Elapsed(timer):
                turn.drive_agent(event)
                if timer == clients.HEARTBEAT.timer:
                    turn.beat()
            case Disconnected(int(peer)):
                turn.back = evolve(turn.back, peers=turn.back.peers - {peer})
            case Disconnected():
                turn.drive_agent(event)
            case _:
                assert_never(event)
        return turn.finish()


def _of_agent(effects: Iterable[ClientEffect]) -> list[ReplicaEffect]:
    return [effect for effect in effects if not isinstance(effect, Return)]


class _Turn:
    """The next `ReplicaState`, while one step builds it. It never outlives that step."""

    def __init__(self, replica: ReplicaState) -> None:
        self.id = replica._standing.id
        self.standing, self.objects = replica._standing, replica._objects
        self.durable, self.held, self.back = replica._durable, list(replica._held), replica._back
        self.view_changed = False
        self.writes: list[Write] = []
        self.out: list[ReplicaEffect] = []

    def receive(self, source: str | int, message: Message) -> None:
        if isinstance(source, int):
            self.serve(source, message)
        elif isinstance(message, Page) and self.back.repair.expects(message):
            self.repair(message)
        else:
            self.drive_agent(Received(source, message))

    def serve(self, peer: int, message: Message) -> None:
        if peer not in self.back.peers:
            self.back = evolve(self.back, peers=self.back.peers | {peer})
        match message:
            case messages.BatchRequest() | messages.Scan() | messages.Merge():
                if not (same := message.view == self.standing.view):
                    self.stand(self.standing.hear(message.view))
                    same = message.view == self.standing.view
                if same and message.to == self.id:
                    self.take_part(peer, message)
                else:
                    self.send_status(peer, message.round)
            case messages.BatchCommit(to, versions):
                for name, version in versions if to == self.id else ():
                    self.objects = self.objects.note_learnt(name, version)
            case messages.Hello():
                self.stand(self.standing.hear(message.view))
                self.send_status(peer, message.round)
            case messages.Enlist():
                self.stand(self.standing.enlist(message))
                self.send_status(peer, message.round)
            case messages.Watch():
                if message.to == self.id:
                    self.tell(*self.back.watchers.watch(self.id, peer, message, self.objects))
            case _:
                raise ProtocolError(f"a replica does not take {type(message).__name__} messages")

    def take_part(
        self, peer: int, message: messages.BatchRequest | messages.Scan | messages.Merge
    ) -> None:
        """Lines 16 and 17 of the paper, in a round whose view is exactly ours."""
        registry, round = self.back.registry, message.round
        match message:
            case messages.BatchRequest(asks=asks):
                self.objects, answers = answer_all(self.objects, asks, registry, self.writes)
                shown = max([answer.version for answer in answers], default=0)
                self.send(Send(peer, BatchResponse(round, self.id, answers)), shown)
            case messages.Scan():
                records, last = self.objects.page(message)
                if message.contents and self.back.stalled:  # a transfer is alive
                    self.back = evolve(self.back, stalled=0)
                page = Page(round, self.id, records, last, self.objects.version)
                self.send(Send(peer, page), self.objects.version)
            case messages.Merge(records=records):
                self.objects = self.objects.merge_all(records, registry, self.writes)
                self.back = evolve(self.back, stalled=0)
                self.send(Send(peer, BatchResponse(round, self.id, ())), self.objects.version)

    def repair(self, page: Page) -> None:
        assert self.standing.view
        self.objects = self.objects.merge_all(page.records, self.back.registry, self.writes)
        repair, sends = self.back.repair.merged(page, self.standing.view)
        self.back = evolve(self.back, repair=repair)
        for send in sends:  # held, so that pulling goes no faster than the disk
            self.send(send, self.objects.version)

    def beat(self) -> None:
        self.standing = self.standing.beat()
        self.back = evolve(self.back, watchers=self.back.watchers.beat())
        if view := self.standing.view:
            repair, sends = self.back.repair.beat(self.id, view)
            self.out += sends
            stalled = self.back.stalled + 1 if view.pending else 0
            self.back = evolve(self.back, repair=repair, stalled=stalled)
            rank = view.replicas.index(self.id) if self.id in view.replicas else None
            if rank is not None and stalled > TAKEOVER_BEATS + 2 * rank:
                agent = clients.Turn(self.back.agent)
                agent.start_transfer()
                self.follow(agent.finish())

    def drive_agent(self, event: Received | Elapsed | Disconnected) -> None:
        self.follow(self.back.agent.step(event))
        self.stand(self.standing.hear(self.back.agent._view))

    def follow(self, step: clients.Step) -> None:
        agent, effects = step
        self.back = evolve(self.back, agent=agent)
        self.out += _of_agent(effects)

    def stand(self, standing: Membership) -> None:
        """Take a new standing. A new view is stored, and passed on to all who are connected."""
        view, old = standing.view, self.standing.view
        self.standing = standing
        if view is None or view is old:
            return
        self.view_changed = True
        self.objects = evolve(self.objects, version=self.objects.version + 1)
        agent = clients.Turn(self.back.agent)
        agent.learn_view(view)
        self.follow(agent.finish())
        self.back = evolve(self.back, view_version=self.objects.version, stalled=0)
        for peer in sorted(self.back.peers):
            self.send_status(peer, 0)

    def send_status(self, peer: int, round: int) -> None:
        standing, back, count = self.standing, self.back, len(self.objects.entries)
        status = Status(
            round,
            self.id,
            standing.view,
            back.advertise,
            back.registry.names,
            standing.held_for,
            count,
        )
        self.send(Send(peer, status), 0)

    def tell(self, watchers: Watchers, sends: list[Send]) -> None:
        self.back = evolve(self.back, watchers=watchers)
        for send in sends:
            self.send(send, self.objects.version)

    def send(self, send: Send, shown: int) -> None:
        """Send once the view, and everything up to version `shown`, is on disk."""
        self.held.append((max(shown, self.back.view_version), send))

    def finish(self) -> tuple[ReplicaState, tuple[ReplicaEffect, ...]]:
        if self.writes and self.back.watchers:
            names = [write.name for write in self.writes]
            self.tell(*self.back.watchers.notify(self.id, names, self.objects))
        if self.writes or self.view_changed:
            view = self.standing.view if self.view_changed else None
            self.out.append(Store(self.objects.version, view, tuple(self.writes)))
        self.out += [send for version, send in self.held if version <= self.durable]
        held = tuple([pair for pair in self.held if pair[0] > self.durable])
        replica = ReplicaState(self.standing, self.objects, self.durable, held, self.back)
        return replica, tuple(self.out)
