"""Open rounds: who has been asked, who has responded, and when to ask again.

A round is usually *narrow*: it asks only a quorum (see choice.py). It is widened to all replicas as
soon as one of that quorum is slow or gone, which is known as hedging.

A replica with many requests outstanding is left out of new rounds until it catches up, unless it
is needed for a quorum. So a dead or slow one costs nothing, and never has a long queue to work
through at the moment when another fails.

An overdue request is not simply sent again, since it or its response may still be on its way.
The replica is sent a `Ping` instead. A connection keeps its order, so if the `Pong` comes first,
the request or its response was lost, and only then is the request repeated.
"""

from collections.abc import Collection, Iterator
from operator import attrgetter
from typing import Final, Generic, NamedTuple, TypeVar

from rla.core.cluster.client.rounds.choice import Choice
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.messages import BatchResponse, Page
from rla.core.collections.persistent import PersistentMap
from rla.core.frozen import evolve, frozen
from rla.core.machine.backoff import is_due

P = TypeVar("P")

_FIRST_RETRY: Final = 2  # in ticks of the retry timer; doubles each time
LAST_RETRY: Final = 16
_BYTES_PER_TICK: Final = 1 << 15  # a large request takes time, and a second copy would add to it
_LONGEST_GRACE: Final = 40
_REPLICA_OF: Final = attrgetter("replica")
_NOBODY: Final = frozenset[str]()


def _grace(size: int) -> int:
    """The age at which a round of so many bytes begins."""
    return -min(size // _BYTES_PER_TICK, _LONGEST_GRACE)


class Round(NamedTuple, Generic[P]):
    """An open round. It has at most one response from each replica, and no quorums yet."""

    purpose: P
    wanted: tuple[str, ...]  # the replicas whose responses count
    unasked: frozenset[str] = _NOBODY  # those of `wanted` that were too busy to be sent a request
    responses: tuple[BatchResponse | Page, ...] = ()
    spare: tuple[str, ...] = ()  # those of `wanted` that a narrow round has not asked
    first_asked: tuple[str, ...] = ()  # by a round that began narrow
    age: int = 0  # in ticks of the retry timer
    suspected: frozenset[str] = _NOBODY  # overdue, and to be asked again once they answer a ping
    suspected_at: int = 0  # only a ping with a later number counts

    def answered_by(self, response: BatchResponse | Page) -> "Round[P]":
        return Round(
            self.purpose, self.wanted, self.unasked, (*self.responses, response), *self[4:]
        )

    @property
    def responded(self) -> frozenset[str]:
        return frozenset(map(_REPLICA_OF, self.responses))

    @property
    def silent(self) -> list[str]:
        excused = self.responded.union(self.spare)
        return [replica for replica in self.wanted if replica not in excused]


@frozen
class Rounds(Generic[P]):
    """The open rounds, by number. All were begun under the same view."""

    number: int  # of the latest round; starts at random, so that none recurs after a restart
    open: PersistentMap[int, Round[P]] = PersistentMap()
    outstanding: PersistentMap[str, tuple[int, ...]] = PersistentMap()
    """The wide rounds that a replica was asked in and has yet to answer, if there are any."""

    choice: Choice = Choice()
    before_view: int = 0  # the number of the last round under an earlier view
    hedged: int | None = None  # while the hedge timer is set: the last round that it will widen

    def __iter__(self) -> Iterator[tuple[int, Round[P]]]:
        return iter(sorted(self.open.items()))

    def take_number(self) -> "Rounds[P]":
        """For a ping or another request that is no round."""
        return evolve(self, number=self.number + 1)

    def dropped(self) -> "Rounds[P]":
        """For a new view."""
        return Rounds(self.number, before_view=self.number, hedged=self.hedged)

    def start_narrow(
        self, purpose: P, view: ClusterView, size: int, narrow_rounds: int | None, *, updates: bool
    ) -> "Rounds[P] | None":
        """Open round `number + 1` for the replicas in `choice.asked`, unless it is time to try all
        replicas again. With None for `narrow_rounds`, it never is."""
        choice, number = self.choice, self.number + 1
        choice = choice if choice.asked else choice.without((), view, self.number)
        is_wide = narrow_rounds is not None and choice.is_wide(
            number, narrow_rounds, updates=updates
        )
        if is_wide or not choice.spare:
            return None
        round = Round(
            purpose, view.replicas, spare=choice.spare, first_asked=choice.asked, age=_grace(size)
        )
        return evolve(self, number=number, open=self.open.set(number, round), choice=choice)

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
        open = self.open.set(number, round)
        return evolve(self, number=number, open=open, outstanding=outstanding), asked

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
        left = tuple(sorted([*after, *missed]))
        outstanding = self.outstanding.update({replica: left} if left else {}, [replica])
        return evolve(self, open=rounds, outstanding=outstanding), missed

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
        response, and its purpose must not count on having heard from quorums.
        """
        round = round.answered_by(response)
        if len(round.responses) < len(round.wanted) and not view.has_quorums(round.responded):
            return evolve(self, open=self.open.set(response.round, round)), None
        return self.close(response.round), round

    def choosing(self, ended: Round[P], view: ClusterView) -> "Rounds[P]":
        """If a round that could have been narrow asked all replicas, learn who is quick."""
        if ended.spare or len(ended.wanted) < len(view.replicas):
            return self
        choice = self.choice.after(ended.responded, ended.first_asked, view, self.number)
        return evolve(self, choice=choice)

    def avoiding(self, gone: Collection[str], view: ClusterView) -> "Rounds[P]":
        return evolve(self, choice=self.choice.without(gone, view, self.number))

    def beat(self) -> "Rounds[P]":
        return evolve(self, choice=self.choice._replace(is_due=True))

    def awaits(self, replica: str) -> bool:
        return any(replica in round.silent for round in self.open.values())

    def aged(self, numbers: Collection[int], age: int) -> "Rounds[P]":
        aged = {number: self.open[number]._replace(age=age) for number in numbers}
        return evolve(self, open=self.open.update(aged))

    def close(self, number: int) -> "Rounds[P]":
        return evolve(self, open=self.open.delete(number))

    def tick(self) -> tuple["Rounds[P]", list[str]]:
        """Returns the aged rounds, and the overdue replicas to ping under the new `number`."""
        aged, overdue = {}, set[str]()
        for number, round in self:
            round, silent = round._replace(age=round.age + 1), frozenset(round.silent)
            if is_due(round.age, _FIRST_RETRY, LAST_RETRY) and not silent <= round.suspected:
                round = round._replace(suspected=silent, suspected_at=self.number)
            aged[number] = round
            overdue |= round.suspected & silent
        rounds = evolve(self, open=PersistentMap(aged))
        return rounds.take_number() if overdue else rounds, sorted(overdue)

    def overtaken(
        self, replica: str, number: int, coming: Collection[int]
    ) -> tuple["Rounds[P]", list[int]]:
        """Note an answer to ping `number`. Returns the new state, and the rounds that were sent
        before that ping and are unanswered. They were lost, unless their responses are `coming`."""
        rounds, lost = self.open, []
        for n, round in self:
            if replica in round.suspected and round.suspected_at < number <= self.number:
                rounds = rounds.set(n, round._replace(suspected=round.suspected - {replica}))
                lost += [n] if replica in round.silent and n not in coming else []
        return evolve(self, open=rounds), lost
