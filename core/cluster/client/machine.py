"""The client's state machine: it routes each event to the part that it concerns."""

import math
from collections.abc import Iterable
from typing import Self, TypeAlias, assert_never

from attrs import astuple, evolve, frozen

from rla.core.cluster.client import inbox, timers
from rla.core.cluster.client.batcher import Batch, Batcher
from rla.core.cluster.client.discovery import Discovery
from rla.core.cluster.client.loading import LOAD
from rla.core.cluster.client.purposes import Confirming, Purpose
from rla.core.cluster.client.rounds import Rounds
from rla.core.cluster.client.timeouts import (
    in_seconds,
)
from rla.core.cluster.client.timers import HEARTBEAT, RETRY
from rla.core.cluster.client.turn import Session, Turn
from rla.core.cluster.protocol import calls, events
from rla.core.cluster.protocol.address import normal_addresses
from rla.core.cluster.protocol.cache import Cache
from rla.core.cluster.protocol.calls import Waiter
from rla.core.cluster.protocol.configuration import (
    ClusterView,
)
from rla.core.cluster.protocol.effects import ClientEffect, Return, Send
from rla.core.cluster.protocol.epochs import DELETED
from rla.core.cluster.protocol.events import ClientEvent
from rla.core.cluster.protocol.marks import Witness
from rla.core.cluster.protocol.messages import Hello
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.errors import InvalidValue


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
    discovery, rounds = Discovery(normal_addresses(seeds)), Rounds[Purpose](entropy % (1 << 56))
    session = Session(f"{entropy >> 56:x}", in_seconds(timeout), sizes, discovery)
    client = ClientState(None, rounds, Batcher(Cache(sizes.cached_objects)), Witness(), session)
    return client, (*(Send(seed, Hello(0, None)) for seed in discovery.seeds), HEARTBEAT)


def alarm_of(client: ClientState) -> str | None:
    """For a driver to log when it changes, which happens only at a heartbeat."""
    return client._session.alarm


def witness_of(client: ClientState) -> Witness:
    return client._witness


class ClientTurn(Turn):
    """The next `ClientState`, while one step builds it. It never outlives that step."""

    def __init__(self, client: ClientState) -> None:
        self.view, self.rounds = client._view, client._rounds
        self.batcher, self.session = client._batcher, client._session
        self.witness = client._witness
        self.out = []

    def handle(self, event: ClientEvent) -> None:
        match event:
            case events.Received():
                inbox.receive(self, str(event.source), event.message)
            case events.Receiving():
                inbox.note_movement(self, str(event.source))
            case events.Submitted():
                self.submit(event)
            case events.Cancelled():
                self.abandon(event.calls)
            case events.Elapsed(RETRY.timer, now):
                timers.retry(self, now)
            case events.Elapsed(LOAD.timer):
                inbox.load(self)
            case events.Elapsed(_, now):
                timers.beat(self, now)
            case events.Disconnected():
                inbox.lose(self, event)
            case _:
                assert_never(event)

    def finish(self) -> Step:
        """Open rounds for the names that are ready, and keep the retry timer running."""
        if self.batcher.ready and not (self.session.is_confirmed or self.is_confirming()):
            self.open(Confirming())
        while self.batcher.ready and self.view and self.session.is_confirmed and self.has_room():
            self.batcher, batch = self.batcher.launch(self.context(self.view), self.out)
            self.open(batch)
        if self.session.deletions:
            self.count_deletions()
        batcher, session = self.batcher, self.session
        busy = self.rounds.open or batcher.waiting or batcher.running
        if not session.retrying and (busy or self.has_deadlines()):
            self.out.append(RETRY)
            session = evolve(session, retrying=True)
        return ClientState(self.view, self.rounds, batcher, self.witness, session), tuple(self.out)

    def is_confirming(self) -> bool:
        return any(type(round.purpose) is Confirming for round in self.rounds.open.values())

    def count_deletions(self) -> None:
        """A `Delete` is a call on each of its names, and returns once they have all ended."""
        deletions, effects = self.session.deletions, self.out
        self.out = []
        for effect in effects:
            if type(effect) is Return and (deletion := deletions.get(effect.number)):
                left, error = deletion[0] - 1, deletion[1] or effect.error
                deletions = deletions.set(effect.number, (left, error))
                if left:
                    continue
                deletions = deletions.delete(effect.number)
                effect = Return(effect.number, error=error)
            self.out.append(effect)
        self.session = evolve(self.session, deletions=deletions)

    def has_deadlines(self) -> bool:
        session = self.session
        return bool(session.control or session.polls.open or session.watches.timed)

    def has_room(self) -> bool:
        most = self.session.sizes.open_batches
        if len(self.rounds.open) < most:
            return True
        purposes = [round.purpose for round in self.rounds.open.values()]
        return sum(type(p) is Batch and not p.refusers for p in purposes) < most

    def submit(self, event: events.Submitted) -> None:
        now, on_objects, watching = event.now, [], []
        deadline = now + self.session.timeout
        self.note_time(now)
        for number, call in event.calls:
            session = self.session
            match call:
                case calls.ObjectCall():
                    due = call.freshness.deadline(now) if call.freshness else deadline
                    on_objects.append(Waiter(number, call, now, due))
                case calls.Delete(names) if names:
                    deletions = session.deletions.set(number, (len(names), None))
                    self.session = evolve(session, deletions=deletions)
                    for name in names:
                        each = calls.ObjectCall(name, DELETED, query=False)
                        on_objects.append(Waiter(number, each, now, deadline))
                case calls.NewToken():
                    self.out.append(Return(number, f"{session.identity}.{number}"))
                case calls.AwaitChange():
                    due = call.freshness.deadline(now) if call.freshness else math.inf
                    watching.append(Waiter(number, call, now, due))
                    self.session = evolve(session, watches=session.watches.add(watching[-1]))
                case calls.Poll():
                    self.rounds = self.rounds.take_number()
                    seen = self.witness.sightings(self.view.replicas if self.view else ())
                    polls = session.polls.start(self.rounds.number, number, call, seen, self.out)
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
