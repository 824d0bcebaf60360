"""Open rounds: who has been asked, who has responded, and when to ask again.

A round on objects is usually *narrow*: it asks only a quorum (see choice.py), and is widened as
soon as one of those is slow or gone.

A replica with many requests outstanding is left out of new rounds until it catches up, unless it
is needed for a quorum. So a dead or slow one costs nothing, and never has a long queue to work
through at the moment when another fails.

An overdue request is not simply sent again, since it or its response may still be on its way.
The replica is sent a `Ping` instead, a *greeting*. A connection keeps its order, so only an answer
to the greeting shows that the request or its response was lost.
"""

from collections.abc import Iterator
from typing import Final, Generic, NamedTuple, TypeVar

from attrs import frozen

from rla.core.cluster.client.choice import Choice
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.messages import BatchResponse, Page
from rla.core.collections.copying import evolve
from rla.core.collections.persistent import PersistentMap
from rla.core.machine.backoff import is_due

P = TypeVar("P")

_FIRST_RETRY: Final = 2  # in ticks of the retry timer; doubles each time
LAST_RETRY: Final = 16
_BYTES_PER_TICK: Final = 1 << 15  # a large request takes time, and a second copy would add to it
_LONGEST_GRACE: Final = 40
_NOBODY: Final = frozenset[str]()


def _grace(size: int) -> int:
    """The age at which a round of so many bytes begins."""
    return -min(size // _BYTES_PER_TICK, _LONGEST_GRACE)


class Round(NamedTuple, Generic[P]):
    """An open round. It has at most one response from each replica, and no quorums yet."""

    purpose: P
    wanted: tuple[str, ...]  # the replicas whose responses count
    unasked: frozenset[str]  # those of `wanted` that were too busy to be sent a request
    responses: tuple[BatchResponse | Page, ...] = ()
    spare: tuple[str, ...] = ()  # those of `wanted` that a narrow round has not asked
    first_asked: tuple[str, ...] = ()  # by a round that began narrow
    age: int = 0  # in ticks of the retry timer
    # overdue, to be asked again once they answer a greeting
    suspected: frozenset[str] = frozenset()
    suspected_at: int = 0  # only a greeting with a later number counts

    @property
    def responded(self) -> set[str]:
        return {response.replica for response in self.responses}

    @property
    def silent(self) -> list[str]:
        excused = self.responded.union(self.spare)
        return [replica for replica in self.wanted if replica not in excused]


@frozen
class Rounds(Generic[P]):
    """The open rounds, by number. All were begun under the same view."""

    number: int  # of the latest round; starts at random, so that none recurs after a restart
    open: PersistentMap[int, Round[P]] = PersistentMap()
    # the unanswered wide rounds at each replica
    outstanding: PersistentMap[str, tuple[int, ...]] = PersistentMap()
    choice: Choice = Choice()

    def __iter__(self) -> Iterator[tuple[int, Round[P]]]:
        return iter(sorted(self.open.items()))

    def take_number(self) -> "Rounds[P]":
        return Rounds(self.number + 1, self.open, self.outstanding, self.choice)

    def start_narrow(
        self, purpose: P, view: ClusterView, size: int, narrow_rounds: int, *, updates: bool
    ) -> "Rounds[P] | None":
        """Open round `number + 1` for the replicas in `choice.asked`, if it may be narrow."""
        choice, number = self.choice, self.number + 1
        choice = choice if choice.asked else choice.without((), view, self.number)
        if not choice.spare or choice.is_wide(number, narrow_rounds, updates=updates):
            return None
        round = Round(purpose, view.replicas, _NOBODY, (), choice.spare, choice.asked, _grace(size))
        return Rounds(number, self.open.set(number, round), self.outstanding, choice)

    def widen(self, last: int) -> tuple["Rounds[P]", list[tuple[int, list[str]]]]:
        """Returns the new state, and whom else to ask in each narrow round up to number `last`."""
        narrow = {number: round for number, round in self if round.spare and number <= last}
        wide = {number: round._replace(spare=()) for number, round in narrow.items()}
        more = [(number, list(round.spare)) for number, round in narrow.items()]
        return evolve(self, open=self.open.update(wide)), more

    def start(
        self, purpose: P, view: ClusterView, excluded: frozenset[str], size: int, window: int
    ) -> tuple["Rounds[P]", list[str]]:
        """Open round `number + 1`. Returns the new state, and the replicas to ask."""
        number, outstanding = self.number + 1, self.outstanding
        wanted = tuple([id for id in view.replicas if id not in excluded])
        asked = [id for id in wanted if len(outstanding.get(id, ())) < window]
        if len(asked) < len(wanted) and not view.has_quorums(set(asked)):
            asked = list(wanted)
        for id in asked:
            outstanding = outstanding.set(id, (*outstanding.get(id, ())[-window:], number))
        round = Round(purpose, wanted, frozenset(wanted).difference(asked), age=_grace(size))
        return Rounds(number, self.open.set(number, round), outstanding, self.choice), asked

    def heard(self, replica: str, number: int, window: int) -> tuple["Rounds[P]", list[int]]:
        """Note an answer to round `number`. Returns the new state, and the rounds that the replica
        was left out of and now has room for."""
        before = self.outstanding.get(replica, ())
        if not before or not before[0] <= number <= self.number:
            return self, []
        after, rounds = tuple([n for n in before if n > number]), self.open
        missed = []
        if len(after) < window <= len(before):
            missed = [n for n, round in self if replica in round.unasked]
            for n in missed:
                rounds = rounds.set(n, rounds[n]._replace(unasked=rounds[n].unasked - {replica}))
        outstanding = self.outstanding.set(replica, tuple(sorted([*after, *missed])))
        return Rounds(self.number, rounds, outstanding, self.choice), missed

    def expecting(self, response: BatchResponse | Page) -> Round[P] | None:
        """The open round that a response counts toward: its own, and only once."""
        round = self.open.get(response.round)
        if round is None or response.replica not in round.wanted:
            return None
        return None if round.responses and response.replica in round.responded else round

    def count(
        self, round: Round[P], response: BatchResponse | Page, view: ClusterView
    ) -> tuple["Rounds[P]", Round[P] | None]:
        """Count a response. Returns the new state, and the round if that ends it.

        A round ends with its quorums. One that is sent to less than quorums ends with the last
        response, and its purpose must not take it for a stable round.
        """
        purpose, wanted, unasked, responses, spare, first, age, suspected, at = round
        responses += (response,)
        round = Round(purpose, wanted, unasked, responses, spare, first, age, suspected, at)
        if view.has_quorums(round.responded) or len(round.responses) == len(round.wanted):
            return self.close(response.round), round
        open = self.open.set(response.round, round)
        return Rounds(self.number, open, self.outstanding, self.choice), None

    def choosing(self, ended: Round[P], view: ClusterView) -> "Rounds[P]":
        """Learn from a round that has asked all replicas."""
        choice = self.choice.after(ended.responded, ended.first_asked, view, self.number)
        return Rounds(self.number, self.open, self.outstanding, choice)

    def close(self, number: int) -> "Rounds[P]":
        return Rounds(self.number, self.open.delete(number), self.outstanding, self.choice)

    def tick(self) -> tuple["Rounds[P]", list[str]]:
        """Returns the aged rounds, and the overdue replicas to greet under the new `number`."""
        aged, greet = {}, set[str]()
        for number, round in self:
            round = round._replace(age=round.age + 1)
            if is_due(round.age, _FIRST_RETRY, LAST_RETRY) and not round.suspected.issuperset(
                round.silent
            ):
                round = round._replace(suspected=frozenset(round.silent), suspected_at=self.number)
            aged[number] = round
            greet.update(round.suspected.intersection(round.silent))
        return evolve(self, number=self.number + bool(greet), open=PersistentMap(aged)), sorted(
            greet
        )

    def overtaken(
        self, replica: str, number: int, held: tuple[int, ...]
    ) -> tuple["Rounds[P]", list[int]]:
        """Note an answer to greeting `number`. Returns the new state, and the rounds that were sent
        before that greeting and are unanswered, and so were lost, unless they are `held`."""
        rounds, lost = self.open, []
        for n, round in self:
            if replica in round.suspected and round.suspected_at < number <= self.number:
                rounds = rounds.set(n, round._replace(suspected=round.suspected - {replica}))
                lost += [n] if replica in round.silent and n not in held else []
        return Rounds(self.number, rounds, self.outstanding, self.choice), lost
