"""What a replica does with the messages on the connections that it has accepted."""

from typing import assert_never

from rla.core.cluster.protocol import epochs, messages
from rla.core.cluster.protocol.configuration import addresses_of, view_id
from rla.core.cluster.protocol.messages import (
    BatchRequest,
    BatchResponse,
    Merge,
    Page,
    Record,
    Scan,
)
from rla.core.cluster.replica.answers import answer_all, needs_release_2
from rla.core.cluster.replica.draft import Draft
from rla.core.collections.copying import evolve
from rla.core.errors import ProtocolError
from rla.core.machine.effects import Send
from rla.core.machine.message import Message
from rla.core.node.envelope import Envelope
from rla.core.view import View


def serve(turn: Draft, peer: int, message: Message) -> None:
    if peer not in turn.background.peers:
        turn.background = evolve(turn.background, peers=turn.background.peers | {peer})
    match message:
        case BatchRequest() | Scan() | Merge() | messages.Watch() | messages.Ping():
            if _is_for_us(turn, message):
                take_part(turn, peer, message)
            elif message.round:
                turn.send_status(peer, message.round)
        case messages.BatchCommit(to, versions):
            for name, version in versions if to == turn.id else ():
                turn.objects = turn.objects.note_commit(name, version)
        case messages.Hello():
            turn.adopt(turn.membership.hear(message.view))
            turn.check([mark for id, mark in message.sightings if id == turn.id])
            turn.send_status(peer, message.round)
        case messages.Enlist():
            turn.adopt(turn.membership.enlist(message))
            turn.send_status(peer, message.round)
        case Envelope():
            raise ProtocolError("this is a cluster's replica, not a node of a group")
        case _:
            raise ProtocolError(f"a replica does not take {type(message).__name__} messages")


def _is_for_us(turn: Draft, message: messages.Asking) -> bool:
    """Whether we may answer: we are who the sender means, and have exactly its view."""
    theirs = message.view
    if isinstance(theirs, View) and theirs != turn.membership.view:
        turn.adopt(turn.membership.hear(theirs))
    if message.to != turn.id:
        turn.membership = turn.membership.meet_cluster()
        return False
    if not (ours := turn.membership.view):
        return False
    turn.check(message.marks)
    is_same = theirs == view_id(ours) if type(theirs) is int else theirs in (None, ours)
    if is_same and not isinstance(message, messages.Watch):
        turn.enter(message.epoch)
    return is_same and not turn.background.lineage.disqualified


def take_part(turn: Draft, peer: int, message: messages.Asking) -> None:
    """Lines 16 and 17 of the paper, in a round whose view is exactly ours."""
    background, round, epoch = turn.background, message.round, turn.objects.upkeep.epoch
    match message:
        case BatchRequest(asks=asks):
            registry, old = background.registry, _unupgraded(turn)
            turn.objects, answers = answer_all(turn.objects, asks, registry, old, turn.writes)
            shown = max([answer.version for answer in answers], default=0)
            response = BatchResponse(round, turn.id, answers, turn.mark(shown), epoch)
            turn.send(Send(peer, response), shown)
        case Scan():
            (records, last), shown = turn.objects.page(message), turn.objects.version
            if message.contents and peer in background.formats.old:
                _refuse_to_lose(turn, records)
            page = Page(round, turn.id, records, last, shown, turn.mark(shown), epoch)
            turn.send(Send(peer, page), shown)
            if message.contents and background.mover is None:  # its first Merge may be long
                turn.background = evolve(background, mover=peer)
        case Merge(records=records):
            if message.born is None or message.born >= epochs.floor(epoch):
                turn.objects = turn.objects.merge_all(records, background.registry, turn.writes)
            turn.background = evolve(background, stalled=0, mover=peer)
            shown = turn.objects.version
            response = BatchResponse(round, turn.id, (), turn.mark(shown), epoch)
            turn.send(Send(peer, response), shown)
        case messages.Watch():
            turn.tell(*background.watchers.watch(turn.id, peer, message, turn.objects))
        case messages.Ping():
            if message.transferring:
                turn.background = evolve(background, stalled=0, mover=peer)
            elif background.mover == peer:
                turn.background = evolve(background, mover=None)
            sends = [send.message for _, send in turn.held if send.to == peer]
            held = tuple([m.round for m in sends if isinstance(m, BatchResponse | Page)])
            view = turn.membership.view
            ready = view_id(view) if view and turn.is_ready() else None
            pong = messages.Pong(round, turn.id, held, turn.mark(0), turn.sightings(), epoch, ready)
            turn.send(Send(peer, pong), 0)
        case _:
            assert_never(message)


def _unupgraded(turn: Draft) -> str:
    view, old = turn.membership.view, turn.background.unupgraded
    return ", ".join(sorted(old.intersection(addresses_of(view)))) if old and view else ""


def _refuse_to_lose(turn: Draft, records: tuple[Record, ...]) -> None:
    """A transfer or a backup in wire format 1 would drop generations, and cannot read maps."""
    registry = turn.background.registry
    is_new = (each.generation or needs_release_2(each.type, registry) for each in records)
    if turn.objects.upkeep.epoch or any(is_new):
        raise ProtocolError("this cluster has maps or deletions: upgrade rla to copy its objects")
