"""The client's state machine: it routes each event to the part that it concerns.

When the view changes, all open rounds are dropped and begun again under the new one. That is
lines 9 and 10 of the paper's `propose` in one rule: a round that ends was stable.
"""

import math
from collections.abc import Iterable
from typing import Final, Self, TypeAlias, assert_never

from attrs import astuple, evolve, frozen
from immutables import Map

from rla.core.cluster.client import transfer
from rla.core.cluster.client.batcher import Batch, Batcher
from rla.core.cluster.client.contact import Contact
from rla.core.cluster.client.discovery import Discovery
from rla.core.cluster.client.polls import Polls
from rla.core.cluster.client.purposes import Addressee, Purpose, fits, requests
from rla.core.cluster.client.rounds import LAST_RETRY, Round, Rounds
from rla.core.cluster.client.timeouts import beyond_recovery, follows_progress, silence, timed_out
from rla.core.cluster.client.transfer import ReadingPage, WritingPage
from rla.core.cluster.client.watches import Watches
from rla.core.cluster.protocol import calls, events, messages
from rla.core.cluster.protocol.address import normal_addresses
from rla.core.cluster.protocol.cache import Cache
from rla.core.cluster.protocol.calls import Call, ControlRequest, TransferStatus, Waiter
from rla.core.cluster.protocol.configuration import (
    ClusterView,
    addresses_of,
    check_view,
    replicas_at,
    view_id,
)
from rla.core.cluster.protocol.effects import ClientEffect, Return, Send, SetTimer
from rla.core.cluster.protocol.events import ClientEvent
from rla.core.cluster.protocol.marks import Witness
from rla.core.cluster.protocol.messages import BatchResponse, Hello, Page, Status
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.configuration import includes
from rla.core.errors import InvalidValue, ProtocolError, RlaError
from rla.core.view import View

RETRY: Final = SetTimer("retry", 0.1)  # runs only while something is under way
HEARTBEAT: Final = SetTimer("heartbeat", 1.0)


@frozen
class Session:
    """The parts of a client that change rarely, kept apart so that the usual step copies less."""

    identity: str  # no other client has it, not even this one after a restart
    timeout: float
    sizes: Sizes
    discovery: Discovery
    contact: Contact = Contact()
    informed: frozenset[str] = frozenset()  # replicas that have the view, and need only its id
    control: Map[int, Waiter[ControlRequest]] = Map()  # by number
    polls: Polls = Polls()
    watches: Watches = Watches()
    retrying: bool = False  # whether the retry timer is set
    is_moving: bool = False  # whether, since the last tick, a long message has held up a round
    moved_at: float = -math.inf
    alarm: str | None = None  # why the watches may be stale, while contact is lost


@frozen
class ClientState:
    """A client, as an immutable value. Its fields are private."""

    _view: ClusterView | None  # it only grows, and every open round was begun under it
    _rounds: Rounds[Purpose]
    _batcher: Batcher
    _witness: Witness
    _session: Session

    @classmethod
    def start(
        cls, seeds: Iterable[str], *, entropy: int, timeout: float | None = 10.0
    ) -> tuple[Self, tuple[ClientEffect, ...]]:
        """A new client and its first effects.

        `entropy` is 128 random bits, fresh at every start. A call that has had no quorum for
        `timeout` seconds fails with Unavailable.
        """
        state, effects = start_client(seeds, entropy, timeout, Sizes())
        return cls(*astuple(state, recurse=False)), effects

    @property
    def is_proposing(self) -> bool:
        """Whether work on some object is under way, which may outlast the call that began it.

        Before closing, give it a moment to end: it helps other clients' queries to finish, and
        withdraws a claim on a name that was not created after all.
        """
        return bool(self._batcher.running)

    def step(self, event: ClientEvent) -> "Step":
        """The next state, and what to do. Raises ProtocolError for a message that makes no sense:
        keep this state, and close the connection that it came on."""
        turn = ClientTurn(self)
        turn.handle(event)
        return turn.finish()


Step: TypeAlias = tuple[ClientState, tuple[ClientEffect, ...]]


def start_client(seeds: Iterable[str], entropy: int, timeout: float | None, sizes: Sizes) -> Step:
    if timeout is not None and not (isinstance(timeout, int | float) and timeout > 0):
        raise InvalidValue(f"a timeout is a positive number of seconds or None: {timeout!r}")
    discovery, rounds = Discovery(normal_addresses(seeds)), Rounds[Purpose](entropy % (1 << 56))
    session = Session(f"{entropy >> 56:x}", timeout or math.inf, sizes, discovery)
    client = ClientState(None, rounds, Batcher(Cache(sizes.cached_objects)), Witness(), session)
    return client, (*(Send(seed, Hello(0, None)) for seed in discovery.seeds), HEARTBEAT)


def alarm_of(client: ClientState) -> str | None:
    """For a driver to log when it changes, which happens only at a heartbeat."""
    return client._session.alarm


def witness_of(client: ClientState) -> Witness:
    return client._witness


class ClientTurn:
    """The next `ClientState`, while one step builds it. It never outlives that step."""

    def __init__(self, client: ClientState) -> None:
        self.view, self.rounds = client._view, client._rounds
        self.batcher, self.session = client._batcher, client._session
        self.witness = client._witness
        self.out: list[ClientEffect] = []

    def handle(self, event: ClientEvent) -> None:
        match event:
            case events.Received():
                self.receive(str(event.source), event.message)
            case events.Receiving():
                self.note_movement(str(event.source))
            case events.Submitted():
                self.submit(event)
            case events.Cancelled():
                self.abandon(event.calls)
            case events.Elapsed(RETRY.timer, now):
                self.retry(now)
            case events.Elapsed(_, now):
                self.beat(now)
            case events.Disconnected():
                self.lose(event)
            case _:
                assert_never(event)

    def finish(self) -> Step:
        """Open rounds for the names that are ready, and keep the retry timer running."""
        session = self.session
        while self.batcher.ready and self.view and self.has_room():
            launched = self.batcher.launch(self.view, session.identity, session.sizes, self.out)
            self.batcher, batch = launched
            if batch.names:
                self.open(batch)
        batcher = self.batcher
        busy = self.rounds.open or batcher.waiting or batcher.running
        if not session.retrying and (busy or self.has_deadlines()):
            self.out.append(RETRY)
            session = evolve(session, retrying=True)
        return ClientState(self.view, self.rounds, batcher, self.witness, session), tuple(self.out)

    def has_deadlines(self) -> bool:
        session = self.session
        return bool(session.control or session.polls.open or session.watches.timed)

    def has_room(self) -> bool:
        most = self.session.sizes.open_batches
        if len(self.rounds.open) < most:
            return True
        purposes = [round.purpose for round in self.rounds.open.values()]
        return sum(type(p) is Batch and not p.refusers for p in purposes) < most

    # Calls

    def submit(self, event: events.Submitted) -> None:
        now, on_objects, watching = event.now, [], []
        deadline = now + self.session.timeout
        for number, call in event.calls:
            session = self.session
            match call:
                case calls.ObjectCall():
                    due = call.freshness.deadline(now) if call.freshness else deadline
                    on_objects.append(Waiter(number, call, now, due))
                case calls.NewToken():
                    self.out.append(Return(number, f"{session.identity}.{number}"))
                case calls.AwaitChange():
                    due = call.freshness.deadline(now) if call.freshness else math.inf
                    watching.append(Waiter(number, call, now, due))
                    self.session = evolve(session, watches=session.watches.add(watching[-1]))
                case calls.Poll():
                    self.rounds = self.rounds.take_number()
                    polls = session.polls.start(self.rounds.number, number, call, self.out)
                    self.session = evolve(session, polls=polls)
                case calls.GetView() | calls.ListPage() | calls.Advance() | calls.GetContact():
                    due = math.inf if isinstance(call, calls.GetContact) else deadline
                    waiter = Waiter(number, call, now, due)
                    self.session = evolve(session, control=session.control.set(number, waiter))
                    self.run(waiter)
                case _:
                    self.out.append(Return(number, error=InvalidValue(f"{call!r} is no call")))
        self.batcher = self.batcher.submit(on_objects)
        self.probe(watching, now)

    def run(self, waiter: Waiter[ControlRequest]) -> None:
        """Begin a control request, or begin it again under a new view."""
        view, call = self.view, waiter.call
        if isinstance(call, calls.GetContact):
            self.set_contact(self.session.contact)
        elif view is None or waiter.number not in self.session.control:
            return
        elif isinstance(call, calls.Advance):
            if includes(view.committed, call.proposal):
                self.complete(waiter.number, TransferStatus(0, committed=True))
            else:
                self.learn_view(view.proposing(call.proposal.unmoved))
                self.start_transfer()
        elif call == calls.GetView(confirmed=False):
            self.complete(waiter.number, view)
        else:
            self.open(waiter)

    def complete(self, number: int, result: object) -> None:
        self.out.append(Return(number, result))
        self.session = evolve(self.session, control=self.session.control.delete(number))

    def abandon(self, numbered: Iterable[tuple[int, Call[object]]]) -> None:
        control, watches, on_objects = self.session.control, self.session.watches, []
        for number, call in numbered:
            if isinstance(call, calls.ObjectCall):
                on_objects.append((call.name, number))
            elif isinstance(call, calls.AwaitChange):
                watches = watches.cancel(number, call.name)
            elif number in control:
                control = control.delete(number)
        for number, round in self.rounds:
            if isinstance(round.purpose, Waiter) and round.purpose.number not in control:
                self.rounds = self.rounds.close(number)
        self.batcher = self.batcher.abandon(on_objects)
        self.session = evolve(self.session, control=control, watches=watches)

    # Rounds

    def open(self, purpose: Purpose) -> None:
        assert self.view
        excluded = purpose.refusers if type(purpose) is Batch else frozenset()
        size = purpose.size if isinstance(purpose, (Batch, WritingPage)) else 0
        window = self.session.sizes.window
        self.rounds, replicas = self.rounds.start(purpose, self.view, excluded, size, window)
        self.ask(self.rounds.number, replicas)

    def ask(self, number: int, replicas: list[str]) -> None:
        assert self.view
        purpose, directory = self.rounds.open[number].purpose, self.view.target.directory
        sent = requests(purpose, number, self.addressees(replicas), self.batcher)
        self.out += map(Send, map(directory.__getitem__, replicas), sent)

    def addressees(self, replicas: Iterable[str]) -> list[Addressee]:
        assert self.view
        view, short, informed = self.view, view_id(self.view), self.session.informed
        marks = self.witness.of
        return [Addressee(id, short if id in informed else view, marks(id)) for id in replicas]

    def ping(self, replicas: Iterable[str]) -> None:
        """Greet replicas, under the latest round number."""
        assert self.view
        directory, contact = self.view.target.directory, self.session.contact
        transferring = self.is_transferring() and not contact.silent_beats
        for id, view, marks in self.addressees(replicas):
            ping = messages.Ping(self.rounds.number, id, view, transferring, marks)
            self.out.append(Send(directory[id], ping))

    def probe(self, waiters: list[Waiter[calls.AwaitChange]], now: float) -> None:
        if waiters and (view := self.view):
            self.rounds, directory = self.rounds.take_number(), view.target.directory
            to = [(directory[each.id], each) for each in self.addressees(view.replicas)]
            watches = self.session.watches.probe(waiters, self.rounds.number, now, to, self.out)
            self.session = evolve(self.session, watches=watches)

    def receive(self, address: str, message: messages.Message) -> None:
        held: tuple[int, ...] | None = None  # not None for the answer to a greeting
        match message:
            case BatchResponse() | Page():
                self.witness = self.witness.seeing(message.replica, message.mark)
                self.count(message)
            case Status():
                self.take_status(address, message)
                held = ()
            case messages.Pong():
                discovery = self.session.discovery.answered(address, message.replica)
                self.session = evolve(self.session, discovery=discovery)
                self.hear(address, message)
                held = message.held
            case messages.Changed():
                if self.view:
                    watches = self.session.watches.changed(message, self.view, self.out)
                    self.session = evolve(self.session, watches=watches)
                return
            case messages.Arriving():
                self.note_movement(address)
                return
            case _:
                raise ProtocolError(f"a client does not take {type(message).__name__} messages")
        window = self.session.sizes.window
        self.rounds, missed = self.rounds.heard(message.replica, message.round, window)
        if held is not None:
            self.rounds, lost = self.rounds.overtaken(message.replica, message.round, held)
            missed = sorted({*missed, *lost})
        for number in missed:
            self.ask(number, [message.replica])

    def count(self, response: BatchResponse | Page) -> None:
        round = self.rounds.expecting(response)
        if round and not fits(round.purpose, response):
            raise ProtocolError("a response does not match its request")
        try:
            if round and self.view:
                self.rounds, complete = self.rounds.count(round, response, self.view)
                if complete:
                    self.conclude(complete, self.view)
            elif isinstance(response, BatchResponse):
                self.batcher = self.batcher.absorb_late(response)
        except (RlaError, RecursionError) as error:
            raise ProtocolError(f"a response cannot be merged: {error}") from error

    def conclude(self, round: Round[Purpose], view: ClusterView) -> None:
        pages = [each for each in round.responses if type(each) is Page]
        match purpose := round.purpose:
            case Batch():
                responses = [each for each in round.responses if type(each) is BatchResponse]
                me = self.session.identity
                self.batcher = self.batcher.conclude(responses, view, me, self.out)
            case ReadingPage():
                self.open(purpose.conclude(pages))
            case WritingPage():
                for number, waiter in sorted(self.session.control.items()):
                    if isinstance(waiter.call, calls.Advance):
                        self.complete(number, TransferStatus(purpose.moved, committed=False))
                if following := purpose.conclude():
                    self.open(following)
                else:
                    self.learn_view(View(view.target))  # the commit
            case Waiter(number, calls.ListPage() as call):
                self.complete(number, transfer.listing(call, pages))
            case Waiter():
                self.complete(purpose.number, view)
            case _:
                assert_never(purpose)

    # Views

    def take_status(self, address: str, status: Status) -> None:
        view, session = self.view, self.session
        discovery = session.discovery.status(address, status, view)
        polls = session.polls.found(status.round, address, status, self.out)
        self.session = evolve(session, discovery=discovery, polls=polls)
        if view and status.view and status.cluster == view.committed.cluster:
            if (joined := view.join(status.view)) is not view:
                self.learn_view(check_view(joined))
        else:
            self.discover(patient=True)
        if view := self.view:
            informed = self.session.informed - {status.replica}
            informed |= {status.replica} if status.view == view else set()
            self.session = evolve(self.session, informed=informed)
            if status.cluster == view.committed.cluster and not status.disqualified:
                self.hear(address, status)

    def hear(self, address: str, answer: Status | messages.Pong) -> None:
        """Take in the marks of a replica that is in good standing."""
        if view := self.view:
            self.witness = self.witness.told(answer.sightings, view.replicas)
            # A copy at another address has served nobody, and must not disqualify the original.
            if view.target.directory.get(answer.replica) == address:
                self.witness = self.witness.seeing(answer.replica, answer.mark)
                self.set_contact(self.session.contact.hearing(answer.replica, view))

    def note_movement(self, address: str) -> None:
        """A long message is on its way to or from `address`, with all else waiting behind it."""
        view = self.view
        for id in replicas_at(view, address) if view else ():
            self.set_contact(self.session.contact.hearing(id, view))
            if any(id in round.silent for _, round in self.rounds):
                self.session = evolve(self.session, is_moving=True)

    def set_contact(self, contact: Contact) -> None:
        self.session = evolve(self.session, contact=contact)
        for number, waiter in sorted(self.session.control.items()):
            if isinstance(waiter.call, calls.GetContact) and contact.holds is not None:
                self.complete(number, contact.holds)

    def lose(self, event: events.Disconnected) -> None:
        address, session = str(event.source), self.session
        discovery = session.discovery.failed(address, event.reason, event.refused)
        polls = session.polls.failed(address, event.reason, self.out)
        self.session = evolve(session, discovery=discovery, polls=polls)
        self.discover(patient=True)

    def discover(self, *, patient: bool) -> None:
        if self.view is None and (view := self.session.discovery.choose(patient=patient)):
            self.learn_view(view)

    def learn_view(self, heard: ClusterView) -> None:
        """Merge a view. If that changes ours, tell the replicas, old and new, and begin afresh."""
        old, was_transferring = self.view, self.is_transferring()
        self.view = view = old.join(heard) if old else heard
        if view is old:
            return
        for address in sorted({*addresses_of(view), *(addresses_of(old) if old else ())}):
            self.out.append(Send(address, Hello(0, view)))
        batches = [round.purpose for _, round in self.rounds if isinstance(round.purpose, Batch)]
        interrupted = [name for batch in batches for name in batch.names]
        self.batcher = self.batcher.restart(interrupted, old or view, self.out)
        self.rounds = Rounds(self.rounds.number)
        watches = evolve(self.session.watches, probes=Map())
        self.session = evolve(self.session, informed=frozenset(), watches=watches)
        self.probe(list(watches), watches.probed_at)
        for _, waiter in sorted(self.session.control.items()):
            if self.view is view:  # else one of them proposed a change, which began them all again
                self.run(waiter)
        if was_transferring:
            self.start_transfer()

    def start_transfer(self) -> None:
        """Set about finishing the pending reconfigurations, if there are any."""
        if self.view and self.view.pending and not self.is_transferring():
            self.open(ReadingPage())

    def is_transferring(self) -> bool:
        return any(isinstance(round.purpose, ReadingPage | WritingPage) for _, round in self.rounds)

    # Timers

    def beat(self, now: float) -> None:
        self.discover(patient=False)
        view, discovery = self.view, self.session.discovery
        self.set_contact(self.session.contact.beat(view, discovery.gone(view) if view else set()))
        self.rounds, contact = self.rounds.take_number(), self.session.contact
        if view:
            self.ping(view.replicas)
        if contact.silent_beats:  # a seed may know of replicas that have taken the place of ours
            seeds = set(discovery.seeds).difference(addresses_of(view) if view else ())
            self.out += [Send(seed, Hello(self.rounds.number, view)) for seed in sorted(seeds)]
        self.probe_all(now)
        watchers = sorted((waiter.number, waiter.call) for waiter in self.session.watches)
        if contact.holds:
            self.session = evolve(self.session, alarm=None)
        elif watchers and contact.holds is not None and not self.session.alarm:
            self.session = evolve(self.session, alarm=silence(view, self.rounds, discovery))
        if view and contact.is_hopeless:
            for number, call in watchers:
                self.out.append(Return(number, error=beyond_recovery(call.name, view, discovery)))
            self.abandon(watchers)
        self.out.append(HEARTBEAT)

    def probe_all(self, now: float) -> None:
        if self.view and (self.session.watches.calls or self.session.watches.probes):
            watches = self.session.watches.review(self.view, now, self.out)
            self.session = evolve(self.session, watches=watches)
            self.probe(list(watches), now)

    def retry(self, now: float) -> None:
        self.discover(patient=False)
        self.expire(now)
        self.batcher = self.batcher.resume()
        if self.session.watches.is_due(now):
            self.probe_all(now)
        for number, round in self.rounds:
            if type(round.purpose) is Batch and round.purpose.refusers and round.age >= LAST_RETRY:
                assert self.view
                self.rounds = self.rounds.close(number)
                self.batcher = self.batcher.reconsider(round.purpose.names, self.view, self.out)
        self.rounds, suspected = self.rounds.tick()
        if self.view:
            self.ping(suspected)
        else:
            self.out += [Send(seed, Hello(0, None)) for seed in self.session.discovery.seeds]
        self.session = evolve(self.session, polls=self.session.polls.tick(self.out), retrying=False)

    def expire(self, now: float) -> None:
        if self.session.is_moving:
            self.session = evolve(self.session, is_moving=False, moved_at=now)
        view, session = self.view, self.session
        hopeless = view is None and session.discovery.dead_end() is not None
        waiters: list[Waiter[Call[object]]] = [*self.batcher.waiters(), *session.control.values()]
        if now - session.moved_at < session.timeout:
            waiters = [waiter for waiter in waiters if not follows_progress(waiter.call)]
        waiters = [w for w in (*waiters, *session.watches) if hopeless or w.deadline <= now]
        if overdue := sorted((waiter.number, waiter.call) for waiter in waiters):
            cause = silence(view, self.rounds, session.discovery)
            for number, call in overdue:
                late = timed_out(call, session.timeout, cause, view, self.batcher)
                error = session.discovery.dead_end() if hopeless else late
                self.out.append(Return(number, error=error))
            self.abandon(overdue)
