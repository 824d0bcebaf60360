"""A client's tickets in queues. protocol/queues.py says what they are for."""

import math
from collections.abc import Iterable
from typing import Final, NamedTuple

from rla.core.cluster.protocol.calls import AwaitTurn, Turn
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.messages import Queue, Turns
from rla.core.cluster.protocol.queues import UNPLACED, Ticket
from rla.core.collections.persistent import PersistentMap
from rla.core.frozen import evolve, frozen
from rla.core.machine.effects import ClientEffect, Return, Send
from rla.core.machine.timers import HEARTBEAT

_JUST_RESTARTED, _MISSING = 1, 2
_REPEAT_UNPLACED: Final = 0.3  # seconds


class _Mine(NamedTuple):
    ticket: Ticket
    holds_for: float
    call: int | None  # the number of the `AwaitTurn` that waits on it
    until: float  # when that call gives up; or with no call, when the ticket is given up
    sent_at: float
    told: frozenset[str]  # the replicas that may have it
    turn: Turn = Turn(has_come=False)
    has_standing: bool = False  # whether an usher has answered


@frozen
class Tickets:
    mine: PersistentMap[str, _Mine] = PersistentMap()
    passed_over: PersistentMap[str, int] = PersistentMap()  # replicas, and for how good a reason
    needs_ticks: bool = False  # whether some ticket may need attention before the next heartbeat

    def usher(self, view: ClusterView) -> str:
        """All clients choose alike, as far as they miss the same replicas. One that a new client
        has yet to hear from is taken to be well. One that is joining only gets the tickets."""
        members = [id for id in view.replicas if id in view.committed.members]
        return min(members, key=lambda id: self.passed_over.get(id, 0))

    # What callers do

    def wait(
        self,
        number: int,
        call: AwaitTurn,
        now: float,
        view: ClusterView | None,
        out: list[ClientEffect],
    ) -> "Tickets":
        until, tickets = now + call.patience, evolve(self, needs_ticks=True)
        if old := self.mine.get(call.ticket.id):
            return tickets._settled(old._replace(call=number, until=until), now, out)
        mine = _Mine(call.ticket, call.holds_for, number, until, now, frozenset())
        tickets = tickets._with(mine)
        return tickets._repeating([mine], now, view, out) if view else tickets

    def leave(
        self, id: str, handover: int, view: ClusterView | None, out: list[ClientEffect]
    ) -> "Tickets":
        if (mine := self.mine.get(id)) is None:
            return self
        if mine.call is not None:
            out.append(Return(mine.call, Turn(has_come=False)))
        _send_left(mine.told, id, handover, view, out)
        return evolve(self, mine=self.mine.delete(id))

    # What replicas say

    def told(
        self, message: Turns, now: float, view: ClusterView, out: list[ClientEffect]
    ) -> "Tickets":
        """A former usher's turns do not count. The tickets ahead of ours may have lapsed there only
        because their clients have gone to the new one."""
        tickets, is_usher = self, message.replica == self.usher(view)
        for id, place, has_turn, handover in message.standings:
            if (mine := tickets.mine.get(id)) is None:  # a late message has put it back
                _send_left([message.replica], id, 0, view, out)
                continue
            if mine.ticket.place == UNPLACED:
                mine = mine._replace(ticket=mine.ticket._replace(place=place))
            if has_turn and is_usher and not mine.turn.has_come:
                mine = mine._replace(turn=Turn(True, int.from_bytes(handover)))
            tickets = tickets._settled(mine._replace(has_standing=True), now, out)
        return tickets

    def hearing(self, replica: str, *, can_usher: bool) -> "Tickets":
        if can_usher and replica in self.passed_over:
            return evolve(self, passed_over=self.passed_over.delete(replica))
        return self if can_usher else self._passing_over([replica], _JUST_RESTARTED)

    def missing(self, replicas: Iterable[str]) -> "Tickets":
        return self._passing_over(replicas, _MISSING)

    def _passing_over(self, replicas: Iterable[str], reason: int) -> "Tickets":
        new = {id: reason for id in replicas if self.passed_over.get(id) != reason}
        return evolve(self, passed_over=self.passed_over.update(new)) if new else self

    # Time

    def tick(self, now: float, view: ClusterView | None, out: list[ClientEffect]) -> "Tickets":
        tickets, due = self, []
        for id, mine in sorted(self.mine.items()):
            if mine.until <= now and mine.call is None:
                tickets = tickets.leave(id, 0, view, out)
                continue
            if mine.until <= now:
                tickets = tickets._settled(mine, now, out)
            if now - mine.sent_at >= _repeat_after(mine):
                due.append(tickets.mine[id])
        tickets = evolve(tickets, needs_ticks=any(map(_needs_ticks, tickets.mine.values())))
        return tickets._repeating(due, now, view, out) if view else tickets

    def beat(self, view: ClusterView) -> tuple["Tickets", tuple[Ticket, ...]]:
        """Returns the new state, and the tickets for the heartbeat to carry to every replica."""
        placed = {id: mine for id, mine in sorted(self.mine.items()) if mine.has_standing}
        told = {id: it._replace(told=it.told.union(view.replicas)) for id, it in placed.items()}
        tickets = evolve(self, mine=self.mine.update(told)) if told else self
        return tickets, tuple([mine.ticket for mine in placed.values()])

    def repeat_all(self, now: float, view: ClusterView, out: list[ClientEffect]) -> "Tickets":
        """To every replica, when the usher or the view has changed."""
        everything = [mine for _, mine in sorted(self.mine.items())]
        placed = tuple([mine.ticket for mine in everything if mine.ticket.place != UNPLACED])
        others = frozenset(view.replicas) - {self.usher(view)} if placed else frozenset[str]()
        for id in sorted(others):
            out.append(Send(view.target.directory[id], Queue(id, placed, (), is_usher=False)))
        everything = [mine._replace(told=mine.told | others) for mine in everything]
        return self._repeating(everything, now, view, out)

    def give_up(self, now: float, out: list[ClientEffect]) -> "Tickets":
        """Contact is lost. The callers find out why by their next calls."""
        tickets = self
        for _, mine in sorted(self.mine.items()):
            if mine.call is not None:
                tickets = tickets._returning(mine, now, out)
        return tickets

    def _repeating(
        self, some: list[_Mine], now: float, view: ClusterView, out: list[ClientEffect]
    ) -> "Tickets":
        if not some:
            return self
        usher, tickets = self.usher(view), tuple([mine.ticket for mine in some])
        out.append(Send(view.target.directory[usher], Queue(usher, tickets, (), is_usher=True)))
        sent = {it.ticket.id: it._replace(sent_at=now, told=it.told | {usher}) for it in some}
        return evolve(self, mine=self.mine.update(sent))

    def _settled(self, mine: _Mine, now: float, out: list[ClientEffect]) -> "Tickets":
        is_over = mine.turn.has_come or (mine.has_standing and mine.until <= now)
        return self._returning(mine, now, out) if is_over else self._with(mine)

    def _returning(self, mine: _Mine, now: float, out: list[ClientEffect]) -> "Tickets":
        if mine.call is None:
            return self._with(mine)
        out.append(Return(mine.call, mine.turn))
        turn = mine.turn._replace(handover=0)  # it is news only once
        return self._with(mine._replace(call=None, until=now + mine.holds_for, turn=turn))

    def _with(self, mine: _Mine) -> "Tickets":
        return evolve(self, mine=self.mine.set(mine.ticket.id, mine))


def _needs_ticks(mine: _Mine) -> bool:
    return _repeat_after(mine) < math.inf or (mine.call is not None and mine.until < math.inf)


def _repeat_after(mine: _Mine) -> float:
    """Seconds. The heartbeat is enough for a ticket that has its place, and outlasts two."""
    lifetime = mine.ticket.lifetime
    usual = lifetime / 3 if lifetime < 2 * HEARTBEAT.delay else math.inf
    return usual if mine.has_standing else min(usual, _REPEAT_UNPLACED)


def _send_left(
    replicas: Iterable[str],
    id: str,
    handover: int,
    view: ClusterView | None,
    out: list[ClientEffect],
) -> None:
    left = ((id, handover.to_bytes((handover.bit_length() + 7) // 8)),)
    for replica in sorted(replicas):
        if view and replica in view.replicas:
            out.append(Send(view.target.directory[replica], Queue(replica, (), left, False)))
