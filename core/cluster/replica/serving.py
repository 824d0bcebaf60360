"""What a replica does with the messages on the connections that it has accepted."""

from typing import assert_never

from attrs import evolve

from rla.core.cluster.protocol import messages
from rla.core.cluster.protocol.configuration import view_id
from rla.core.cluster.protocol.effects import Send
from rla.core.cluster.protocol.messages import BatchRequest, BatchResponse, Merge, Page, Scan
from rla.core.cluster.replica.answers import answer_all
from rla.core.cluster.replica.draft import Draft
from rla.core.errors import ProtocolError
from rla.core.view import View


def serve(turn: Draft, peer: int, message: messages.Message) -> None:
    if peer not in turn.background.peers:
        turn.background = evolve(turn.background, peers=turn.background.peers | {peer})
    match message:
        case BatchRequest() | Scan() | Merge() | messages.Watch() | messages.Ping():
            if is_for_us(turn, message):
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
        case messages.Envelope():
            raise ProtocolError("this is a cluster's replica, not a node of a group")
        case _:
            raise ProtocolError(f"a replica does not take {type(message).__name__} messages")


def is_for_us(turn: Draft, message: messages.Asking) -> bool:
    """Whether we may answer: we are who the sender means, and have exactly its view."""
    theirs = message.view
    if isinstance(theirs, View) and theirs != turn.membership.view:
        turn.adopt(turn.membership.hear(theirs))
    if message.to != turn.id or not (ours := turn.membership.view):
        return False
    turn.check(message.marks)
    is_same = theirs == view_id(ours) if type(theirs) is int else theirs in (None, ours)
    return is_same and not turn.background.lineage.disqualified


def take_part(turn: Draft, peer: int, message: messages.Asking) -> None:
    """Lines 16 and 17 of the paper, in a round whose view is exactly ours."""
    background, round = turn.background, message.round
    match message:
        case BatchRequest(asks=asks):
            registry = background.registry
            turn.objects, answers = answer_all(turn.objects, asks, registry, turn.writes)
            shown = max([answer.version for answer in answers], default=0)
            response = BatchResponse(round, turn.id, answers, turn.mark(shown))
            turn.send(Send(peer, response), shown)
        case Scan():
            (records, last), shown = turn.objects.page(message), turn.objects.version
            page = Page(round, turn.id, records, last, shown, turn.mark(shown))
            turn.send(Send(peer, page), shown)
            if message.contents and background.mover is None:  # its first Merge may be long
                turn.background = evolve(background, mover=peer)
        case Merge(records=records):
            turn.objects = turn.objects.merge_all(records, background.registry, turn.writes)
            turn.background = evolve(background, stalled=0, mover=peer)
            shown = turn.objects.version
            turn.send(Send(peer, BatchResponse(round, turn.id, (), turn.mark(shown))), shown)
        case messages.Watch():
            turn.tell(*background.watchers.watch(turn.id, peer, message, turn.objects))
        case messages.Ping():
            if message.transferring:
                turn.background = evolve(background, stalled=0, mover=peer)
            elif background.mover == peer:
                turn.background = evolve(background, mover=None)
            sends = [send.message for _, send in turn.held if send.to == peer]
            held = tuple([m.round for m in sends if isinstance(m, BatchResponse | Page)])
            pong = messages.Pong(round, turn.id, held, turn.mark(0), turn.sightings())
            turn.send(Send(peer, pong), 0)
        case _:
            assert_never(message)
