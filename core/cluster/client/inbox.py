"""What a client does with what comes from the network."""

from rla.core.cluster.client.loading import LOAD, Loading
from rla.core.cluster.client.turn import Turn
from rla.core.cluster.protocol import messages
from rla.core.cluster.protocol.configuration import check_view, replicas_at
from rla.core.cluster.protocol.messages import BatchResponse, Page, Status
from rla.core.collections.copying import evolve
from rla.core.errors import InvalidValue, ProtocolError, RlaError
from rla.core.machine import events
from rla.core.machine.message import Message


def receive(turn: Turn, address: str, message: Message) -> None:
    held: tuple[int, ...] | None = None  # not None for the answer to a greeting
    match message:
        case BatchResponse() | Page():
            turn.witness = turn.witness.seeing(message.replica, message.mark)
            turn.hear_epoch(message.epoch)
            _count(turn, address, message)
        case Status():
            _take_status(turn, address, message)
            held = ()
        case messages.Pong():
            discovery = turn.session.discovery.answered(address, message.replica)
            turn.session = evolve(turn.session, discovery=discovery)
            hear(turn, address, message)
            held = message.withheld
        case messages.Changed():
            if turn.view:
                watches = turn.session.watches.changed(message, turn.view, turn.out)
                turn.session = evolve(turn.session, watches=watches)
            return
        case messages.Arriving():
            note_movement(turn, address)
            return
        case _:
            raise ProtocolError(f"a client does not take {type(message).__name__} messages")
    if (woke_at := turn.session.woke_at) is not None and message.round > woke_at:
        turn.session = evolve(turn.session, woke_at=None)
    window = turn.session.sizes.window
    turn.rounds, missed = turn.rounds.heard(message.replica, message.round, window)
    if held is not None:
        held += tuple([each.response.round for each in turn.session.loading])
        turn.rounds, lost = turn.rounds.overtaken(message.replica, message.round, held)
        missed = sorted({*missed, *lost})
    for number in missed:
        turn.ask(number, [message.replica])


def _count(turn: Turn, address: str, response: BatchResponse | Page) -> None:
    session = turn.session
    try:
        most = session.sizes.loaded_items
        large = None
        if type(response) is BatchResponse:
            large = Loading.of(address, response, turn.batcher, most)
    except InvalidValue as error:
        raise ProtocolError(f"a response cannot be merged: {error}") from error
    if large:
        turn.out += [] if session.loading else [LOAD]
        turn.session = evolve(session, loading=(*session.loading, large))
    else:
        turn.count(response)


def load(turn: Turn) -> None:
    """Decode the next slice of the oldest large response."""
    first, *rest = turn.session.loading
    turn.session = evolve(turn.session, loading=tuple(rest))
    turn.out += [LOAD] if rest else []
    try:
        loaded = first.advance(turn.session.sizes.loaded_items, turn.batcher, turn.rounds)
        if isinstance(loaded, BatchResponse):
            _count(turn, first.address, loaded)
        else:
            turn.out += [] if rest else [LOAD]
            turn.session = evolve(turn.session, loading=(loaded, *rest))
    except RlaError as error:  # a timer has no connection to close, so the response is only lost
        discovery = turn.session.discovery.failed(first.address, str(error))
        turn.session = evolve(turn.session, discovery=discovery)


def _take_status(turn: Turn, address: str, status: Status) -> None:
    view, session = turn.view, turn.session
    discovery = session.discovery.status(address, status, view)
    polls = session.polls.found(status.round, address, status, turn.out)
    turn.session = evolve(session, discovery=discovery, polls=polls)
    if view and status.view and status.cluster == view.committed.cluster:
        if (joined := view.join(status.view)) is not view:
            turn.learn_view(check_view(joined))
    else:
        turn.discover(patient=True)
    if view := turn.view:
        informed = turn.session.informed - {status.replica}
        informed |= {status.replica} if status.view == view else set()
        turn.session = evolve(turn.session, informed=informed)
        if status.cluster == view.committed.cluster and not status.disqualified:
            hear(turn, address, status)


def hear(turn: Turn, address: str, answer: Status | messages.Pong) -> None:
    """Take in the marks of a replica that is in good standing."""
    if view := turn.view:
        turn.hear_epoch(answer.epoch)
        turn.witness = turn.witness.told(answer.sightings, view.replicas)
        # A copy at another address has served nobody, and must not disqualify the original.
        if view.target.directory.get(answer.replica) == address:
            turn.witness = turn.witness.seeing(answer.replica, answer.mark)
            turn.set_contact(turn.session.contact.hearing(answer.replica, view))


def note_movement(turn: Turn, address: str) -> None:
    """A long message is on its way to or from `address`, with all else waiting behind it."""
    view = turn.view
    for id in replicas_at(view, address) if view else ():
        turn.set_contact(turn.session.contact.hearing(id, view))
        if any(id in round.silent for _, round in turn.rounds):
            turn.session = evolve(turn.session, is_moving=True)


def lose(turn: Turn, event: events.Disconnected) -> None:
    address, session = str(event.source), turn.session
    discovery = session.discovery.failed(address, event.reason, event.refused)
    polls = session.polls.failed(address, event.reason, turn.out)
    turn.session = evolve(session, discovery=discovery, polls=polls)
    turn.discover(patient=True)
    if (view := turn.view) and (gone := replicas_at(view, address)):
        rounds = turn.rounds
        turn.rounds = evolve(rounds, choice=rounds.choice.without(gone, view, rounds.number))
        if any(id in round.first_asked for _, round in rounds for id in gone):
            turn.widen(rounds.number)
