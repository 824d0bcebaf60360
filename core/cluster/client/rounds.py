"""Open rounds: who has been asked, who has replied, and when to ask again.

A replica with many requests outstanding is left out of new rounds until it catches up, unless it
is needed for a quorum. So a dead or slow one costs nothing, and never has a long queue to work
through at the moment when another fails.

An overdue request is not simply sent again: it, or its reply, may be large and still on its way.
The replica is greeted instead, and only an answer to that shows that something was lost.
"""

from collections.abc import Iterator
from typing import Final, Generic, TypeVar

from attrs import evolve, frozen
from immutables import Map

from rla.core.cluster.protocol.backoff import is_due
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.messages import BatchResponse, Page

P = TypeVar("P")

WINDOW: Final = 12
_FIRST_RETRY: Final = 2  # in ticks of the retry timer; doubles each time
LAST_RETRY: Final = 16
_BYTES_PER_TICK: Final = 1 << 15  # a large request takes time, and a second copy would add to it
_LONGEST_GRACE: Final = 40


@frozen
class Round(Generic[P]):
    purpose: P
    wanted: tuple[str, ...]  # the replicas whose replies count
    unasked: frozenset[str]
    replies: tuple[BatchResponse | Page, ...] = ()
    age: int = 0
    suspected: frozenset[str] = frozenset()  # overdue, to be asked again once they show life
    suspected_at: int = 0  # the latest round at that time

    @property
    def replied(self) -> set[str]:
        return {reply.replica for reply in self.replies}

    @property
    def silent(self) -> list[str]:
        replied = self.replied
        return [replica for replica in self.wanted if replica not in replied]


@frozen
class Rounds(Generic[P]):
    number: int  # of the latest round; starts at random, so that none recurs after a restart
    open: Map[int, Round[P]] = Map()
    outstanding: Map[str, tuple[int, ...]] = Map()

    def __iter__(self) -> Iterator[tuple[int, Round[P]]]:
        return iter(sorted(self.open.items()))

    def take_number(self) -> "Rounds[P]":
        return Rounds(self.number + 1, self.open, self.outstanding)

    def start(
        self, purpose: P, view: ClusterView, excluded: frozenset[str] = frozenset(), weight: int = 0
    ) -> tuple["Rounds[P]", list[str]]:
        """Open round `number + 1`. Also gives the replicas to ask."""
        number, outstanding = self.number + 1, self.outstanding
        wanted = tuple([id for id in view.replicas if id not in excluded])
        asked = [id for id in wanted if len(outstanding.get(id, ())) < WINDOW]
        if len(asked) < len(wanted) and not view.has_quorums(set(asked)):
            asked = list(wanted)
        for id in asked:
            outstanding = outstanding.set(id, (*outstanding.get(id, ())[-WINDOW:], number))
        grace = min(weight // _BYTES_PER_TICK, _LONGEST_GRACE)
        round = Round(purpose, wanted, frozenset(wanted).difference(asked), (), -grace)
        return Rounds(number, self.open.set(number, round), outstanding), asked

    def heard(self, replica: str, number: int) -> tuple["Rounds[P]", list[int]]:
        """The replica has got as far as round `number`. Also gives the rounds to send it now."""
        before = self.outstanding.get(replica, ())
        if not before or not before[0] <= number <= self.number:
            return self, []
        after, rounds = tuple([n for n in before if n > number]), self.open
        missed = []
        if len(after) < WINDOW <= len(before):
            missed = [n for n, round in self if replica in round.unasked]
            for n in missed:
                rounds = rounds.set(n, evolve(rounds[n], unasked=rounds[n].unasked - {replica}))
        outstanding = self.outstanding.set(replica, tuple(sorted([*after, *missed])))
        return Rounds(self.number, rounds, outstanding), missed

    def expecting(self, reply: BatchResponse | Page) -> Round[P] | None:
        """The open round that a reply counts toward: its own, and only once."""
        round = self.open.get(reply.round)
        if round and reply.replica in round.wanted and reply.replica not in round.replied:
            return round
        return None

    def count(
        self, round: Round[P], reply: BatchResponse | Page, view: ClusterView
    ) -> tuple["Rounds[P]", Round[P] | None]:
        """Also gives the round, if this reply completes it."""
        replies = (*round.replies, reply)
        round = Round(
            round.purpose,
            round.wanted,
            round.unasked,
            replies,
            round.age,
            round.suspected,
            round.suspected_at,
        )
        if view.has_quorums(round.replied):
            return self.close(reply.round), round
        return Rounds(self.number, self.open.set(reply.round, round), self.outstanding), None

    def close(self, number: int) -> "Rounds[P]":
        return Rounds(self.number, self.open.delete(number), self.outstanding)

    def tick(self) -> tuple["Rounds[P]", list[str]]:
        """Also gives the replicas to greet, under the new latest `number`."""
        aged, greet = {}, set[str]()
        for number, round in self:
            round = evolve(round, age=round.age + 1)
            if is_due(round.age, _FIRST_RETRY, LAST_RETRY) and not round.suspected.issuperset(
                round.silent
            ):
                round = evolve(round, suspected=frozenset(round.silent), suspected_at=self.number)
            aged[number] = round
            greet.update(round.suspected.intersection(round.silent))
        return Rounds(self.number + bool(greet), Map(aged), self.outstanding), sorted(greet)

    def overtaken(self, replica: str, number: int) -> tuple["Rounds[P]", list[int]]:
        """The replica answered greeting `number`. Also gives the rounds to send it again."""
        rounds, lost = self.open, []
        for n, round in self:
            if replica in round.suspected and round.suspected_at < number <= self.number:
                rounds = rounds.set(n, evolve(round, suspected=round.suspected - {replica}))
                lost += [n] if replica in round.silent else []
        return Rounds(self.number, rounds, self.outstanding), lost
