"""The replica's state machine. The package's docstring follows one write through it.

`ReplicaState` is a record of parts. A step copies them into a `ReplicaDraft`, which hands the event
to the parts that it concerns and collects what they write and send. Every step then ends in the
same way, in `finish`: all its writes go into one `Store`, and the outbox lets go what it may.

    event                             handled by
    Received, from a connection       `serve`; a request under our view goes on to `answer` or
                                      `take_part`
    Received, from a dialled address  `hear_peer`: a page of anti-entropy, or news for the agent
    Synced                            the outbox
    Elapsed                           `beat` and `reclaim`; other timers are the agent's
    Receiving, Disconnected           `note_movement`, `lose`
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from operator import attrgetter
from typing import Any, Final, Self, TypeAlias, assert_never

from attrs import field

from rla.core.cluster.client.machine import (
    ClientDraft,
    ClientState,
    calls_of,
    is_in_contact,
    last_round_of,
    peers_of,
    start_client,
)
from rla.core.cluster.consensus.proposing import transact
from rla.core.cluster.protocol import epochs, messages
from rla.core.cluster.protocol.configuration import ClusterView, replicas_at, view_id
from rla.core.cluster.protocol.keys import map_of
from rla.core.cluster.protocol.marks import NO_MARK, Mark, Sightings
from rla.core.cluster.protocol.messages import (
    Answer,
    Ask,
    BatchRequest,
    BatchResponse,
    Merge,
    Page,
    Ping,
    Pong,
    Record,
    Scan,
    Status,
    Watch,
)
from rla.core.cluster.protocol.object_type import Registry
from rla.core.cluster.protocol.queues import Standing
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.cluster.replica.ages import Ages
from rla.core.cluster.replica.answers import Circumstances, answer_all
from rla.core.cluster.replica.anti_entropy import AntiEntropy
from rla.core.cluster.replica.formats import Formats, checked_copy, untagged
from rla.core.cluster.replica.lineage import Lineage
from rla.core.cluster.replica.membership import Membership
from rla.core.cluster.replica.outbox import Outbox
from rla.core.cluster.replica.queues import News, Queues
from rla.core.cluster.replica.reclamation import erasure
from rla.core.cluster.replica.reclamation.ledger import Ledger
from rla.core.cluster.replica.reclamation.readiness import Readiness
from rla.core.cluster.replica.store import pages
from rla.core.cluster.replica.store.objects import EntryChange, Objects
from rla.core.cluster.replica.takeover import Takeover
from rla.core.cluster.replica.watchers import Due, Watchers
from rla.core.collections.cache import Cache
from rla.core.errors import InvalidValue, LawViolation, LimitExceeded, ProtocolError, RlaError
from rla.core.frozen import evolve, freezer, frozen
from rla.core.lattices.ballots import encoded_promise
from rla.core.lattices.storable import Custom
from rla.core.machine.address import normal_address
from rla.core.machine.effects import ReplicaEffect, Return, Send, Store, Write
from rla.core.machine.events import (
    Disconnected,
    Elapsed,
    Received,
    Receiving,
    ReplicaEvent,
    Submitted,
    Synced,
)
from rla.core.machine.message import Message
from rla.core.machine.names import LINEAGE, POSITIONS
from rla.core.machine.timers import HEARTBEAT, Timer
from rla.core.node.envelope import Envelope
from rla.core.view import View

_IS_VERBOSE, _VERSION_OF = attrgetter("verbose"), attrgetter("version")
_TAGGED: Final = messages.Format1, messages.Format2
RECLAIM: Final = Timer.RECLAIM.after(0.1)


@frozen
class ReplicaSettings:
    registry: Registry = field(eq=False)
    advertise: str | None
    is_founder: bool = False  # whether it was given founders, and so could found a cluster
    unfit: str | None = None  # this and the next are only passed on, in its `Status`
    warning: str | None = None


@frozen(kw_only=True)
class ReplicaState:
    """A replica, as an immutable value. Its fields are private."""

    _settings: ReplicaSettings = field(alias="settings")

    # What it stores
    _membership: Membership = field(alias="membership")
    _lineage: Lineage = field(alias="lineage")
    _objects: Objects = field(alias="objects")

    # Serving
    _outbox: Outbox = field(alias="outbox")
    _listeners: frozenset[int] = frozenset()  # the connections to tell of a new view
    _watchers: Watchers = Watchers()
    _queues: Queues = Queues()
    _bidders: Cache[str, int] = field(alias="bidders")  # the connection that last bid on each name
    _beats: int = 0  # since it started, up to 2
    _formats: Formats = Formats()
    _ages: Ages = Ages()

    # Working with the other replicas
    _agent: ClientState = field(alias="agent")  # always has the replica's view
    _anti_entropy: AntiEntropy = field(alias="anti_entropy")
    _takeover: Takeover = Takeover()

    # Reclaiming
    _ledger: Ledger = field(alias="ledger")
    _readiness: Readiness = Readiness()
    _is_reclaiming: bool = False  # whether that timer is set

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
        return freezer(cls)(ReplicaDraft(state)), effects

    def step(self, event: ReplicaEvent) -> tuple["ReplicaState", tuple[ReplicaEffect, ...]]:
        """The next state, and what to do. Raises ProtocolError for a message that makes no sense:
        keep this state, and close the connection that it came on."""
        draft = ReplicaDraft(self)
        try:
            draft.handle(event)
        except (InvalidValue, LimitExceeded, LawViolation) as error:
            if isinstance(event, Received):
                raise ProtocolError(f"a message cannot be merged: {error}") from error
            raise
        return draft.finish()


_Step: TypeAlias = tuple[ReplicaState, tuple[ReplicaEffect, ...]]
_frozen: Final = freezer(ReplicaState)


def start_replica(
    id: str,
    stored: Iterable[Store],
    entropy: int,
    registry: Registry,
    advertise: str | None,
    sizes: Sizes,
) -> _Step:
    membership, lineage, objects, anti_entropy = _recovered(id, stored, entropy, registry, sizes)
    durable, view = objects.version, membership.view
    peers = [view.target.directory[peer] for peer in view.replicas if peer != id] if view else []
    replica = ReplicaState(
        settings=ReplicaSettings(registry, advertise and normal_address(advertise)),
        membership=membership,
        lineage=lineage,
        objects=objects.advanced(),
        outbox=Outbox(durable, barrier=durable + 1, awaited=frozenset(peers)),
        agent=start_client((), entropy, None, sizes)[0],
        anti_entropy=anti_entropy,
        ledger=Ledger.of(objects),
        bidders=Cache(sizes.bidders),
    )
    draft = ReplicaDraft(replica)
    draft.record(lineage.restarted(durable, entropy))
    draft.out.append(HEARTBEAT)
    if view:
        with draft.agent_step() as agent:
            agent.learn_view(view)
            agent.peers, agent.rounds = (
                agent.peers.told(lineage.sightings),
                agent.rounds.take_number(),
            )
            agent.ping(id for id in view.replicas if view.target.directory[id] in peers)
    return draft.finish()


def _recovered(
    id: str, stored: Iterable[Store], entropy: int, registry: Registry, sizes: Sizes
) -> tuple[Membership, Lineage, Objects, AntiEntropy]:
    """`stored` may be large, so it is gone through only once, and is not kept."""
    view: ClusterView | None = None
    lineage, version, anti_entropy = Lineage(), 0, AntiEntropy(-(entropy % (1 << 56)))

    def writes() -> Iterator[Write]:
        nonlocal view, lineage, version, anti_entropy
        for store in stored:
            view, version = store.view or view, max(version, store.version)
            for write in store.writes:
                if write.name == LINEAGE:
                    lineage = Lineage.read(write)
                elif write.name == POSITIONS:
                    anti_entropy = anti_entropy.resumed(write)
                else:
                    yield write

    objects = Objects.recovered(writes(), registry, sizes).resumed(version, lineage.epoch)
    membership = Membership(id, view)
    if lineage.has_met_cluster:
        membership = membership.meet_cluster()
    return membership, lineage, objects, anti_entropy


def as_founder(replica: ReplicaState) -> ReplicaState:
    return evolve(replica, settings=evolve(replica._settings, is_founder=True))


def with_health(replica: ReplicaState, unfit: str | None, warning: str | None) -> ReplicaState:
    return evolve(replica, settings=evolve(replica._settings, unfit=unfit, warning=warning))


def disqualification_of(replica: ReplicaState) -> str | None:
    return replica._lineage.disqualified


def hears_quorums(replica: ReplicaState) -> bool:
    return is_in_contact(replica._agent)


def sightings_of(replica: ReplicaState) -> Sightings:
    return peers_of(replica._agent).sightings


def lagging_of(replica: ReplicaState) -> tuple[str, ...]:
    return ReplicaDraft(replica).lagging()


def membership_of(replica: ReplicaState) -> Membership:
    return replica._membership


def objects_of(replica: ReplicaState) -> Objects:
    return replica._objects


def stored_positions_of(replica: ReplicaState) -> Sightings:
    return replica._anti_entropy.stored


def ledger_of(replica: ReplicaState) -> Ledger:
    return replica._ledger


class ReplicaDraft:
    """The parts of the next `ReplicaState`, and its effects. It never outlives one step."""

    def __init__(self, replica: ReplicaState) -> None:
        self.settings, self.membership = replica._settings, replica._membership
        self.lineage, self.objects, self.outbox = (
            replica._lineage,
            replica._objects,
            replica._outbox,
        )
        self.listeners, self.watchers = replica._listeners, replica._watchers
        self.formats, self.ages, self.agent = replica._formats, replica._ages, replica._agent
        self.anti_entropy, self.takeover = replica._anti_entropy, replica._takeover
        self.ledger, self.readiness = replica._ledger, replica._readiness
        self.is_reclaiming, self.id = replica._is_reclaiming, replica._membership.id
        self.queues, self.bidders, self.beats = replica._queues, replica._bidders, replica._beats
        self.new_view: ClusterView | None = None  # to be stored
        self.writes: list[Write] = []
        self.out: list[ReplicaEffect] = []

    def handle(self, event: ReplicaEvent) -> None:
        match event:
            case Received():
                source, message = event.source, event.message
                self.formats = self.formats.hearing(source, message)
                if isinstance(message, _TAGGED):
                    message = untagged(message, self.membership.view)
                if isinstance(source, int):
                    self.serve(source, message)
                else:
                    self.hear_peer(source, message)
            case Synced():
                self.outbox = self.outbox.synced(event.version)
            case Elapsed(Timer.RECLAIM, now):
                self.reclaim(now)
            case Elapsed(timer, now):
                self.drive_agent(event)
                if timer == Timer.HEARTBEAT:
                    self.beat(now)
            case Receiving():
                self.note_movement(event)
            case Disconnected():
                self.lose(event)
            case _:
                assert_never(event)

    def finish(self) -> _Step:
        if self.writes:
            self.keep_reclaiming()
        if self.writes and self.watchers:
            names = [write.name for write in self.writes]
            self.watchers, hints, due = self.watchers.notify(self.id, names, self.objects)
            self.send_all(hints)
            self.serve_parked(due)
        if self.writes or self.new_view:
            self.out.append(Store(self.objects.version, self.new_view, tuple(self.writes)))
        if self.outbox.withheld:
            self.outbox, released = self.outbox.release()
            for send in released:
                self.post(send)
        return _frozen(self), tuple(self.out)

    # Serving the connections that the replica has accepted

    def serve(self, peer: int, message: Message) -> None:
        if peer not in self.listeners:
            self.listeners |= {peer}
        match message:
            case BatchRequest() | Scan() | Merge() | Watch() | Ping():
                if (view := self.admit(message)) is None:
                    if message.round:
                        self.send_status(peer, message.round)
                elif isinstance(message, BatchRequest):
                    self.answer(peer, message, view)
                else:
                    self.take_part(peer, message, view)
            case messages.BatchCommit(to, versions):
                if to == self.id:
                    self.objects = self.objects.noting_commits(versions)
            case messages.Queue(to):
                if to == self.id and not self.lineage.disqualified:
                    self.queue(peer, message)
            case messages.Hello():
                self.adopt(self.membership.hear(message.view))
                self.check([mark for id, mark in message.sightings if id == self.id])
                self.send_status(peer, message.round)
            case messages.Enlist():
                self.adopt(self.membership.enlist(message))
                self.send_status(peer, message.round)
            case Envelope():
                raise ProtocolError("this is a cluster's replica, not a node of a group")
            case _:
                raise ProtocolError(f"a replica does not take {type(message).__name__} messages")

    def admit(self, request: messages.Asking) -> ClusterView | None:
        """Take in a request's view, marks and epoch. Gives our view if we may respond: we are who
        the sender means, have exactly its view, and are in good standing."""
        theirs = request.view
        if isinstance(theirs, View) and theirs != self.membership.view:
            self.adopt(self.membership.hear(theirs))
        if request.to != self.id:
            self.membership = self.membership.meet_cluster()
            return None
        if not (ours := self.membership.view):
            return None
        self.check(request.marks)
        is_same = theirs == view_id(ours) if isinstance(theirs, int) else theirs in (None, ours)
        if is_same and not isinstance(request, Watch) and request.epoch > self.objects.epoch:
            self.enter(request.epoch)
        return ours if is_same and not self.lineage.disqualified else None

    def take_part(self, peer: int, request: Scan | Merge | Watch | Ping, view: ClusterView) -> None:
        round, epoch = request.round, self.objects.epoch
        match request:
            case Scan():
                self.send(peer, self.page_for(peer, request, view), self.objects.version)
            case Merge(records=records, born=born):
                if born is None or born >= epochs.floor(epoch):  # else the sender sees our epoch
                    self.merge(records, request.retired)
                self.takeover, shown = self.takeover.moved_by(peer), self.objects.version
                self.send(peer, BatchResponse(round, self.id, (), self.mark(shown), epoch), shown)
            case Watch(asks=asks) if asks:
                parking = self.watchers.park(self.id, peer, request, view_id(view), self.objects)
                self.watchers, due = parking
                self.serve_parked(due)
            case Watch():
                self.watchers, answer = self.watchers.watch(self.id, peer, request, self.objects)
                self.send_all(answer)
            case Ping(transferring=transferring):
                self.takeover = self.takeover.pinged_by(peer, transferring=transferring)
                if request.tickets:
                    self.queue(peer, messages.Queue(self.id, request.tickets, (), request.is_usher))
                pong = Pong(
                    round,
                    self.id,
                    withheld=self.outbox.rounds_for(peer),
                    mark=self.mark(0),
                    sightings=peers_of(self.agent).sightings,
                    epoch=epoch,
                    ready_under=view_id(view) if self.is_ready(view) else None,
                    can_usher=self.can_usher(),
                )
                self.send(peer, pong, 0)
            case _:
                assert_never(request)

    def answer(self, peer: int, request: BatchRequest, view: ClusterView) -> None:
        asks, formats = request.asks, self.formats
        if request.commits:
            self.objects = self.objects.noting_commits(request.commits)
        if is_consensus := any(map(_IS_VERBOSE, asks)):
            self.ages = self.ages.wanted()
        old = formats.unupgraded_in(view) if formats.behind else {}
        format = formats.spoken.get(peer, messages.WIRE_VERSION)
        given = Circumstances(
            self.settings.registry, self.ledger, self.ages, self.queues, peer, old, format
        )
        changes: list[EntryChange] = []
        self.objects, answers = answer_all(self.objects, asks, given, changes)
        if changes:
            self.note(changes)
        shown, epoch = max(map(_VERSION_OF, answers)) if answers else 0, self.objects.epoch
        self.send(
            peer, BatchResponse(request.round, self.id, answers, self.mark(shown), epoch), shown
        )
        if is_consensus and changes:
            self.note_bids(peer, asks, answers)

    def serve_parked(self, due: Due) -> None:
        for peer, request in due:
            if peer in self.listeners:
                # A malformed read is dropped, since the step may be another client's or a timer's.
                with suppress(RlaError):
                    self.serve(peer, request)

    def page_for(self, peer: int, scan: Scan, view: ClusterView) -> Page:
        objects, format = self.objects, self.formats.of(peer) or messages.WIRE_VERSION
        records, last = pages.page(objects, scan, self.ledger.countdowns)
        if scan.contents and not map_of(scan.prefix):  # this may be a transfer
            self.takeover = self.takeover.scanned_by(peer)
        page = Page(
            scan.round,
            self.id,
            records,
            last,
            objects.version,
            mark=self.mark(objects.version),
            epoch=objects.epoch,
            retired=objects.retired,
            map=pages.map_before(objects, scan),
        )
        if scan.contents and format < messages.WIRE_VERSION:
            is_stored = scan.round < 0 or bool(view.pending)  # by anti-entropy, or by a transfer
            return checked_copy(format, page, self.settings.registry, may_be_stored=is_stored)
        return page

    def send_status(self, peer: int, round: int) -> None:
        status = Status(
            round,
            self.id,
            view=self.membership.view,
            advertise=self.settings.advertise,
            lattices=self.settings.registry.names,
            pledged_to=self.membership.pledged_to,
            objects=self.objects.count,
            mark=self.mark(0),
            sightings=peers_of(self.agent).sightings,
            disqualified=self.lineage.disqualified,
            epoch=self.objects.epoch,
            tombstones=len(self.ledger.garbage),
            lagging=self.lagging(),
            has_met_cluster=self.membership.has_met_cluster,
            can_usher=self.can_usher(),
            unfit=self.settings.unfit,
            warning=self.settings.warning,
        )
        self.send(peer, status, 0)

    def announce(self) -> None:
        for peer in sorted(self.listeners):
            self.send_status(peer, 0)

    def note_movement(self, event: Receiving) -> None:
        """A long message is coming in, so whatever waits for its sender must be patient."""
        if isinstance(peer := event.source, int):
            self.post(Send(peer, messages.Arriving(self.id)))
            self.readiness = self.readiness.postponed()
            self.takeover = self.takeover.receiving_from(peer)
        else:
            if view := self.membership.view:
                self.anti_entropy = self.anti_entropy.moving(replicas_at(view, peer))
            self.drive_agent(event)

    def lose(self, event: Disconnected) -> None:
        self.listeners -= {event.source}
        news: News = []
        self.tell_turns(self.queues.forgetting(event.source, news), news)
        self.outbox = self.outbox.no_longer_awaiting(event.source)
        self.formats = self.formats.forgetting(event.source)
        if isinstance(event.source, str):
            self.drive_agent(event)

    # Contention

    def queue(self, peer: int, message: messages.Queue) -> None:
        news: News = []
        self.tell_turns(self.queues.hearing(peer, message, news), news)

    def tell_turns(self, queues: Queues, news: News) -> None:
        """Nothing of a queue is stored, so nothing waits for the disk."""
        self.queues, by_peer = queues, dict[int, list[Standing]]()
        for peer, standing in news:
            by_peer.setdefault(peer, []).append(standing)
        for peer, standings in by_peer.items():
            self.post(Send(peer, messages.Turns(self.id, tuple(standings))))
        if queues:
            self.keep_reclaiming()

    def can_usher(self) -> bool:
        """After a restart, it takes two heartbeats for every client to repeat its tickets."""
        return self.beats >= 2 or len(self.lineage.runs) == 1

    def note_bids(self, peer: int, asks: Iterable[Ask], answers: Iterable[Answer]) -> None:
        """A client keeps the ballot that its last change prepared. If it used that long after it
        was outbid, it could not tell whether its change had taken effect. So it is told."""
        for ask, answer in zip(asks, answers, strict=True):
            last = self.bidders.get(ask.name)
            if not (ask.verbose and ask.limited) or (last == peer and not answer.queues):
                continue
            if last is not None and last != peer and last in self.listeners:
                entry = self.objects.entries.get(ask.name)
                promise = encoded_promise(entry.state if entry else None)
                self.post(Send(last, messages.Outbid(self.id, ask.name, ask.type, promise)))
            # A client that is told of a queue does not keep its ballot.
            self.bidders = (
                self.bidders.without(ask.name)
                if answer.queues
                else self.bidders.put(ask.name, peer)
            )

    # Storing and sending

    def merge(self, records: tuple[Record, ...], retired: int) -> None:
        changes: list[EntryChange] = []
        objects = self.objects.merge_all(records, self.settings.registry, changes)
        self.objects = objects.retiring(retired, changes)
        self.note(changes)
        self.ledger = self.ledger.shortened(records, self.objects)

    def note(self, changes: list[EntryChange]) -> None:
        """Every change to the objects goes through here, to the disk and to the ledger."""
        if changes:
            self.writes += [change.write for change in changes]
            self.ledger = self.ledger.noting(changes)

    def record(self, lineage: Lineage) -> None:
        """This takes no new version, or the peers would have a new mark to record in turn."""
        self.lineage = lineage
        self.writes.append(lineage.write(self.objects.version))

    def mark(self, shown: int) -> Mark:
        """For a message that is withheld until version `shown` is on disk."""
        durable = self.outbox.durable
        return Mark(self.lineage.runs[-1].run, shown if shown > durable else durable)

    def send(self, peer: int, message: Message, shown: int) -> None:
        """Send once everything up to version `shown` is on disk."""
        if self.outbox.is_open(shown):
            self.post(Send(peer, message))
        else:
            self.outbox = self.outbox.adding([Send(peer, message)], shown)

    def send_all(self, sends: Iterable[Send]) -> None:
        """Send once all that the replica has now is on disk."""
        self.outbox = self.outbox.adding(sends, self.objects.version)

    def post(self, send: Send, view: ClusterView | None = None) -> None:
        """Send at once, in the format of the peer."""
        if self.formats.is_current(send.to):
            self.out.append(send)
        elif tagged := self.formats.tagged(send, view or self.membership.view):
            self.out.append(tagged)

    # Views, epochs and marks

    def adopt(self, membership: Membership) -> None:
        """A new view is stored, and passed on to all who are connected."""
        view, old, self.membership = membership.view, self.membership.view, membership
        if view is None or view is old:
            return
        self.new_view, self.objects, self.takeover = view, self.objects.advanced(), Takeover()
        self.watchers = self.watchers.under_new_view()
        with self.agent_step() as agent:
            agent.learn_view(view)
        self.start_afresh()
        self.announce()

    def enter(self, epoch: int) -> None:
        """Take on a later epoch."""
        if epoch > self.objects.epoch:
            self.objects = self.objects.entering(epochs.checked(epoch)).advanced()
            self.record(evolve(self.lineage, epoch=epoch))
            self.start_afresh()

    def start_afresh(self) -> None:
        """For a new view or epoch. Nothing more is answered until that is on disk."""
        self.outbox = evolve(self.outbox, barrier=self.objects.version)
        self.anti_entropy, self.readiness = self.anti_entropy.restarted(), Readiness()

    def check(self, marks: Iterable[Mark]) -> None:
        """If others have seen more of this replica than it remembers, it must say nothing more."""
        lineage = self.lineage.shown(marks, self.objects.version)
        if lineage is not self.lineage:
            self.outbox = evolve(self.outbox, withheld=())
            self.record(lineage)
            self.announce()

    # Talking to the other replicas

    def hear_peer(self, address: str, message: Message) -> None:
        if isinstance(message, Page) and self.anti_entropy.expects(message):
            self.catch_up(message)
            return
        self.drive_agent(Received(address, message))
        view, epoch = self.membership.view, self.objects.epoch
        if isinstance(message, Pong):
            self.readiness = self.readiness.hearing(message, view, epoch)
        if isinstance(message, Status | Pong) and self.is_of_this_run(message.round):
            self.outbox = self.outbox.no_longer_awaiting(address)
            if view and self.ledger.has_ttls and not self.lineage.disqualified:
                pulling = self.anti_entropy.first_sweep(self.id, message.replica, view, epoch)
                self.anti_entropy, scans = pulling
                for scan in scans:
                    self.post(scan)

    def is_of_this_run(self, round: int) -> bool:
        """Whether the agent has lately sent that round. Its numbers begin at random in each run."""
        return 0 <= last_round_of(self.agent) - round < 1 << 10

    def catch_up(self, page: Page) -> None:
        """Merge a page of anti-entropy, which was asked for under this view and in this epoch."""
        view = self.membership.view
        if page.epoch > self.objects.epoch or view is None:
            self.enter(page.epoch)
            return
        self.merge(page.records, page.retired)
        self.anti_entropy, scans = self.anti_entropy.merged(page, view, self.objects.epoch)
        if not scans and page.mark != NO_MARK:  # wire format 1 has no marks, and no tombstones
            self.readiness = self.readiness.having_pulled(page.replica, self.objects.version)
        with self.agent_step() as agent:
            agent.peers = agent.peers.seeing(page.replica, page.mark)
        self.send_all(scans)  # not at once, so that pulling goes no faster than the disk

    def drive_agent(self, event: Received | Receiving | Disconnected | Elapsed | Submitted) -> None:
        with self.agent_step() as agent:
            agent.handle(event)
        self.adopt(self.membership.hear(agent.peers.view))
        self.check(agent.peers.witness.of(self.id))
        self.enter(agent.peers.epoch)

    @contextmanager
    def agent_step(self) -> Iterator[ClientDraft]:
        agent = ClientDraft(self.agent)
        agent.peers = agent.peers.in_epoch(self.objects.epoch)
        yield agent
        self.agent, effects = agent.finish()
        for effect in effects:
            if isinstance(effect, Send):
                self.post(effect, agent.peers.view)
            elif not isinstance(effect, Return):
                self.out.append(effect)

    # Timers

    def beat(self, now: float) -> None:
        """Once a second, after the agent has sent its pings."""
        self.membership, self.watchers = self.membership.beat(), self.watchers.beat()
        self.beats = min(self.beats + 1, 2)
        self.ages = self.ages.noting(self.objects.version, now)
        self.outbox = evolve(self.outbox, awaited=frozenset())
        if (sightings := peers_of(self.agent).sightings) != self.lineage.sightings:
            self.record(evolve(self.lineage, sightings=sightings))
        has_met = self.settings.is_founder and self.membership.has_met_cluster
        if has_met and not self.lineage.has_met_cluster:
            self.record(evolve(self.lineage, has_met_cluster=True))
        if (view := self.membership.view) and not self.lineage.disqualified:
            self.anti_entropy, writes = self.anti_entropy.storing(view, self.objects.version)
            self.writes += writes
            self.pursue_epochs(view)
            self.takeover = self.takeover.beat(view)
            if self.takeover.is_due(self.id, view, self.objects.sizes.takeover_beats):
                with self.agent_step() as agent:
                    agent.start_transfer()

    def pursue_epochs(self, view: ClusterView) -> None:
        """Go on with anti-entropy, and begin the next epoch if tombstones wait for it."""
        is_wanted = self.ledger.garbage.awaits_epochs(epochs.horizon(self.objects.epoch))
        if is_wanted and self.is_ready(view) and self.readiness.are_all_ready(self.id, view):
            self.enter(self.objects.epoch + 1)
        urgent = set(view.replicas) - self.readiness.pulled if is_wanted else set()
        rest, epoch = self.objects.sizes.rest_beats, self.objects.epoch
        self.anti_entropy, scans = self.anti_entropy.beat(self.id, view, rest, urgent, epoch)
        for scan in scans:
            self.post(scan)
        self.readiness = self.readiness.beat(self.id, view)

    def is_ready(self, view: ClusterView) -> bool:
        beats = self.objects.sizes.epoch_beats
        return self.readiness.is_ready(self.id, view, self.outbox.durable, beats)

    def lagging(self) -> tuple[str, ...]:
        """The members that this replica's tombstones wait for."""
        view, beats = self.membership.view, self.objects.sizes.epoch_beats
        return self.readiness.lagging(self.id, view, beats) if view and self.ledger.garbage else ()

    def reclaim(self, now: float) -> None:
        """Ten times a second, while there is anything to expire or to erase."""
        news: News = []
        self.tell_turns(self.queues.tick(news), news)
        self.ages, me = self.ages.noting(self.objects.version, now), self.membership
        expired, retired = list[EntryChange](), list[EntryChange]()
        before, self.ledger = erasure.expire(self.objects, self.ledger, me, now, expired)
        self.note(expired)
        self.objects, self.ledger = erasure.erase(before, self.ledger, self.writes, retired)
        self.note(retired)
        if self.objects is not before:
            self.record(self.lineage)  # our version must outlast what we erased
        if self.ledger.overdue and me.role == "member" and not self.lineage.disqualified:
            self.read_overdue_keys(now)
        self.is_reclaiming = False
        self.keep_reclaiming()

    def read_overdue_keys(self, now: float) -> None:
        """To read such a key is to expire it, unless it has been renewed."""
        room = self.objects.sizes.expiring_keys - calls_of(self.agent)
        overdue, names = self.ledger.overdue.tick(now, max(room, 0))
        self.ledger = evolve(self.ledger, overdue=overdue)
        entries = self.objects.entries
        if reads := [(number, transact(name, entries[name].type)) for number, name in names]:
            self.drive_agent(Submitted(tuple(reads), now))

    def keep_reclaiming(self) -> None:
        if self.is_reclaiming:
            return
        if self.ages.are_wanted or self.queues or erasure.has_work(self.objects, self.ledger):
            self.is_reclaiming = True
            self.out.append(RECLAIM)
