"""The client's state machine: it routes each event to the part that it concerns.

When the view changes, all open rounds are dropped and begun again under the new one. That is
lines 9 and 10 of the paper's `propose` in one rule: a round that ends was stable.
"""

import math
from collections.abc import Iterable
from typing import Final, Self, TypeAlias, assert_never, cast

from attrs import evolve, frozen
from immutables import Map

from rla.core.cluster.client import transfer
from rla.core.cluster.client.batcher import Batch, Batcher
from rla.core.cluster.client.discovery import Discovery
from rla.core.cluster.client.polls import Polls
from rla.core.cluster.client.purposes import Purpose, fits, requests
from rla.core.cluster.client.rounds import LAST_RETRY, Round, Rounds
from rla.core.cluster.client.timeouts import silence, timed_out
from rla.core.cluster.client.transfer import ReadingPage, WritingPage
from rla.core.cluster.client.watches import Watches, watch_requests
from rla.core.cluster.protocol import calls
from rla.core.cluster.protocol.address import normal_addresses
from rla.core.cluster.protocol.calls import TransferStatus, Waiter
from rla.core.cluster.protocol.configuration import ClusterView, addresses_of, check_view
from rla.core.cluster.protocol.effects import ClientEffect, Return, Send, SetTimer
from rla.core.cluster.protocol.events import (
    Cancelled,
    ClientEvent,
    Disconnected,
    Elapsed,
    Received,
    Submitted,
)
from rla.core.cluster.protocol.messages import BatchResponse, Changed, Hello, Message, Page, Status
from rla.core.configuration import includes
from rla.core.errors import InvalidValue, ProtocolError, RlaError
from rla.core.view import View

RETRY: Final = SetTimer("retry", 0.1)  # runs only while something is under way
HEARTBEAT: Final = SetTimer("heartbeat", 1.0)
OPEN_BATCHES: Final = 6  # calls that come while this many are open wait, and batch up


@frozen
class Session:
    """What changes rarely, kept apart so that the usual step has less to copy."""

    identity: str
    timeout: float
    contact: Discovery
    errands: Map[int, Waiter] = Map()
    polls: Polls = Polls()
    watches: Watches = Watches()
    retrying: bool = False


@frozen
class ClientState:
    """A client, as an immutable value. Its fields are private."""

    _view: ClusterView | None
    _rounds: Rounds[Purpose]
    _names: Batcher
    _side: Session

    @classmethod
    def start(
        cls, seeds: Iterable[str], *, entropy: int, timeout: float | None = 10.0
    ) -> tuple[Self, tuple[ClientEffect, ...]]:
        """A new client and its first effects.

        `entropy` is 128 random bits, fresh at every start. A call that has had no quorum for
        `timeout` seconds fails with Unavailable.
        """
        if timeout is not None and not (isinstance(timeout, int | float) and timeout > 0):
            raise InvalidValue(f"a timeout is a positive number of seconds or None: {timeout!r}")
        contact = Discovery(normal_addresses(seeds))
        side = Session(f"{entropy >> 56:x}", timeout or math.inf, contact)
        client = cls(None, Rounds(entropy % (1 << 56)), Batcher(), side)
        return client, (*(Send(seed, Hello(0, None)) for seed in contact.seeds), HEARTBEAT)

    @property
    def is_proposing(self) -> bool:
        """Whether work on some object is under way, which may outlast the call that began it.

        Before closing, give it a moment to end: it helps other clients' queries to finish, and
        withdraws a claim on a name that was not created after all.
        """
        return bool(self._names.running)

    def step(self, event: ClientEvent) -> "Step":
        """The next state, and what to do. Raises ProtocolError for a message that makes no sense:
        keep this state, and close the connection that it came on."""
        turn = Turn(self)
        match event:
            case Received():
                turn.receive(str(event.source), event.message)
            case Submitted():
                turn.submit(event)
            case Cancelled():
                turn.abandon([Waiter(number, call, 0) for number, call in event.calls])
            case Elapsed(RETRY.timer, now):
                turn.retry(now)
            case Elapsed():
                turn.beat()
            case Disconnected():
                turn.lose(event)
            case _:
                assert_never(event)
        return turn.finish()


Step: TypeAlias = tuple[ClientState, tuple[ClientEffect, ...]]


class Turn:
    """The next `ClientState`, while one step builds it. It never outlives that step."""

    def __init__(self, client: ClientState) -> None:
        self.view, self.rounds = client._view, client._rounds
        self.names, self.side = client._names, client._side
        self.out: list[ClientEffect] = []

    def finish(self) -> Step:
        """Open rounds for the names that are ready, and keep the retry timer running."""
        while self.names.ready and self.view and self.has_room():
            self.names, batch = self.names.launch(self.view, self.side.identity, self.out)
            if batch.names:
                self.open(batch)
        side, names = self.side, self.names
        if not side.retrying and (
            self.rounds.open or names.waiting or names.running or side.errands or side.polls.open
        ):
            self.out.append(RETRY)
            side = evolve(side, retrying=True)
        return ClientState(self.view, self.rounds, names, side), tuple(self.out)

    def has_room(self) -> bool:
        if len(self.rounds.open) < OPEN_BATCHES:
            return True
        purposes = [round.purpose for round in self.rounds.open.values()]
        return sum(type(p) is Batch and not p.refusers for p in purposes) < OPEN_BATCHES

    # Calls

    def submit(self, event: Submitted) -> None:
        deadline, operations, watching = event.now + self.side.timeout, [], []
        for number, call in event.calls:
            waiter, side = Waiter(number, call, deadline), self.side
            if type(call) is calls.ObjectCall:
                operations.append(waiter)
            elif isinstance(call, calls.NewToken):
                self.out.append(Return(number, f"{side.identity}.{number}"))
            elif isinstance(call, calls.AwaitChange):
                self.side = evolve(side, watches=side.watches.add(number, call))
                watching.append(call)
            elif isinstance(call, calls.Poll):
                self.rounds = self.rounds.take_number()
                polls = side.polls.start(self.rounds.number, number, call, self.out)
                self.side = evolve(side, polls=polls)
            else:
                self.side = evolve(side, errands=side.errands.set(number, waiter))
                self.run(waiter)
        self.names = self.names.submit(operations)
        self.out += watch_requests(self.view, watching)

    def run(self, errand: Waiter) -> None:
        """Begin an errand, or begin it again under a new view."""
        view, call = self.view, errand.call
        if view is None or errand.number not in self.side.errands:
            return
        if isinstance(call, calls.Advance):
            if includes(view.committed, call.proposal):
                self.complete(errand, TransferStatus(0, committed=True))
            else:
                self.learn_view(view.proposing(call.proposal))
                self.start_transfer()
        elif call == calls.GetView(confirmed=False):
            self.complete(errand, view)
        else:
            self.open(errand)

    def complete(self, errand: Waiter, result: object) -> None:
        self.out.append(Return(errand.number, result))
        self.side = evolve(self.side, errands=self.side.errands.delete(errand.number))

    def abandon(self, waiters: list[Waiter]) -> None:
        errands, watches, operations = self.side.errands, self.side.watches, []
        for number, call, _ in waiters:
            if isinstance(call, calls.ObjectCall):
                operations.append((call.name, number))
            elif isinstance(call, calls.AwaitChange):
                watches = watches.cancel(number, call.name)
            elif number in errands:
                errands = errands.delete(number)
        for number, round in self.rounds:
            if isinstance(round.purpose, Waiter) and round.purpose.number not in errands:
                self.rounds = self.rounds.close(number)
        self.names = self.names.abandon(operations)
        self.side = evolve(self.side, errands=errands, watches=watches)

    # Rounds

    def open(self, purpose: Purpose) -> None:
        assert self.view
        excluded = purpose.refusers if type(purpose) is Batch else frozenset()
        if excluded and not self.view.has_quorums(set(self.view.replicas) - excluded):
            excluded = frozenset()  # the view has changed: let their refusals end the calls
        weight = purpose.weight if isinstance(purpose, (Batch, WritingPage)) else 0
        self.rounds, replicas = self.rounds.start(purpose, self.view, excluded, weight)
        self.ask(self.rounds.number, replicas)

    def ask(self, number: int, replicas: list[str]) -> None:
        assert self.view
        purpose, directory = self.rounds.open[number].purpose, self.view.target.directory
        messages = requests(purpose, number, replicas, self.view, self.names)
        self.out += map(Send, map(directory.__getitem__, replicas), messages)

    def receive(self, address: str, message: Message) -> None:
        match message:
            case BatchResponse() | Page():
                self.count(message)
            case Status():
                self.take_status(address, message)
            case Changed():
                watches, returns = self.side.watches.changed(message)
                self.side = evolve(self.side, watches=watches)
                self.out += returns
                return
            case _:
                raise ProtocolError(f"a client does not take {type(message).__name__} messages")
        self.rounds, missed = self.rounds.heard(message.replica, message.round)
        if isinstance(message, Status):
            self.rounds, lost = self.rounds.overtaken(message.replica, message.round)
            missed = sorted({*missed, *lost})
        for number in missed:
            self.ask(number, [message.replica])

    def count(self, reply: BatchResponse | Page) -> None:
        round = self.rounds.expecting(reply)
        if round and not fits(round.purpose, reply):
            raise ProtocolError("a reply does not match its request")
        try:
            if round and self.view:
                self.rounds, complete = self.rounds.count(round, reply, self.view)
                if complete:
                    self.conclude(complete, self.view)
            elif isinstance(reply, BatchResponse):
                self.names = self.names.absorb_late(reply)
        except (RlaError, RecursionError) as error:
            raise ProtocolError(f"a reply cannot be merged: {error}") from error

    def conclude(self, round: Round[Purpose], view: ClusterView) -> None:
        replies = cast(
            "tuple[BatchResponse, ...]", round.replies
        )  # `fits` has seen to which they are
        pages = cast("tuple[Page, ...]", round.replies)
        match purpose := round.purpose:
            case Batch():
                me = self.side.identity
                self.names = self.names.conclude(purpose, replies, view, me, self.out)
            case ReadingPage():
                self.open(purpose.conclude(pages))
            case WritingPage():
                for _, errand in sorted(self.side.errands.items()):
                    if isinstance(errand.call, calls.Advance):
                        self.complete(errand, TransferStatus(purpose.moved, committed=False))
                if following := purpose.conclude():
                    self.open(following)
                else:
                    self.learn_view(View(view.target))  # the commit
            case Waiter(_, call):
                is_listing = isinstance(call, calls.ListPage)
                self.complete(purpose, transfer.listing(pages) if is_listing else view)
            case _:
                assert_never(purpose)

    # Views

    def take_status(self, address: str, status: Status) -> None:
        view, side = self.view, self.side
        contact = side.contact.status(address, status, view)
        polls = side.polls.status(address, status, self.out)
        self.side = evolve(side, contact=contact, polls=polls)
        if view and status.view and status.cluster == view.committed.cluster:
            if (joined := view.join(status.view)) is not view:
                self.learn_view(check_view(joined))
        else:
            self.discover(patient=True)

    def lose(self, event: Disconnected) -> None:
        address, side = str(event.source), self.side
        contact = side.contact.failed(address, event.reason, event.refused)
        polls = side.polls.failed(address, event.reason, self.out)
        self.side = evolve(side, contact=contact, polls=polls)
        self.discover(patient=True)

    def discover(self, *, patient: bool) -> None:
        if self.view is None and (view := self.side.contact.choose(patient=patient)):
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
        self.names = self.names.resume(name for batch in batches for name in batch.names)
        self.rounds = Rounds(self.rounds.number)
        self.out += self.side.watches.requests(view)
        for _, errand in sorted(self.side.errands.items()):
            if self.view is view:  # else an errand proposed a change, and all were begun again
                self.run(errand)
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
        view, watches = self.view, self.side.watches
        self.rounds = self.rounds.take_number()
        contact, addresses = self.side.contact.beat(view)
        self.side = evolve(self.side, contact=contact)
        self.out += [Send(address, Hello(self.rounds.number, view)) for address in addresses]
        self.out += watches.requests(view)
        self.out.append(HEARTBEAT)

    def retry(self, now: float) -> None:
        self.discover(patient=False)
        self.expire(now)
        self.names = self.names.resume()
        for number, round in self.rounds:
            # A replica that refused may have been restarted with what it lacked.
            if type(round.purpose) is Batch and round.purpose.refusers and round.age >= LAST_RETRY:
                self.rounds = self.rounds.close(number)
                self.names = self.names.reconsider(round.purpose)
        self.rounds, suspected = self.rounds.tick()
        if self.view:
            hello = Hello(self.rounds.number, self.view)
            self.out += [Send(self.view.target.directory[id], hello) for id in suspected]
        else:
            self.out += [Send(seed, Hello(0, None)) for seed in self.side.contact.seeds]
        self.side = evolve(self.side, polls=self.side.polls.tick(self.out), retrying=False)

    def expire(self, now: float) -> None:
        view, side = self.view, self.side
        if hopeless := view is None and side.contact.dead_end() is not None:
            now = math.inf
        errands = [errand for errand in side.errands.values() if errand.deadline <= now]
        if overdue := sorted(self.names.overdue(now) + errands):
            cause = silence(view, self.rounds, side.contact)
            for waiter in overdue:
                late = timed_out(waiter, side.timeout, cause, view, self.names)
                error = side.contact.dead_end() if hopeless else late
                self.out.append(Return(waiter.number, error=error))
            self.abandon(overdue)
