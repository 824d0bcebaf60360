"""The client's state machine. The package's docstring follows one write through it.

`ClientState` is a record of parts. A step copies them into a `ClientDraft`, which hands the event
to the parts that it concerns and collects their effects. Every step then ends in the same way, in
`finish`: results go to whoever waits for them, and rounds are opened for the names that are ready.

    event          handled by
    Submitted      `submit`
    Received       `receive`; a response goes on to `count`, and one that ends a round to `conclude`
    Elapsed        `elapse`, which has a method for each timer
    Cancelled      `cancel`
    Disconnected   `lose`
    Receiving      `note_movement`
"""

from collections.abc import Iterable, Sequence
from typing import Final, Self, TypeAlias, assert_never

from attrs import field

from rla.core.cluster.client import timeouts, transfer
from rla.core.cluster.client.batcher import Batch, Batcher
from rla.core.cluster.client.loading import Loading, Sketching
from rla.core.cluster.client.parked import ParkedRead
from rla.core.cluster.client.proposal.phases import NOBODY, Context
from rla.core.cluster.client.requests import (
    Confirming,
    ListingPage,
    Purpose,
    fits,
    may_be_narrow,
    requests,
)
from rla.core.cluster.client.rounds.contact import Contact
from rla.core.cluster.client.rounds.discovery import Discovery
from rla.core.cluster.client.rounds.open_rounds import LAST_RETRY, Round, Rounds
from rla.core.cluster.client.rounds.peers import Peers
from rla.core.cluster.client.rounds.polls import Polls
from rla.core.cluster.client.routines import RecordingHost, Routines
from rla.core.cluster.client.sleepers import Sleepers
from rla.core.cluster.client.tickets import Tickets
from rla.core.cluster.client.transfer import ReadingPage, WritingPage
from rla.core.cluster.client.waiting import Awaited, Submission, WaitingCalls, awaited
from rla.core.cluster.client.watches import Watches, Watching, watched_by
from rla.core.cluster.protocol import calls, messages
from rla.core.cluster.protocol.calls import TransferStatus
from rla.core.cluster.protocol.configuration import (
    ClusterView,
    addresses_of,
    check_view,
    replicas_at,
    view_id,
)
from rla.core.cluster.protocol.marks import Witness
from rla.core.cluster.protocol.messages import BatchResponse, Hello, Page, Pong, Status
from rla.core.cluster.protocol.queues import Ticket
from rla.core.cluster.protocol.routines import Delegate, Sleep
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.collections.cache import Cache
from rla.core.configuration import includes
from rla.core.errors import InvalidValue, ProtocolError, RlaError
from rla.core.frozen import evolve, freezer, frozen
from rla.core.machine import events
from rla.core.machine.address import normal_addresses
from rla.core.machine.calls import Call, Waiter, in_seconds
from rla.core.machine.effects import ClientEffect, Return, Send
from rla.core.machine.events import ClientEvent
from rla.core.machine.message import Message
from rla.core.machine.timers import HEARTBEAT, RETRY, Timer
from rla.core.view import View

_HEDGE: Final = Timer.HEDGE.after(0.02)  # a narrow round is widened after one to two of these
_LOAD: Final = Timer.LOAD.after(0.0)


@frozen
class ClientSettings:
    identity: str  # no other client has it, not even this one after a restart
    timeout: float
    sizes: Sizes


@frozen(kw_only=True)
class ClientState:
    """A client, as an immutable value. Its fields are private."""

    _settings: ClientSettings = field(alias="settings")
    _now: float = 0.0  # the latest time that an event has told

    # Calls, and the work that is done for each kind
    _waiting: WaitingCalls = WaitingCalls()
    _batcher: Batcher = field(alias="batcher")
    _watches: Watches = Watches()
    _routines: Routines = field(alias="routines")
    _tickets: Tickets = Tickets()
    _sleepers: Sleepers = Sleepers()
    _polls: Polls = Polls()

    # Replicas
    _peers: Peers = Peers()
    _rounds: Rounds[Purpose] = field(alias="rounds")
    _contact: Contact = Contact()
    _discovery: Discovery = field(alias="discovery")
    _loading: tuple[Loading | Sketching, ...] = ()  # large responses yet to count, oldest first

    @classmethod
    def start(
        cls, seeds: Iterable[str], *, entropy: int, timeout: float | None = 10.0
    ) -> tuple[Self, tuple[ClientEffect, ...]]:
        """A new client and its first effects.

        `entropy` is 128 random bits, fresh at every start. A call that has had no quorum for
        `timeout` seconds fails with Unavailable.
        """
        state, effects = start_client(seeds, entropy, timeout, Sizes())
        return freezer(cls)(ClientDraft(state)), effects

    @property
    def is_proposing(self) -> bool:
        """Whether work on some object is under way, which may outlast the call that began it.

        Before closing, give it a moment to end: it helps other clients' queries to finish, and
        withdraws a claim on a name that was not created after all, or releases a lock.
        """
        waiting = (each.call for each in self._waiting.calls.values() if not each.is_patient)
        return bool(self._batcher.running) or any(isinstance(call, Delegate) for call in waiting)

    def step(self, event: ClientEvent) -> "Step":
        """The next state, and what to do. Raises ProtocolError for a message that makes no sense:
        keep this state, and close the connection that it came on."""
        draft = ClientDraft(self)
        draft.handle(event)
        return draft.finish()


Step: TypeAlias = tuple[ClientState, tuple[ClientEffect, ...]]
_frozen: Final = freezer(ClientState)


def start_client(seeds: Iterable[str], entropy: int, timeout: float | None, sizes: Sizes) -> Step:
    discovery = Discovery(normal_addresses(seeds))
    client = ClientState(
        settings=ClientSettings(f"{entropy >> 56:x}", in_seconds(timeout), sizes),
        batcher=Batcher(Cache(sizes.cached_objects)),
        routines=Routines(Cache(sizes.cached_objects)),
        rounds=Rounds(entropy % (1 << 56)),
        discovery=discovery,
    )
    return client, (*(Send(seed, Hello(0, None)) for seed in discovery.seeds), HEARTBEAT)


def alarm_of(client: ClientState) -> str | None:
    """For a driver to log when it changes, which happens only at a heartbeat."""
    return client._watches.alarm


def is_in_contact(client: ClientState) -> bool:
    return client._contact.holds is True


def peers_of(client: ClientState) -> Peers:
    return client._peers


def calls_of(client: ClientState) -> int:
    """How many of the user's calls have yet to return."""
    return sum(each.routine is None for each in client._waiting.calls.values())


def last_round_of(client: ClientState) -> int:
    return client._rounds.number


def _pages(round: Round[Purpose]) -> list[Page]:
    return [each for each in round.responses if isinstance(each, Page)]


class ClientDraft:
    """The parts of the next `ClientState`, and its effects. It never outlives one step."""

    def __init__(self, client: ClientState) -> None:
        self.settings, self.now, self.waiting = client._settings, client._now, client._waiting
        self.batcher, self.watches, self.routines = (
            client._batcher,
            client._watches,
            client._routines,
        )
        self.sleepers, self.polls, self.peers = client._sleepers, client._polls, client._peers
        self.rounds, self.contact = client._rounds, client._contact
        self.discovery, self.loading = client._discovery, client._loading
        self.tickets = client._tickets
        self.out: list[ClientEffect] = []
        self.host: RecordingHost | None = None  # while routines have news to act on

    def handle(self, event: ClientEvent) -> None:
        match event:
            case events.Received():
                self.receive(str(event.source), event.message)
            case events.Submitted():
                self.now = event.now
                self.contact = self.contact.at_time(event.now, self.rounds.number)
                timeout = self.settings.timeout
                self.submit([(number, call, timeout, None) for number, call in event.calls])
            case events.Elapsed():
                self.now = event.now
                self.elapse(Timer.named(event.timer))
            case events.Cancelled():
                self.cancel(event.calls)
            case events.Disconnected():
                self.lose(str(event.source), event.reason, refused=event.refused)
            case events.Receiving():
                self.note_movement(str(event.source))
            case _:
                assert_never(event)

    def finish(self) -> Step:
        """A result may have a routine make a call, and a call may end as its proposal begins. So
        this goes on until no routine has news, and no more rounds can be opened."""
        settled = self.settle(0) if self.out else 0
        while True:
            if self.host:
                self.run_routines(self.host)
            elif self.batcher.ready and (view := self.peers.view) and self.can_launch():
                self.launch(view)
            else:
                break
            settled = self.settle(settled)
        if not self.waiting.is_ticking:
            has_work = self.rounds.open or self.batcher.running or self.tickets.needs_ticks
            if has_work or self.waiting.needs_ticks:
                self.out.append(RETRY)
                self.waiting = evolve(self.waiting, is_ticking=True)
        return _frozen(self), tuple(self.out)

    # Calls

    def submit(self, new: Sequence[Submission]) -> None:
        now = self.now
        entries = [awaited(number, call, timeout, by, now) for number, call, timeout, by in new]
        self.waiting = self.waiting.adding(entries)
        on_objects: list[Waiter[calls.ObjectCall]] = []
        watching: list[Watching] = []
        for number, call, timeout, _, _, _ in entries:
            if isinstance(call, calls.ObjectCall):
                on_objects.append(Waiter(number, call, now))
            elif isinstance(call, calls.AwaitChange):
                watching.append(Watching.of(number, call))
                self.watches = self.watches.add(watching[-1])
            else:
                self.begin(number, call, timeout)
        if on_objects:
            self.batcher = self.batcher.submit(on_objects)
        if watching:
            self.park_reads(watching)
            self.check_watches(self.watches.to_check(watching, now), now)

    def begin(self, number: int, call: Call[object], timeout: float) -> None:
        """Begin a call that shares no messages with others."""
        match call:
            case Delegate():
                self.routines.ask(number, call, timeout, self.hosting())
            case Sleep(seconds):
                self.sleepers = self.sleepers.adding(number, self.now + seconds, self.now, self.out)
            case calls.AwaitTurn():
                self.tickets = self.tickets.wait(number, call, self.now, self.peers.view, self.out)
            case calls.LeaveQueue(id, handover):
                self.tickets = self.tickets.leave(id, handover, self.peers.view, self.out)
                self.complete(number, None)
            case calls.NewToken():
                self.out.append(Return(number, f"{self.settings.identity}.{number}"))
            case calls.GetContact():
                self.report_contact()
            case calls.Poll():
                self.rounds, seen = self.rounds.take_number(), self.peers.sightings
                self.polls = self.polls.start(self.rounds.number, number, call, seen, self.out)
            case calls.GetView() | calls.ListPage() | calls.Advance():
                self.ask_cluster(number, call)
            case _:
                self.out.append(Return(number, error=InvalidValue(f"{call!r} is no call")))

    def ask_cluster(self, number: int, call: calls.ClusterCall) -> None:
        """Begin such a call, or begin it again under a new view."""
        if (view := self.peers.view) is None:
            return
        match call:
            case calls.GetView(confirmed=False):
                self.complete(number, view)
            case calls.GetView():
                self.open(Confirming(number))
            case calls.ListPage():
                self.open(
                    ListingPage(number, evolve(call, cutoffs=call.cutoffs.under(view_id(view))))
                )
            case calls.Advance(proposal) if includes(view.committed, proposal):
                self.complete(number, TransferStatus(0, committed=True))
            case calls.Advance(proposal):
                self.learn_view(view.proposing(proposal.unmoved))
                self.start_transfer()

    def complete(self, number: int, value: object) -> None:
        self.out.append(Return(number, value))

    def unanswered(self) -> list[Awaited]:
        """The waiting calls, less those that this step has already returned."""
        returned = {effect.number for effect in self.out if isinstance(effect, Return)}
        return [each for each in self.waiting if each.number not in returned]

    def settle(self, start: int) -> int:
        """Deal with the calls that return in `out[start:]`. Gives where to start next time."""
        if Return not in map(type, self.out[start:]):
            return len(self.out)
        self.waiting, results = self.waiting.settle(self.out, start)
        start = len(self.out)  # what the routines reply comes after this
        for key, result in results:
            self.routines.answer(key, result, self.hosting())
        return start

    def cancel(self, numbered: Sequence[tuple[int, Call[object]]]) -> None:
        for number, timed in numbered:
            call = calls.untimed(timed)
            if isinstance(call, Delegate) and call.insistent and number not in self.waiting.calls:
                self.routines.ask(number, call, self.settings.timeout, self.hosting())
        self.forget([number for number, _ in numbered])

    def forget(self, numbers: Iterable[int]) -> None:
        waiting = [number for number in dict.fromkeys(numbers) if number in self.waiting.calls]
        self.stop_work(waiting)
        self.waiting = self.waiting.without(waiting)

    def end_early(self, results: Sequence[Return]) -> None:
        self.out += results
        self.stop_work([each.number for each in results])

    def stop_work(self, numbers: Sequence[int]) -> None:
        on_objects = []
        for number in numbers:
            call = self.waiting.calls[number].call
            if isinstance(call, calls.ObjectCall):
                on_objects.append((call.name, number))
            elif isinstance(call, calls.AwaitChange):
                self.watches = self.watches.cancel(number, call.name)
            elif isinstance(call, Delegate):
                self.routines.cancel(number, call, self.hosting())
            elif isinstance(call, Sleep):
                self.sleepers = self.sleepers.without(number)
            elif isinstance(call, calls.AwaitTurn):
                self.tickets = self.tickets.leave(call.ticket.id, 0, self.peers.view, self.out)
        for at, round in self.rounds:
            purpose = round.purpose
            if isinstance(purpose, Confirming | ListingPage) and purpose.number in numbers:
                self.rounds = self.rounds.close(at)
        if on_objects:
            self.batcher = self.batcher.abandon(on_objects)

    # Routines

    def hosting(self) -> RecordingHost:
        if self.host is None:
            identity, made = self.settings.identity, self.routines.calls
            peers = (
                self.peers
                if self.contact.holds is not None
                else evolve(self.peers, witness=Witness())
            )
            self.host = RecordingHost(identity, peers, self.now, made, self.out)
        return self.host

    def run_routines(self, host: RecordingHost) -> None:
        self.routines, self.host = self.routines.proceed(host), None
        if host.submitted:
            self.submit(host.submitted)
        if host.cancelled:
            self.forget(host.cancelled)

    # Opening rounds

    def can_launch(self) -> bool:
        most, rounds = self.settings.sizes.open_batches, self.rounds.open
        if not self.peers.is_confirmed:
            return not any(round.purpose == Confirming() for round in rounds.values())
        if len(rounds) < most:
            return True
        # A batch that excludes replicas may wait long for a silent one, and must block no others.
        purposes = [round.purpose for round in rounds.values()]
        return sum(isinstance(it, Batch) and not it.excluded for it in purposes) < most

    def launch(self, view: ClusterView) -> None:
        if self.peers.is_confirmed:
            self.batcher, batch = self.batcher.launch(self.context(view), self.out)
            self.open(batch)
        else:
            self.open(Confirming())

    def context(self, view: ClusterView) -> Context:
        sizes, epoch = self.settings.sizes, self.peers.epoch
        return Context(self.me(), view, sizes, epoch, epoch, self.contact.is_out_of_touch)

    def me(self) -> str:
        identity, lapses = self.settings.identity, self.batcher.lapses
        return f"{identity}{lapses:04x}" if lapses else identity

    def open(self, purpose: Purpose) -> None:
        view, sizes = self.peers.view, self.settings.sizes
        size = purpose.size if isinstance(purpose, (Batch, WritingPage)) else 0
        excluded = purpose.excluded if isinstance(purpose, Batch) else NOBODY
        assert view
        if may_be_narrow(purpose):
            # A replica that a feed has not read before would send it every key.
            most = sizes.narrow_rounds if isinstance(purpose, Batch) else None
            updates = isinstance(purpose, Batch) and purpose.updates
            if narrow := self.rounds.start_narrow(purpose, view, size, most, updates=updates):
                self.rounds = narrow
                self.ask(narrow.number, narrow.choice.asked)
                if narrow.hedged is None:
                    self.set_hedge()
                return
        self.rounds, replicas = self.rounds.start(purpose, view, excluded, size, sizes.window)
        self.ask(self.rounds.number, replicas)

    def ask(self, number: int, replicas: Sequence[str]) -> None:
        purpose, to = self.rounds.open[number].purpose, self.peers.addressees(replicas)
        self.out += requests(purpose, number, to, self.peers.epoch, self.batcher)

    def set_hedge(self) -> None:
        self.rounds = evolve(self.rounds, hedged=self.rounds.number)
        self.out.append(_HEDGE)

    def widen(self, last: int) -> None:
        self.rounds, more = self.rounds.widen(last)
        for number, replicas in more:
            self.ask(number, replicas)

    def ping(self, replicas: Iterable[str], tickets: tuple[Ticket, ...] = ()) -> None:
        """Under the latest round number."""
        round, epoch = self.rounds.number, self.peers.epoch
        transferring = self.is_transferring() and not self.contact.silent_beats
        usher = self.tickets.usher(self.peers.view) if tickets and self.peers.view else None
        for address, id, view, marks in self.peers.addressees(replicas):
            ping = messages.Ping(
                round, id, view, transferring, marks, epoch, tickets=tickets, is_usher=id == usher
            )
            self.out.append(Send(address, ping))

    def park_reads(self, watching: list[Watching]) -> None:
        if not (view := self.peers.view) or not self.peers.is_confirmed:
            return
        reads, round = {}, self.rounds.number + 1
        for each in watching:
            if (query := each.call.query) and each.can_park(view):
                cached = self.batcher.cached(query.name, query.type)
                waiter = Waiter(each.number, query, self.now)
                if read := ParkedRead.begin(round, waiter, cached, self.context(view)):
                    reads[query.name] = read
        if reads:
            self.rounds, to = self.rounds.take_number(), self.peers.addressees(view.replicas)
            self.watches = self.watches.park(reads.values(), to, self.peers.epoch, self.out)

    def check_watches(self, watching: list[Watching], now: float) -> None:
        if watching and (view := self.peers.view):
            self.rounds, to = self.rounds.take_number(), self.peers.addressees(view.replicas)
            self.watches = self.watches.check(watching, self.rounds.number, now, to, self.out)

    # Messages

    def receive(self, address: str, message: Message) -> None:
        match message:
            case BatchResponse() | Page():
                self.peers = self.peers.seeing(message.replica, message.mark)
                if message.epoch > self.peers.epoch:
                    self.peers = self.peers.in_epoch(message.epoch)
                self.load_or_count(address, message)
                if self.rounds.outstanding or self.contact.woke_at is not None:
                    self.catch_up(message.replica, message.round)
            case Status():
                self.take_status(address, message)
                self.catch_up(message.replica, message.round, withheld=())
            case Pong():
                self.discovery = self.discovery.answered(address, message.replica)
                self.hear(address, message)
                self.catch_up(message.replica, message.round, withheld=message.withheld)
            case messages.Changed():
                if self.peers.view:
                    self.watches = self.watches.changed(message, self.peers.view, self.out)
            case messages.Turns():
                if self.peers.view:
                    self.tickets = self.tickets.told(message, self.now, self.peers.view, self.out)
            case messages.Outbid():
                self.routines.hint((message.name, message.type), message, self.hosting())
            case messages.Arriving():
                self.note_movement(address)
            case _:
                raise ProtocolError(f"a client does not take {type(message).__name__} messages")

    def catch_up(self, replica: str, number: int, withheld: tuple[int, ...] | None = None) -> None:
        """A replica has answered round `number`. Send it the requests that it was too busy for. If
        that was a ping, repeat those that were lost: all before it but the `withheld` ones."""
        self.contact = self.contact.answered(number)
        self.rounds, missed = self.rounds.heard(replica, number, self.settings.sizes.window)
        if withheld is not None:
            coming = [*withheld, *[each.response.round for each in self.loading]]
            self.rounds, lost = self.rounds.overtaken(replica, number, coming)
            missed = sorted({*missed, *lost})
        for each in missed:
            self.ask(each, [replica])

    def load_or_count(self, address: str, response: BatchResponse | Page) -> None:
        try:
            batcher, most = self.batcher, self.settings.sizes.loaded_items
            if large := (
                Loading.of(address, response, batcher, most)
                or Sketching.of(address, response, batcher, self.rounds)
            ):
                self.out += [] if self.loading else [_LOAD]
                self.loading = (*self.loading, large)
            else:
                self.count(response)
        except (RlaError, RecursionError) as error:
            raise ProtocolError(f"a response cannot be merged: {error}") from error

    def count(self, response: BatchResponse | Page) -> None:
        round, view = self.rounds.expecting(response), self.peers.view
        if round and view:
            if not fits(round.purpose, response):
                raise ProtocolError("it does not match its request")
            self.rounds, ended = self.rounds.count(round, response, view)
            if ended:
                self.conclude(ended, view)
        elif isinstance(response, BatchResponse) and response.round > self.rounds.before_view:
            if view and self.watches.calls:
                self.tell_watches(response, view)
            self.batcher = self.batcher.absorb_late(response)

    def tell_watches(self, response: BatchResponse, view: ClusterView) -> None:
        self.watches = self.watches.answered(response, self.context(view), self.out)
        if self.rounds.hedged is None and self.watches.awaits_answers:
            self.set_hedge()

    def conclude(self, round: Round[Purpose], view: ClusterView) -> None:
        heard = [each.epoch for each in round.responses]
        if not round.spare and may_be_narrow(round.purpose):
            self.rounds = self.rounds.choosing(round, view)
        match purpose := round.purpose:
            case Batch():
                responses = [each for each in round.responses if isinstance(each, BatchResponse)]
                me, sizes = self.me(), self.settings.sizes
                context = Context(me, view, sizes, max(heard), min(heard), spare=round.spare)
                self.batcher = self.batcher.conclude(responses, context, self.out)
            case Confirming(number):
                self.peers = evolve(self.peers, is_confirmed=True)
                if number is not None:
                    self.complete(number, view)
            case ListingPage() if transfer.born_in(_pages(round)) is None:
                self.open(purpose)
            case ListingPage(number, call):
                self.complete(number, transfer.listing(call, _pages(round), view))
            case ReadingPage():
                self.open(purpose.conclude(_pages(round)))
            case WritingPage():
                for each in self.unanswered():
                    if isinstance(each.call, calls.Advance):
                        self.complete(each.number, TransferStatus(purpose.moved, committed=False))
                if following := purpose.conclude(max(heard)):
                    self.open(following)
                else:
                    self.learn_view(View(view.target))  # this commits the configuration
            case _:
                assert_never(purpose)

    def take_status(self, address: str, status: Status) -> None:
        view = self.peers.view
        self.discovery = self.discovery.status(address, status, view)
        self.polls = self.polls.found(status.round, address, status, self.out)
        if view and status.view and status.cluster == view.committed.cluster:
            if (joined := view.join(status.view)) is not view:
                self.learn_view(check_view(joined))
        else:
            self.discover(patient=True)
        if view := self.peers.view:
            self.peers = self.peers.showing(status.replica, status.view)
            if status.cluster == view.committed.cluster and not status.disqualified:
                self.hear(address, status)
            self.set_tickets(self.tickets.missing(self.discovery.gone(view)))

    def hear(self, address: str, answer: Status | Pong) -> None:
        """Take in the epoch and the marks of a replica that is in good standing."""
        if view := self.peers.view:
            self.peers = self.peers.in_epoch(answer.epoch).told(answer.sightings)
            # A copy at another address has served nobody, and must not disqualify the original.
            if view.target.directory.get(answer.replica) == address:
                self.peers = self.peers.seeing(answer.replica, answer.mark)
                self.set_contact(self.contact.hearing(answer.replica, view))
                self.set_tickets(self.tickets.hearing(answer.replica, can_usher=answer.can_usher))

    def note_movement(self, address: str) -> None:
        """A long message is on its way to or from `address`, with all else waiting behind it."""
        view = self.peers.view
        for id in replicas_at(view, address) if view else ():
            self.set_contact(self.contact.hearing(id, view))
            if self.rounds.awaits(id):
                self.waiting = evolve(self.waiting, is_moving=True)
                self.rounds = self.rounds.aged(self.detours_to([id]), 0)

    def detours_to(self, replicas: Sequence[str]) -> list[int]:
        """The rounds that fetch a large object from one of these. At LAST_RETRY one is given up."""
        batches = [(n, it.purpose) for n, it in self.rounds if set(it.wanted) <= set(replicas)]
        fetches = self.batcher.is_fetching
        return [n for n, it in batches if isinstance(it, Batch) and any(map(fetches, it.names))]

    def lose(self, address: str, reason: str, *, refused: bool) -> None:
        self.discovery = self.discovery.failed(address, reason, refused)
        self.polls = self.polls.failed(address, reason, self.out)
        self.discover(patient=True)
        if (view := self.peers.view) and (gone := replicas_at(view, address)):
            self.rounds = self.rounds.avoiding(gone, view)
            self.set_tickets(self.tickets.missing(gone))
            self.rounds = self.rounds.aged(self.detours_to(gone), LAST_RETRY)
            if any(id in round.first_asked for _, round in self.rounds for id in gone):
                self.widen(self.rounds.number)

    def set_contact(self, contact: Contact) -> None:
        was_unknown, self.contact = self.contact.holds is None, contact
        if was_unknown:
            self.report_contact()

    def set_tickets(self, tickets: Tickets) -> None:
        """With news of who is answering, which may mean another usher."""
        old, self.tickets, view = self.tickets, tickets, self.peers.view
        if view and tickets.mine and old is not tickets and old.usher(view) != tickets.usher(view):
            self.tickets = tickets.repeat_all(self.now, view, self.out)

    def report_contact(self) -> None:
        for each in self.unanswered() if self.contact.holds is not None else ():
            if isinstance(each.call, calls.GetContact):
                self.complete(each.number, self.contact.holds)

    # Views

    def discover(self, *, patient: bool) -> None:
        if self.peers.view is None and (view := self.discovery.choose(patient=patient)):
            self.learn_view(view)

    def learn_view(self, heard: ClusterView) -> None:
        """Merge a view. If that changes ours, tell the replicas, old and new, and begin afresh."""
        old, was_transferring = self.peers.view, self.is_transferring()
        view = old.join(heard) if old else heard
        if view is old:
            return
        self.peers = self.peers.under(view)
        for address in sorted({*addresses_of(view), *(addresses_of(old) if old else ())}):
            self.out.append(Send(address, Hello(0, view)))
        batches = [round.purpose for _, round in self.rounds if isinstance(round.purpose, Batch)]
        dropped = [name for batch in batches for name in batch.names]
        self.rounds = self.rounds.dropped()
        self.batcher = self.batcher.restart(dropped, old or view, self.out)
        # The view also changes when a replica only moves to another address.
        if old and (old.committed.voting, old.pending) != (view.committed.voting, view.pending):
            self.batcher = self.batcher.reconfigured(self.context(view), self.out)
        self.tickets = self.tickets.repeat_all(self.now, view, self.out)
        self.watches = self.watches.under_new_view()
        self.check_watches(list(self.watches), self.watches.checked_at)
        for each in self.unanswered():
            # An `Advance` may change the view once more, and then begins all of them again itself.
            if isinstance(each.call, calls.ClusterCall) and self.peers.view is view:
                self.ask_cluster(each.number, each.call)
        if was_transferring:
            self.start_transfer()

    def start_transfer(self) -> None:
        """Set about finishing the pending reconfigurations, if there are any."""
        if self.peers.view and self.peers.view.pending and not self.is_transferring():
            self.open(ReadingPage())

    def is_transferring(self) -> bool:
        return any(isinstance(round.purpose, ReadingPage | WritingPage) for _, round in self.rounds)

    # Timers

    def elapse(self, timer: Timer) -> None:
        match timer:
            case Timer.RETRY:
                self.tick()
            case Timer.HEARTBEAT:
                self.beat()
            case Timer.HEDGE:
                self.hedge()
            case Timer.ALARM:
                self.sleepers = self.sleepers.woken(self.now, self.out)
            case Timer.LOAD:
                self.load_slice()
            case Timer.RECLAIM:
                raise InvalidValue(f"a client sets no timer named {timer.value!r}")
            case _:
                assert_never(timer)

    def tick(self) -> None:
        """Ten times a second, while anything is under way: time calls out, and retransmit."""
        self.waiting = self.waiting.tick(self.now)
        self.discover(patient=False)
        self.time_out()
        self.batcher, view = self.batcher.resume(), self.peers.view
        if self.tickets.needs_ticks:
            self.tickets = self.tickets.tick(self.now, view, self.out)
        if self.watches.is_due(self.now):
            self.review_watches()
        loading = [each.response.round for each in self.loading]
        for number, round in self.rounds:
            batch, is_late = round.purpose, round.age >= LAST_RETRY and number not in loading
            if view and isinstance(batch, Batch) and batch.excluded and is_late:
                self.rounds = self.rounds.close(number)
                self.batcher = self.batcher.interrupted(batch.names, view, self.out)
        self.rounds, overdue = self.rounds.tick()
        if view:
            self.ping(overdue)
        else:
            self.out += [Send(seed, Hello(0, None)) for seed in self.discovery.seeds]
        self.polls = self.polls.tick(self.discovery, self.out)

    def time_out(self) -> None:
        view = self.peers.view
        if view is None and self.discovery.dead_end():
            doomed = self.waiting.needing_cluster()
            self.end_early([Return(it.number, error=self.discovery.dead_end()) for it in doomed])
        elif overdue := self.waiting.overdue(self.now):
            cause, results = timeouts.silence(view, self.rounds, self.discovery), []
            is_answered = self.contact.holds is True and not self.contact.silent_beats
            for late in overdue:
                number, call = late.number, late.call
                if isinstance(call, calls.AwaitChange) and not call.freshness:  # out of patience
                    results.append(Return(number, calls.Wakeup(call.seen, None)))
                elif not self.watches.is_fresh(number, call, self.now):
                    error = timeouts.timed_out(
                        late, cause, view, self.batcher, is_answered=is_answered
                    )
                    results.append(Return(number, error=error))
            self.end_early(results)

    def beat(self) -> None:
        """Once a second, always: ping every replica, check the watches, and judge the contact."""
        self.rounds = self.rounds.beat()
        self.contact = self.contact.at_time(self.now, self.rounds.number)
        self.discover(patient=False)
        view = self.peers.view
        gone = self.discovery.gone(view) if view else set()
        self.tickets = self.tickets.missing(set(view.replicas if view else ()) - self.contact.heard)
        self.set_contact(self.contact.beat(view, gone, self.now))
        self.rounds = self.rounds.take_number()
        if view:
            self.tickets, tickets = self.tickets.tick(self.now, view, self.out).beat(view)
            self.ping(view.replicas, tickets)
        if self.contact.silent_beats:  # a seed may know of replicas that have replaced ours
            seeds = set(self.discovery.seeds).difference(addresses_of(view) if view else ())
            self.out += [Send(seed, Hello(self.rounds.number, view)) for seed in sorted(seeds)]
        self.review_watches()
        if self.contact.holds:
            self.watches = evolve(self.watches, alarm=None)
        elif self.contact.holds is not None:
            self.alert_watchers(view)
            self.tickets = self.tickets.give_up(self.now, self.out)
        self.out.append(HEARTBEAT)

    def review_watches(self) -> None:
        if self.peers.view and (self.watches.calls or self.watches.checks):
            self.watches = self.watches.review(self.peers.view, self.now, self.out)
            self.check_watches(list(self.watches), self.now)

    def alert_watchers(self, view: ClusterView | None) -> None:
        """Contact is lost. A watch has no timeout, so it fails only if the loss is for good."""
        watchers = [(it.number, name) for it in self.unanswered() if (name := watched_by(it.call))]
        if watchers and not self.watches.alarm:
            alarm = timeouts.silence(view, self.rounds, self.discovery)
            self.watches = evolve(self.watches, alarm=alarm)
        if view and self.contact.is_hopeless:
            for number, name in watchers:
                error = timeouts.beyond_recovery(name, view, self.discovery)
                self.end_early([Return(number, error=error)])

    def hedge(self) -> None:
        self.widen(self.rounds.hedged or 0)
        self.watches = self.watches.hedge(self.out)
        if any(round.spare for round in self.rounds.open.values()) or self.watches.awaits_answers:
            self.set_hedge()
        else:
            self.rounds = evolve(self.rounds, hedged=None)

    def load_slice(self) -> None:
        first, *rest = self.loading
        self.loading = tuple(rest)
        self.out += [_LOAD] if rest else []
        try:
            loaded = first.advance(self.settings.sizes.loaded_items, self.batcher, self.rounds)
            if isinstance(loaded, BatchResponse):
                self.load_or_count(first.address, loaded)
            else:
                self.out += [] if rest else [_LOAD]
                self.loading = (loaded, *rest)
        except RlaError as error:  # a timer has no connection to close, so the response is lost
            self.discovery = self.discovery.failed(first.address, str(error))
