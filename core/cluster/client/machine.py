"""The client's state machine: it routes each event to the part that it concerns."""

import math
from collections.abc import Iterable
from typing import Self, TypeAlias, assert_never

from attrs import astuple, frozen

from rla.core.cluster.client import inbox, timers
from rla.core.cluster.client.batcher import Batch, Batcher
from rla.core.cluster.client.discovery import Discovery
from rla.core.cluster.client.purposes import Confirming, Purpose
from rla.core.cluster.client.rounds import Rounds
from rla.core.cluster.client.routines import Routines, take_results
from rla.core.cluster.client.timers import HEARTBEAT, RETRY
from rla.core.cluster.client.turn import Session, Turn
from rla.core.cluster.protocol import calls
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.epochs import DELETED
from rla.core.cluster.protocol.marks import Witness
from rla.core.cluster.protocol.messages import Hello
from rla.core.cluster.protocol.routines import Delegate, Sleep
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.collections.cache import Cache
from rla.core.collections.copying import evolve
from rla.core.errors import InvalidValue
from rla.core.machine import events
from rla.core.machine.address import normal_addresses
from rla.core.machine.calls import Call, Waiter, in_seconds
from rla.core.machine.effects import ClientEffect, Return, Send
from rla.core.machine.events import ClientEvent


@frozen
class ClientState:
    """A client, as an immutable value. Its fields are private."""

    _view: ClusterView | None  # it only grows, and every open round was begun under it
    _rounds: Rounds[Purpose]
    _batcher: Batcher
    _witness: Witness
    _session: Session
    _routines: Routines
    _now: float = 0.0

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
        withdraws a claim on a name that was not created after all, or releases a lock.
        """
        return bool(self._batcher.running or self._routines.timed_askers)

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
    batcher, routines = Batcher(Cache(sizes.cached_objects)), Routines(Cache(sizes.cached_objects))
    client = ClientState(None, rounds, batcher, Witness(), session, routines)
    return client, (*(Send(seed, Hello(0, None)) for seed in discovery.seeds), HEARTBEAT)


def alarm_of(client: ClientState) -> str | None:
    """For a driver to log when it changes, which happens only at a heartbeat."""
    return client._session.alarm


def is_in_contact(client: ClientState) -> bool:
    return client._session.contact.holds is True


def witness_of(client: ClientState) -> Witness:
    return client._witness


class ClientTurn(Turn):
    """The next `ClientState`, while one step builds it. It never outlives that step."""

    def __init__(self, client: ClientState) -> None:
        self.view, self.rounds = client._view, client._rounds
        self.batcher, self.session = client._batcher, client._session
        self.witness, self.routines, self.now = client._witness, client._routines, client._now
        self.out = []

    def handle(self, event: ClientEvent) -> None:
        match event:
            case events.Received():
                inbox.receive(self, str(event.source), event.message)
            case events.Receiving():
                inbox.note_movement(self, str(event.source))
            case events.Submitted():
                self.now = event.now
                self.note_time(event.now)
                self.submit(event.calls)
            case events.Cancelled():
                self.abandon(event.calls)
            case events.Elapsed():
                self.now = event.now
                timers.elapse(self, event.timer, event.now)
            case events.Disconnected():
                inbox.lose(self, event)
            case _:
                assert_never(event)

    def finish(self) -> Step:
        """Let the routines act, open rounds, and keep the retry timer running."""
        if self.hosting or self.routines.callers:
            self.run_routines()
        elif self.batcher.ready:
            self.launch()
        if self.session.deletions:
            self.count_deletions()
        batcher, session = self.batcher, self.session
        if not session.retrying and self.has_deadlines():
            self.out.append(RETRY)
            session = evolve(session, retrying=True)
        parts = self.view, self.rounds, batcher, self.witness, session, self.routines, self.now
        return ClientState(*parts), tuple(self.out)

    def run_routines(self) -> None:
        """Until they have been told of every call that has ended, even within this step."""
        results = take_results(self.out)
        while results or self.hosting or self.can_launch():
            if results or self.hosting:
                host = self.host()
                host.deliver(results)
                host.proceed()
                self.routines, self.hosting = host.finish(), None
                for number in host.cancelled:
                    self.cancel_sleep(number)
                if host.submitted:
                    self.submit(host.submitted)
            if not self.hosting:
                self.launch()
            results = take_results(self.out)

    def can_launch(self) -> bool:
        if not (self.batcher.ready and self.view):
            return False
        return self.has_room() if self.session.is_confirmed else not self.is_confirming()

    def launch(self) -> None:
        while self.view and self.can_launch():
            if self.session.is_confirmed:
                self.batcher, batch = self.batcher.launch(self.context(self.view), self.out)
                self.open(batch)
            else:
                self.open(Confirming())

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
        session, batcher = self.session, self.batcher
        if (
            self.rounds.open
            or batcher.waiting
            or batcher.running
            or (self.routines.busy and self.routines.timed_askers)
        ):
            return True
        return bool(session.control or session.polls.open or session.watches.timed)

    def has_room(self) -> bool:
        most = self.session.sizes.open_batches
        if len(self.rounds.open) < most:
            return True
        purposes = [round.purpose for round in self.rounds.open.values()]
        return sum(type(p) is Batch and not p.refusers for p in purposes) < most

    def submit(self, numbered: Iterable[tuple[int, Call[object]]]) -> None:
        now, on_objects, watching = self.now, [], []
        deadline = now + self.session.timeout
        for number, call in numbered:
            session = self.session
            match call:
                case calls.ObjectCall():
                    due = call.freshness.deadline(now) if call.freshness else deadline
                    on_objects.append(Waiter(number, call, now, due))
                case Delegate():
                    due = call.freshness.deadline(now) if call.freshness else deadline
                    waiter = Waiter(number, call, now, math.inf if call.patient else due)
                    host = self.host()
                    host.askers = host.askers.set(number, waiter)
                    host.ask(number, call)
                case Sleep(seconds):
                    sleepers = session.sleepers.adding(number, now + seconds, now, self.out)
                    self.session = evolve(session, sleepers=sleepers)
                case calls.Delete(names) if names:
                    deletions = session.deletions.set(number, (len(names), None))
                    self.session = evolve(session, deletions=deletions)
                    for name in names:
                        each = calls.ObjectCall(name, DELETED, query=False)
                        on_objects.append(Waiter(number, each, now, deadline))
                case calls.NewToken():
                    self.out.append(Return(number, f"{session.identity}.{number}"))
                case calls.AwaitChange():
                    due = call.freshness.deadline(now) if call.freshness else now + call.patience
                    watching.append(Waiter(number, call, now, due))
                    self.session = evolve(session, watches=session.watches.add(watching[-1]))
                case calls.Poll():
                    self.rounds = self.rounds.take_number()
                    seen = self.witness.sightings(self.view.replicas if self.view else ())
                    polls = session.polls.start(self.rounds.number, number, call, seen, self.out)
                    self.session = evolve(session, polls=polls)
                case calls.GetView() | calls.ListPage() | calls.Advance() | calls.GetContact():
                    due = math.inf if isinstance(call, calls.GetContact) else deadline
                    request: Waiter[calls.ControlRequest] = Waiter(number, call, now, due)
                    self.session = evolve(session, control=session.control.set(number, request))
                    self.run(request)
                case _:
                    self.out.append(Return(number, error=InvalidValue(f"{call!r} is no call")))
        self.batcher = self.batcher.submit(on_objects) if on_objects else self.batcher
        self.probe(watching, now)
