"""The client's state machine: it routes each event to the part that it concerns.

Every round has a purpose: a batch of names (names.py), a page of a transfer (transfer.py), or an
errand, which is any other call that needs one. When the view changes, all open rounds are dropped
and begun again under the new one, which is lines 9 and 10 of the paper's `propose` in one rule.

Inside a step, effects are gathered in a list called `out`.
"""

import math
from collections.abc import Iterable
from typing import Final, Self, TypeAlias, assert_never, cast

from attrs import evolve, frozen
from immutables import Map

from rla.core.cluster import calls, transfer
from rla.core.cluster.address import normal_addresses
from rla.core.cluster.calls import Progress, Waiter
from rla.core.cluster.contact import Contact
from rla.core.cluster.effects import ClientEffect, Return, Send, SetTimer
from rla.core.cluster.events import (
    Cancelled,
    ClientEvent,
    Disconnected,
    Elapsed,
    Received,
    Submitted,
)
from rla.core.cluster.messages import Changed, Hello, Message, Page, Reply, Request, Scan, Status
from rla.core.cluster.names import Batch, Names
from rla.core.cluster.polls import Polls
from rla.core.cluster.roster import ClusterView, addresses_of, check_view
from rla.core.cluster.rounds import Round, Rounds
from rla.core.cluster.transfer import ReadingPage, WritingPage
from rla.core.cluster.watches import Watches
from rla.core.configuration import includes
from rla.core.errors import InvalidValue, ProtocolError, RlaError, Unavailable
from rla.core.view import View

RETRY: Final = SetTimer("retry", 0.1)  # runs only while something is under way
HEARTBEAT: Final = SetTimer("heartbeat", 1.0)
OPEN_BATCHES: Final = 6  # calls that come while this many are open wait, and batch up

Purpose: TypeAlias = Batch | ReadingPage | WritingPage | Waiter
Out: TypeAlias = list[ClientEffect]


@frozen
class Sidelines:
    """What changes rarely, kept apart so that the usual step has less to copy."""

    identity: str
    timeout: float
    contact: Contact
    errands: Map[int, Waiter] = Map()
    polls: Polls = Polls()
    watches: Watches = Watches()
    retrying: bool = False


@frozen
class ClientState:
    """A client, as an immutable value. Its fields are private."""

    _view: ClusterView | None
    _rounds: Rounds[Purpose]
    _names: Names
    _side: Sidelines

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
        contact = Contact(normal_addresses(seeds))
        side = Sidelines(f"{entropy >> 56:x}", timeout or math.inf, contact)
        client = cls(None, Rounds(entropy % (1 << 56)), Names(), side)
        return client, (*(Send(seed, Hello(0, None)) for seed in contact.seeds), HEARTBEAT)

    def step(self, event: ClientEvent) -> tuple["ClientState", tuple[ClientEffect, ...]]:
        """The next state, and what to do. Raises ProtocolError for a message that makes no sense:
        keep this state, and close the connection that it came on."""
        out: Out = []
        match event:
            case Received(source, message):
                client = _receive(self, str(source), message, out)
            case Submitted():
                client = _submit(self, event, out)
            case Cancelled(number, call):
                client = _abandon(self, [Waiter(number, call, 0)])
            case Elapsed(timer, now):
                client = _retry(self, now, out) if timer == RETRY.timer else _beat(self, out)
            case Disconnected(source, reason, refused):
                contact = self._side.contact.failed(str(source), reason, refused)
                polls = self._side.polls.failed(str(source), reason, out)
                client = _discover(_aside(self, contact=contact, polls=polls), out, patient=True)
            case _:
                assert_never(event)
        return proceed(client, out), tuple(out)


def _aside(client: ClientState, **changes: object) -> ClientState:
    side = evolve(client._side, **changes)  # type: ignore[arg-type]
    return ClientState(client._view, client._rounds, client._names, side)


def _with(client: ClientState, rounds: Rounds[Purpose], names: Names) -> ClientState:
    return ClientState(client._view, rounds, names, client._side)


def proceed(client: ClientState, out: Out) -> ClientState:
    """Ends every step: open rounds for the names that are ready, and keep the timer running."""
    while client._view and client._names.ready and _open_batches(client) < OPEN_BATCHES:
        names, batch = client._names.launch(client._view, client._side.identity, out)
        client = _with(client, client._rounds, names)
        if batch.names:
            client = _open(client, batch, out)
    side, names = client._side, client._names
    if not side.retrying and (
        client._rounds.open or names.waiting or names.running or side.errands or side.polls.open
    ):
        out.append(RETRY)
        return _aside(client, retrying=True)
    return client


def _open_batches(client: ClientState) -> int:
    purposes = [round.purpose for round in client._rounds.open.values()]
    return sum([type(purpose) is Batch and not purpose.refusers for purpose in purposes])


# Calls


def _submit(client: ClientState, event: Submitted, out: Out) -> ClientState:
    deadline = event.now + client._side.timeout
    operations = []
    for number, call in event.calls:
        waiter, side = Waiter(number, call, deadline), client._side
        if type(call) is calls.Operation:
            operations.append(waiter)
        elif isinstance(call, calls.NewToken):
            out.append(Return(number, f"{side.identity}.{number}"))
        elif isinstance(call, calls.AwaitChange):
            watches = side.watches.add(waiter)
            out += watches.requests(client._view, [call.name]) if client._view else []
            client = _aside(client, watches=watches)
        elif isinstance(call, calls.Poll):
            rounds = client._rounds.take_number()
            polls = side.polls.start(rounds.number, number, call, out)
            client = _aside(_with(client, rounds, client._names), polls=polls)
        else:
            client = _run(_aside(client, errands=side.errands.set(number, waiter)), waiter, out)
    return _with(client, client._rounds, client._names.submit(operations))


def _run(client: ClientState, errand: Waiter, out: Out) -> ClientState:
    """Begin an errand, or begin it again under a new view."""
    view, call = client._view, errand.call
    if view is None or errand.number not in client._side.errands:
        return client
    if isinstance(call, calls.Advance):
        if includes(view.committed, call.proposal):
            return _finish(client, errand, Progress(0, committed=True), out)
        return start_transfer(learn_view(client, view.proposing(call.proposal), out), out)
    if call == calls.GetView(confirmed=False):
        return _finish(client, errand, view, out)
    return _open(client, errand, out)


def _finish(client: ClientState, errand: Waiter, result: object, out: Out) -> ClientState:
    out.append(Return(errand.number, result))
    return _aside(client, errands=client._side.errands.delete(errand.number))


def _abandon(client: ClientState, waiters: list[Waiter]) -> ClientState:
    rounds, errands, watches = client._rounds, client._side.errands, client._side.watches
    operations = []
    for number, call, _ in waiters:
        if isinstance(call, calls.Operation):
            operations.append((call.name, number))
        elif isinstance(call, calls.AwaitChange):
            watches = watches.cancel(call.name, number)
        elif errand := errands.get(number):
            errands = errands.delete(number)
            for which in [n for n, round in rounds if round.purpose is errand]:
                rounds = rounds.close(which)
    client = _with(client, rounds, client._names.abandon(operations))
    return _aside(client, errands=errands, watches=watches)


# Rounds


def _open(client: ClientState, purpose: Purpose, out: Out) -> ClientState:
    assert client._view
    excluded = purpose.refusers if type(purpose) is Batch else frozenset()
    if excluded and not client._view.has_quorums(set(client._view.replicas) - excluded):
        excluded = frozenset()  # the view has changed: let their refusals end the calls
    weight = purpose.weight if isinstance(purpose, Batch | WritingPage) else 0
    rounds, replicas = client._rounds.start(purpose, client._view, excluded, weight)
    client = _with(client, rounds, client._names)
    out += [_request(client, rounds.number, replica) for replica in replicas]
    return client


def _request(client: ClientState, number: int, to: str) -> Send:
    view, purpose = client._view, client._rounds.open[number].purpose
    assert view
    message: Message
    match purpose:
        case Batch(names):
            running = client._names.running
            message = Request(number, to, view, tuple([running[name].ask(to) for name in names]))
        case ReadingPage() | WritingPage():
            message = purpose.request(number, to, view)
        case Waiter(_, calls.ListPage(prefix, after, contents)):
            message = Scan(number, to, view, prefix, after, 0, contents)
        case _:
            message = Request(number, to, view, ())
    return Send(view.target.directory[to], message)


def _receive(client: ClientState, address: str, message: Message, out: Out) -> ClientState:
    match message:
        case Reply() | Page():
            client = _count(client, message, out)
        case Status():
            client = _take_status(client, address, message, out)
        case Changed():
            watches, returns = client._side.watches.changed(message)
            out += returns
            return _aside(client, watches=watches)
        case _:
            raise ProtocolError(f"a client does not take {type(message).__name__} messages")
    rounds, missed = client._rounds.heard(message.replica, message.round)
    client = _with(client, rounds, client._names)
    out += [_request(client, number, message.replica) for number in missed]
    return client


def _count(client: ClientState, reply: Reply | Page, out: Out) -> ClientState:
    view, round = client._view, client._rounds.expecting(reply)
    if view is None:
        return client
    if round is None:
        if isinstance(reply, Page):
            return client
        try:
            return _with(client, client._rounds, client._names.absorb_late(reply))
        except RlaError as error:
            raise ProtocolError(f"a reply cannot be merged: {error}") from error
    if not _fits(round.purpose, reply):
        raise ProtocolError("a reply does not match its request")
    rounds, complete = client._rounds.count(round, reply, view)
    client = _with(client, rounds, client._names)
    return _conclude(client, complete, view, out) if complete else client


def _fits(purpose: Purpose, reply: Reply | Page) -> bool:
    match purpose:
        case Batch(names):
            return type(reply) is Reply and tuple([a.name for a in reply.answers]) == names
        case ReadingPage() | Waiter(_, calls.ListPage()):
            return type(reply) is Page
        case _:
            return type(reply) is Reply


def _conclude(
    client: ClientState, round: Round[Purpose], view: ClusterView, out: Out
) -> ClientState:
    replies = cast("tuple[Reply, ...]", round.replies)  # _fits has seen to which they are
    pages = cast("tuple[Page, ...]", round.replies)
    match purpose := round.purpose:
        case Batch():
            names = client._names.conclude(purpose, replies, view, client._side.identity, out)
            return _with(client, client._rounds, names)
        case ReadingPage():
            return _open(client, purpose.conclude(pages), out)
        case WritingPage():
            for _, errand in sorted(client._side.errands.items()):
                if isinstance(errand.call, calls.Advance):
                    client = _finish(client, errand, Progress(purpose.moved, False), out)
            if following := purpose.conclude():
                return _open(client, following, out)
            return learn_view(client, View(view.target), out)  # the commit
        case Waiter(_, call):
            result = transfer.listing(pages) if isinstance(call, calls.ListPage) else view
            return _finish(client, purpose, result, out)
        case _:
            assert_never(purpose)


# Views


def _take_status(client: ClientState, address: str, status: Status, out: Out) -> ClientState:
    view, side = client._view, client._side
    contact = side.contact.status(address, status, view)
    client = _aside(client, contact=contact, polls=side.polls.status(address, status, out))
    if view and status.view and status.cluster == view.committed.cluster:
        joined = view.join(status.view)
        return client if joined is view else learn_view(client, check_view(joined), out)
    return _discover(client, out, patient=True)


def _discover(client: ClientState, out: Out, *, patient: bool) -> ClientState:
    view = None if client._view else client._side.contact.choose(patient=patient)
    return learn_view(client, view, out) if view else client


def learn_view(client: ClientState, heard: ClusterView, out: Out) -> ClientState:
    """Merge a view. If that changes ours, tell the replicas, old and new, and begin afresh."""
    old = client._view
    view = old.join(heard) if old else heard
    if view is old:
        return client
    for address in sorted({*addresses_of(view), *(addresses_of(old) if old else ())}):
        out.append(Send(address, Hello(0, view)))
    was_transferring = _is_transferring(client)
    batches = [round.purpose for _, round in client._rounds if isinstance(round.purpose, Batch)]
    names = client._names.resume(name for batch in batches for name in batch.names)
    client = ClientState(view, Rounds(client._rounds.number), names, client._side)
    out += client._side.watches.requests(view, client._side.watches.waiters)
    for _, errand in sorted(client._side.errands.items()):
        client = _run(client, errand, out)
        if client._view is not view:  # that errand proposed a change, and all were begun again
            break
    return start_transfer(client, out) if was_transferring else client


def start_transfer(client: ClientState, out: Out) -> ClientState:
    """Set about finishing the pending reconfigurations, if there are any."""
    if not (client._view and client._view.pending) or _is_transferring(client):
        return client
    return _open(client, ReadingPage(), out)


def _is_transferring(client: ClientState) -> bool:
    rounds = client._rounds.open.values()
    return any(isinstance(round.purpose, ReadingPage | WritingPage) for round in rounds)


# Timers


def _beat(client: ClientState, out: Out) -> ClientState:
    client = _discover(client, out, patient=False)
    view, rounds, side = client._view, client._rounds.take_number(), client._side
    contact, addresses = side.contact.beat(view)
    out += [Send(address, Hello(rounds.number, view)) for address in addresses]
    out += side.watches.requests(view, side.watches.waiters) if view else []
    out.append(HEARTBEAT)
    return _aside(_with(client, rounds, client._names), contact=contact)


def _retry(client: ClientState, now: float, out: Out) -> ClientState:
    client = _expire(_discover(client, out, patient=False), now, out)
    rounds, due = client._rounds.tick()
    client = _with(client, rounds, client._names.resume())
    out += [_request(client, n, replica) for n in due for replica in rounds.open[n].silent]
    if client._view is None:
        out += [Send(seed, Hello(0, None)) for seed in client._side.contact.seeds]
    return _aside(client, polls=client._side.polls.tick(out), retrying=False)


def _expire(client: ClientState, now: float, out: Out) -> ClientState:
    contact = client._side.contact
    if hopeless := client._view is None and contact.dead_end() is not None:
        now = math.inf
    errands = [errand for errand in client._side.errands.values() if errand.deadline <= now]
    overdue = sorted(client._names.overdue(now) + errands)
    if not overdue:
        return client
    silence = _silence(client)
    for waiter in overdue:
        error = contact.dead_end() if hopeless else _timeout(client, waiter, silence)
        out.append(Return(waiter.number, error=error))
    return _abandon(client, overdue)


def _silence(client: ClientState) -> str:
    view, contact = client._view, client._side.contact
    if view is None:
        return f"no cluster was found at {contact.explain(contact.seeds)}"
    oldest = [round for _, round in client._rounds][:1]
    silent = {view.target.directory[id] for round in oldest for id in round.silent}
    return f"no quorum answered; silent: {contact.explain(silent) or 'none just now'}"


def _timeout(client: ClientState, waiter: Waiter, silence: str) -> Unavailable:
    call, what, outcome = waiter.call, "the call", ""
    if isinstance(call, calls.Operation):
        what = f"the call on {call.name!r}"
        outcome = " The update may still take effect." if call.change else ""
        proposal = client._names.running.get(call.name)
        if proposal and client._view and (obstacle := proposal.obstacle(client._view)):
            silence = obstacle
    elif isinstance(call, calls.Advance):
        what, outcome = "the reconfiguration", " The replicas will finish it when they can."
    return Unavailable(f"{what} timed out after {client._side.timeout:g} s: {silence}.{outcome}")
