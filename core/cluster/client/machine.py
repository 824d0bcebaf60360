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
from rla.core.cluster.client.discovery import Discovery
from rla.core.cluster.client.polls import Polls
from rla.core.cluster.client.purposes import Purpose, fits, requests
from rla.core.cluster.client.rounds import LAST_RETRY, Round, Rounds
from rla.core.cluster.client.timeouts import in_seconds, silence, timed_out
from rla.core.cluster.client.transfer import ReadingPage, WritingPage
from rla.core.cluster.client.watches import Watches, watch_requests
from rla.core.cluster.protocol import calls, events
from rla.core.cluster.protocol.address import normal_addresses
from rla.core.cluster.protocol.cache import Cache
from rla.core.cluster.protocol.calls import Call, ControlRequest, TransferStatus, Waiter
from rla.core.cluster.protocol.configuration import ClusterView, addresses_of, check_view
from rla.core.cluster.protocol.effects import ClientEffect, Return, Send, SetTimer
from rla.core.cluster.protocol.events import ClientEvent
from rla.core.cluster.protocol.messages import BatchResponse, Changed, Hello, Message, Page, Status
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
    control: Map[int, Waiter[ControlRequest]] = Map()  # by number
    polls: Polls = Polls()
    watches: Watches = Watches()
    retrying: bool = False  # whether the retry timer is set


@frozen
class ClientState:
    """A client, as an immutable value. Its fields are private."""

    _view: ClusterView | None  # it only grows, and every open round was begun under it
    _rounds: Rounds[Purpose]
    _batcher: Batcher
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
    discovery, rounds = Discovery(normal_addresses(seeds)), Rounds[Purpose](entropy % (1 << 56))
    session = Session(f"{entropy >> 56:x}", in_seconds(timeout), sizes, discovery)
    client = ClientState(None, rounds, Batcher(Cache(sizes.cached_objects)), session)
    return client, (*(Send(seed, Hello(0, None)) for seed in discovery.seeds), HEARTBEAT)


class ClientTurn:
    """The next `ClientState`, while one step builds it. It never outlives that step."""

    def __init__(self, client: ClientState) -> None:
        self.view, self.rounds = client._view, client._rounds
        self.batcher, self.session = client._batcher, client._session
        self.out: list[ClientEffect] = []

    def handle(self, event: ClientEvent) -> None:
        match event:
            case events.Received():
                self.receive(str(event.source), event.message)
            case events.Submitted():
                self.submit(event)
            case events.Cancelled():
                self.abandon(event.calls)
            case events.Elapsed(RETRY.timer, now):
                self.retry(now)
            case events.Elapsed():
                self.beat()
            case events.Disconnected():
                self.lose(event)
            case events.Receiving():
                pass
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
        if not session.retrying and (busy or session.control or session.polls.open):
            self.out.append(RETRY)
            session = evolve(session, retrying=True)
        return ClientState(self.view, self.rounds, batcher, session), tuple(self.out)

    def has_room(self) -> bool:
        most = self.session.sizes.open_batches
        if len(self.rounds.open) < most:
            return True
        purposes = [round.purpose for round in self.rounds.open.values()]
        return sum(type(p) is Batch and not p.refusers for p in purposes) < most

    # Calls

    def submit(self, event: events.Submitted) -> None:
        deadline, on_objects, watching = event.now + self.session.timeout, [], []
        for number, call in event.calls:
            session = self.session
            match call:
                case calls.ObjectCall():
                    on_objects.append(Waiter(number, call, deadline))
                case calls.NewToken():
                    self.out.append(Return(number, f"{session.identity}.{number}"))
                case calls.AwaitChange():
                    self.session = evolve(session, watches=session.watches.add(number, call))
                    watching.append(call)
                case calls.Poll():
                    self.rounds = self.rounds.take_number()
                    polls = session.polls.start(self.rounds.number, number, call, self.out)
                    self.session = evolve(session, polls=polls)
                case calls.GetView() | calls.ListPage() | calls.Advance():
                    waiter = Waiter(number, call, deadline)
                    self.session = evolve(session, control=session.control.set(number, waiter))
                    self.run(waiter)
                case _:
                    self.out.append(Return(number, error=InvalidValue(f"{call!r} is no call")))
        self.batcher = self.batcher.submit(on_objects)
        self.out += watch_requests(self.view, watching)

    def run(self, waiter: Waiter[ControlRequest]) -> None:
        """Begin a control request, or begin it again under a new view."""
        view, call = self.view, waiter.call
        if view is None or waiter.number not in self.session.control:
            return
        if isinstance(call, calls.Advance):
            if includes(view.committed, call.proposal):
                self.complete(waiter.number, TransferStatus(0, committed=True))
            else:
                self.learn_view(view.proposing(call.proposal))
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
        if excluded and not self.view.has_quorums(set(self.view.replicas) - excluded):
            excluded = frozenset()  # the view has changed: let their refusals end the calls
        size = purpose.size if isinstance(purpose, (Batch, WritingPage)) else 0
        window = self.session.sizes.window
        self.rounds, replicas = self.rounds.start(purpose, self.view, excluded, size, window)
        self.ask(self.rounds.number, replicas)

    def ask(self, number: int, replicas: list[str]) -> None:
        assert self.view
        purpose, directory = self.rounds.open[number].purpose, self.view.target.directory
        messages = requests(purpose, number, replicas, self.view, self.batcher)
        self.out += map(Send, map(directory.__getitem__, replicas), messages)

    def receive(self, address: str, message: Message) -> None:
        match message:
            case BatchResponse() | Page():
                self.count(message)
            case Status():
                self.take_status(address, message)
            case Changed():
                watches = self.session.watches.changed(message, self.out)
                self.session = evolve(self.session, watches=watches)
                return
            case _:
                raise ProtocolError(f"a client does not take {type(message).__name__} messages")
        window = self.session.sizes.window
        self.rounds, missed = self.rounds.heard(message.replica, message.round, window)
        if isinstance(message, Status):
            self.rounds, lost = self.rounds.overtaken(message.replica, message.round)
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
            case Waiter():
                self.complete(purpose.number, transfer.listing(pages) if pages else view)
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
        self.batcher = self.batcher.resume(name for batch in batches for name in batch.names)
        self.rounds = Rounds(self.rounds.number)
        self.out += self.session.watches.requests(view)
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

    def beat(self) -> None:
        self.discover(patient=False)
        self.rounds = self.rounds.take_number()
        discovery, addresses = self.session.discovery.beat(self.view)
        self.session = evolve(self.session, discovery=discovery)
        self.out += [Send(address, Hello(self.rounds.number, self.view)) for address in addresses]
        self.out += [*self.session.watches.requests(self.view), HEARTBEAT]

    def retry(self, now: float) -> None:
        self.discover(patient=False)
        self.expire(now)
        self.batcher = self.batcher.resume()
        for number, round in self.rounds:
            # A replica that refused may have been restarted with what it lacked.
            if type(round.purpose) is Batch and round.purpose.refusers and round.age >= LAST_RETRY:
                self.rounds = self.rounds.close(number)
                self.batcher = self.batcher.reconsider(round.purpose)
        self.rounds, suspected = self.rounds.tick()
        if self.view:
            hello = Hello(self.rounds.number, self.view)
            self.out += [Send(self.view.target.directory[id], hello) for id in suspected]
        else:
            self.out += [Send(seed, Hello(0, None)) for seed in self.session.discovery.seeds]
        self.session = evolve(self.session, polls=self.session.polls.tick(self.out), retrying=False)

    def expire(self, now: float) -> None:
        view, session = self.view, self.session
        if hopeless := view is None and session.discovery.dead_end() is not None:
            now = math.inf
        control = [waiter for waiter in session.control.values() if waiter.deadline <= now]
        waiters: list[Waiter[Call[object]]] = [*self.batcher.overdue(now), *control]
        if overdue := sorted((waiter.number, waiter.call) for waiter in waiters):
            cause = silence(view, self.rounds, session.discovery)
            for number, call in overdue:
                late = timed_out(call, session.timeout, cause, view, self.batcher)
                error = session.discovery.dead_end() if hopeless else late
                self.out.append(Return(number, error=error))
            self.abandon(overdue)
