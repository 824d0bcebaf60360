"""One step of a client, while it is being worked out: its rounds, its view and its calls.

When the view changes, all open rounds are dropped and begun again under the new one. That is
lines 9 and 10 of the paper's `propose` in one rule: a round that ends was stable.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Final, assert_never

from attrs import frozen

from rla.core.cluster.client import transfer
from rla.core.cluster.client.batcher import Batch, Batcher
from rla.core.cluster.client.contact import Contact
from rla.core.cluster.client.discovery import Discovery
from rla.core.cluster.client.loading import Loading
from rla.core.cluster.client.phases import Context
from rla.core.cluster.client.polls import Polls
from rla.core.cluster.client.purposes import Addressee, Confirming, Purpose, fits, requests
from rla.core.cluster.client.rounds import Round, Rounds
from rla.core.cluster.client.routines import Hosting, Routines
from rla.core.cluster.client.sleepers import Sleepers
from rla.core.cluster.client.transfer import ReadingPage, WritingPage
from rla.core.cluster.client.watches import Watches
from rla.core.cluster.protocol import calls, epochs, messages
from rla.core.cluster.protocol.calls import ControlRequest, TransferStatus
from rla.core.cluster.protocol.configuration import ClusterView, addresses_of, view_id
from rla.core.cluster.protocol.marks import Witness
from rla.core.cluster.protocol.messages import BatchResponse, Hello, Page
from rla.core.cluster.protocol.routines import Delegate, Sleep
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.collections.copying import evolve
from rla.core.collections.persistent import PersistentMap
from rla.core.configuration import includes
from rla.core.errors import ProtocolError, RlaError
from rla.core.machine.calls import Call, Waiter
from rla.core.machine.effects import ClientEffect, Return, Send, SetTimer
from rla.core.view import View

HEDGE: Final = SetTimer("hedge", 0.02)  # a narrow round is widened after one to two of these
_SUSPENDED_SECONDS: Final = 4.0  # without a heartbeat


@frozen
class Session:
    """The parts of a client that change rarely, kept apart so that the usual step copies less."""

    identity: str  # no other client has it, not even this one after a restart
    timeout: float
    sizes: Sizes
    discovery: Discovery
    sleepers: Sleepers = Sleepers()
    epoch: int = 0  # the greatest heard of
    is_confirmed: bool = True  # see Confirming
    first_round: int = 0  # of this view
    beat_at: float = math.inf  # the time of the last heartbeat
    woke_at: int | None = None  # the last round before a suspension, until a later one is answered
    loading: tuple[Loading, ...] = ()
    deletions: PersistentMap[int, tuple[int, RlaError | None]] = PersistentMap()
    """For each `Delete`, how many of its names have yet to end, and the first error."""

    contact: Contact = Contact()
    informed: frozenset[str] = frozenset()  # replicas that have the view, and need only its id
    control: PersistentMap[int, Waiter[ControlRequest]] = PersistentMap()  # by number
    polls: Polls = Polls()
    watches: Watches = Watches()
    retrying: bool = False  # whether the retry timer is set
    hedged: int | None = None  # while the hedge timer is set: the last round that it will widen
    is_moving: bool = False  # whether, since the last tick, a long message has held up a round
    moved_at: float = -math.inf
    alarm: str | None = None  # why the watches may be stale, while contact is lost


class Turn:
    """The parts of the next `ClientState`, and its effects. It never outlives the step."""

    view: ClusterView | None
    rounds: Rounds[Purpose]
    batcher: Batcher
    witness: Witness
    session: Session
    routines: Routines
    now: float  # the latest time that an event has told
    out: list[ClientEffect]
    hosting: Hosting | None = None

    def host(self) -> Hosting:
        if self.hosting is None:
            identity = self.session.identity
            self.hosting = Hosting(self.routines, identity, self.witness, self.now, self.out)
        return self.hosting

    def context(self, view: ClusterView) -> Context:
        session, lapses = self.session, self.batcher.lapses
        me = f"{session.identity}{lapses:04x}" if lapses else session.identity
        epoch = session.epoch
        is_out_of_touch = session.woke_at is not None or session.contact.holds is False
        return Context(me, view, session.sizes, epoch, epoch, is_out_of_touch)

    def note_time(self, now: float) -> None:
        if now - self.session.beat_at > _SUSPENDED_SECONDS:
            self.session = evolve(self.session, beat_at=now, woke_at=self.rounds.number)

    @property
    def epoch(self) -> int:
        return self.session.epoch

    def hear_epoch(self, epoch: int) -> None:
        if epoch > self.session.epoch:
            self.session = evolve(self.session, epoch=epochs.checked(epoch))

    # Calls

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
        elif isinstance(call, calls.ListPage):
            cutoffs = call.cutoffs.under(view_id(view))
            self.open(waiter._replace(call=evolve(call, cutoffs=cutoffs)))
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
            elif isinstance(call, calls.Delete):
                on_objects += [(name, number) for name in call.names]
                self.session = evolve(self.session, deletions=self.session.deletions.delete(number))
            elif isinstance(call, calls.AwaitChange):
                watches = watches.cancel(number, call.name)
            elif isinstance(call, Delegate):
                self.host().abandon(number, call)
            elif isinstance(call, Sleep):
                self.cancel_sleep(number)
            elif number in control:
                control = control.delete(number)
        for number, round in self.rounds:
            if isinstance(round.purpose, Waiter) and round.purpose.number not in control:
                self.rounds = self.rounds.close(number)
        self.batcher = self.batcher.abandon(on_objects)
        self.session = evolve(self.session, control=control, watches=watches)

    def cancel_sleep(self, number: int) -> None:
        self.session = evolve(self.session, sleepers=self.session.sleepers.without(number))

    # Rounds

    def open(self, purpose: Purpose) -> None:
        assert self.view
        excluded = purpose.refusers if type(purpose) is Batch else frozenset()
        size = purpose.size if isinstance(purpose, (Batch, WritingPage)) else 0
        narrow, most = None, self.session.sizes.narrow_rounds
        if type(purpose) is Batch and not excluded:
            narrow = self.rounds.start_narrow(
                purpose, self.view, size, most, updates=purpose.updates
            )
        if narrow:
            self.rounds = narrow
            self.ask(narrow.number, narrow.choice.asked)
            if self.session.hedged is None:
                self.hedge()
            return
        window = self.session.sizes.window
        self.rounds, replicas = self.rounds.start(purpose, self.view, excluded, size, window)
        self.ask(self.rounds.number, replicas)

    def hedge(self) -> None:
        self.session = evolve(self.session, hedged=self.rounds.number)
        self.out.append(HEDGE)

    def widen(self, last: int) -> None:
        self.rounds, more = self.rounds.widen(last)
        for number, replicas in more:
            self.ask(number, replicas)

    def ask(self, number: int, replicas: Sequence[str]) -> None:
        assert self.view
        purpose, directory = self.rounds.open[number].purpose, self.view.target.directory
        sent = requests(purpose, number, self.addressees(replicas), self.epoch, self.batcher)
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
            ping = messages.Ping(self.rounds.number, id, view, transferring, marks, self.epoch)
            self.out.append(Send(directory[id], ping))

    def probe(self, waiters: list[Waiter[calls.AwaitChange]], now: float) -> None:
        if waiters and (view := self.view):
            self.rounds, directory = self.rounds.take_number(), view.target.directory
            to = [(directory[each.id], each) for each in self.addressees(view.replicas)]
            watches = self.session.watches.probe(waiters, self.rounds.number, now, to, self.out)
            self.session = evolve(self.session, watches=watches)

    def count(self, response: BatchResponse | Page) -> None:
        round = self.rounds.expecting(response)
        if round and not fits(round.purpose, response):
            raise ProtocolError("a response does not match its request")
        try:
            if round and self.view:
                self.rounds, complete = self.rounds.count(round, response, self.view)
                if complete and type(complete.purpose) is Batch and not complete.spare:
                    self.choose(complete, self.view)
                if complete:
                    self.conclude(complete, self.view)
            elif isinstance(response, BatchResponse) and response.round > self.session.first_round:
                self.batcher = self.batcher.absorb_late(response)
        except (RlaError, RecursionError) as error:
            raise ProtocolError(f"a response cannot be merged: {error}") from error

    def choose(self, ended: Round[Purpose], view: ClusterView) -> None:
        if len(ended.wanted) == len(view.replicas):
            self.rounds = self.rounds.choosing(ended, view)

    def conclude(self, round: Round[Purpose], view: ClusterView) -> None:
        pages = [each for each in round.responses if type(each) is Page]
        heard = [each.epoch for each in round.responses]
        match purpose := round.purpose:
            case Confirming():
                self.session = evolve(self.session, is_confirmed=True)
            case Batch():
                responses = [each for each in round.responses if type(each) is BatchResponse]
                me, _, sizes, *_ = self.context(view)
                context = Context(me, view, sizes, max(heard), min(heard), False, round.spare)
                self.batcher = self.batcher.conclude(responses, context, self.out)
            case ReadingPage():
                self.open(purpose.conclude(pages))
            case WritingPage():
                for number, waiter in sorted(self.session.control.items()):
                    if isinstance(waiter.call, calls.Advance):
                        self.complete(number, TransferStatus(purpose.moved, committed=False))
                if following := purpose.conclude(max(heard)):
                    self.open(following)
                else:
                    self.learn_view(View(view.target))  # the commit
            case Waiter(_, calls.ListPage()) if transfer.born_in(pages) is None:
                self.open(purpose)
            case Waiter(number, calls.ListPage() as call):
                self.complete(number, transfer.listing(call, pages))
            case Waiter():  # its round was empty too
                self.session = evolve(self.session, is_confirmed=True)
                self.complete(purpose.number, view)
            case _:
                assert_never(purpose)

    # Views

    def set_contact(self, contact: Contact) -> None:
        self.session = evolve(self.session, contact=contact)
        for number, waiter in sorted(self.session.control.items()):
            if isinstance(waiter.call, calls.GetContact) and contact.holds is not None:
                self.complete(number, contact.holds)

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
        if old and (old.committed.voting, old.pending) != (view.committed.voting, view.pending):
            self.batcher = self.batcher.reconfigured(self.context(view), self.out)
        self.rounds = Rounds(self.rounds.number)
        watches = evolve(self.session.watches, probes=PersistentMap())
        self.session = evolve(
            self.session,
            informed=frozenset(),
            watches=watches,
            is_confirmed=not (old or view.pending),
            first_round=self.rounds.number,
        )
        self.probe(list(watches), watches.probed_at)
        for _, waiter in sorted(self.session.control.items()):
            if self.view is view:  # an `Advance` may change the view, and so run them all itself
                self.run(waiter)
        if was_transferring:
            self.start_transfer()

    def start_transfer(self) -> None:
        """Set about finishing the pending reconfigurations, if there are any."""
        if self.view and self.view.pending and not self.is_transferring():
            self.open(ReadingPage())

    def is_transferring(self) -> bool:
        return any(isinstance(round.purpose, ReadingPage | WritingPage) for _, round in self.rounds)
