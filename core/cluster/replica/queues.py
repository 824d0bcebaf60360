"""The queues that a replica knows of. protocol/queues.py says what they are for."""

import math
from bisect import bisect_left
from collections.abc import Iterable
from typing import Final, NamedTuple, TypeAlias

from rla.core.cluster.protocol.messages import Queue
from rla.core.cluster.protocol.queues import (
    FRONT,
    LONGEST_LIFETIME,
    UNPLACED,
    Standing,
    Ticket,
    Wanted,
)
from rla.core.collections.persistent import PersistentMap
from rla.core.frozen import evolve, frozen

_TICKS_PER_SECOND: Final = 10

News: TypeAlias = list[tuple[int, Standing]]
"""What to tell the clients, each with its connection."""


class _Member(NamedTuple):
    ticket: Ticket
    peer: int
    is_ours: bool  # whether this replica is its usher
    ends_at: int  # in ticks


class _Line(NamedTuple):
    order: tuple[tuple[int, str], ...] = ()  # the place and the id of each ticket, sorted
    serving: str | None = None  # it keeps its turn, even if another comes before it


@frozen
class Queues:
    """Each of `members` is in one line, and no line is empty."""

    members: PersistentMap[str, _Member] = PersistentMap()
    lines: PersistentMap[tuple[str, Wanted], _Line] = PersistentMap()
    last_place: int = 0
    ticks: int = 0

    def __bool__(self) -> bool:
        return bool(self.members)

    def waited_in(self, name: str, peer: int) -> int:
        """The name's queues in which anyone waits, other than `peer` in its own turn."""
        found = 0
        for wanted in Wanted:
            if line := self.lines.get((name, wanted)):
                is_alone = len(line.order) == 1 and self.members[line.order[0][1]].peer == peer
                found |= 0 if is_alone and line.serving else wanted
        return found

    def hearing(self, peer: int, message: Queue, news: News) -> "Queues":
        queues = self
        for id, handover in message.left:
            queues = queues._without([id], news, handover)
        for ticket in message.tickets:
            queues = queues._with(ticket, peer, news, is_ours=message.is_usher)
        return queues

    def forgetting(self, peer: str | int, news: News) -> "Queues":
        return self._without([id for id, it in self.members.items() if it.peer == peer], news)

    def tick(self, news: News) -> "Queues":
        ended = [id for id, it in self.members.items() if it.ends_at <= self.ticks]
        return evolve(self, ticks=self.ticks + 1)._without(ended, news)

    def _with(self, ticket: Ticket, peer: int, news: News, *, is_ours: bool) -> "Queues":
        queues, old = self, self.members.get(ticket.id)
        is_asking = old is None or ticket.place in (UNPLACED, FRONT)
        if ticket.place == UNPLACED:
            ticket = ticket._replace(place=old.ticket.place if old else self.last_place + 1)
        if old and old.ticket[:4] != ticket[:4]:  # another usher gave it its place first
            queues, old = self._without([ticket.id], news), None
        key, place = (ticket.name, ticket.wanted), (ticket.place, ticket.id)
        line = queues.lines.get(key) or _Line()
        if old is None:
            at = bisect_left(line.order, place)
            line = line._replace(order=(*line.order[:at], place, *line.order[at:]))
        if line.serving == ticket.id:  # if the news was lost, it is told again below
            line = line._replace(serving=ticket.id if is_ours else None)
        if is_ours and line.serving is None and line.order[0] == place:
            line = line._replace(serving=ticket.id)
        if is_ours and (line.serving == ticket.id or is_asking):
            news.append((peer, Standing(ticket.id, ticket.place, line.serving == ticket.id)))
        lifetime = (
            ticket.lifetime
            if is_ours and 0 < ticket.lifetime < LONGEST_LIFETIME
            else LONGEST_LIFETIME
        )
        member = _Member(
            ticket, peer, is_ours, self.ticks + math.ceil(lifetime * _TICKS_PER_SECOND)
        )
        members, lines = queues.members.set(ticket.id, member), queues.lines.set(key, line)
        return Queues(members, lines, max(self.last_place, ticket.place), self.ticks)

    def _without(self, ids: Iterable[str], news: News, handover: bytes = b"") -> "Queues":
        gone = {id: self.members[id].ticket for id in sorted(ids) if id in self.members}
        if not gone:
            return self
        members, lines = self.members.update({}, gone), self.lines
        for key in dict.fromkeys((ticket.name, ticket.wanted) for ticket in gone.values()):
            order, serving = lines[key]
            order = tuple([place for place in order if place[1] not in gone])
            serving = None if serving in gone else serving
            # If the first ticket has another usher, all wait until its client says that it left.
            if order and serving is None and (first := members[order[0][1]]).is_ours:
                serving = first.ticket.id
                news.append((first.peer, Standing(serving, first.ticket.place, True, handover)))
            lines = lines.set(key, _Line(order, serving)) if order else lines.delete(key)
        return evolve(self, members=members, lines=lines)
