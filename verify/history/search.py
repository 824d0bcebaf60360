"""Linearizability against any sequential model: Wing and Gong's search with Lowe's memo.

A position in the search is the set of calls placed so far and the model's state. That set is held
as the calls that could come next, so a position's size follows the concurrency and not the length
of the history. Four reductions keep the search small, and none can change a verdict:

- A query that the state allows is placed at once: it changes nothing and only unblocks others.
- Of equal actions that could come next, only the most urgent is tried: they can trade places.
- A position is dropped if it was reached before using a subset of its unknown calls.
- If the model allows, unknown calls are placed only directly before a query.
"""

from abc import ABC, abstractmethod
from bisect import insort
from collections.abc import Hashable, Iterator, Sequence
from heapq import heappop, heappush
from math import inf
from typing import ClassVar, Generic, NamedTuple, TypeVar

from attrs import evolve, frozen

from rla.verify.history.call import RecordedCall
from rla.verify.history.objection import Objection, Verdict, violation

S = TypeVar("S", bound=Hashable)
A = TypeVar("A", bound=Hashable)

BUDGET = 500_000

# An unknown call stays available for ever, so plain depth-first search tries every subset of them
# before it revisits its last choice. Instead, using one counts as this many calls of lost progress.
_PRICE_OF_UNKNOWN = 8
# Comparing against every earlier visit would make a step's cost unbounded.
_VISITS_COMPARED = 32
_CONTEXT = 3


class Model(ABC, Generic[S, A]):
    """A sequential specification, over states `S` and actions `A` that include their results."""

    updates_can_wait: ClassVar[bool] = False
    """True if any two adjacent updates either commute, or leave no trace of the first."""

    @abstractmethod
    def initial(self) -> S:
        """The state before any call."""

    @abstractmethod
    def step(self, state: S, action: A) -> Sequence[S]:
        """Each state that `action` may lead to, if it can happen here. A query has at most one."""

    def is_query(self, action: A) -> bool:
        """Whether the action leaves the object unchanged in every state. False is always safe."""
        return False

    def can_wait(self, action: A) -> bool:
        """Whether `updates_can_wait` holds when this update is the first of the two."""
        return self.updates_can_wait


@frozen
class Timed(Generic[A]):
    """An action and when it ran. With no `end` it may take effect at any later time, or never.

    An update that has an `end` and `repeats` takes effect once or more within its interval.
    """

    action: A
    start: float
    end: float | None
    repeats: bool = False


@frozen
class SearchResult:
    """`furthest` indexes the calls around the point that the search could not get past."""

    verdict: Verdict
    furthest: tuple[int, ...] = ()


def linearize(
    model: Model[S, A], calls: Sequence[Timed[A]], *, budget: int = BUDGET
) -> SearchResult:
    """Search for a legal order. Give up as undecided after `budget` moves beyond one a call."""
    return _Search(model, calls).run(budget + len(calls))


def explain(outcome: SearchResult, calls: Sequence[RecordedCall]) -> Objection:
    """Report a search that did not succeed; `calls` are what its timed actions stood for."""
    objection = violation(
        "no legal order of the calls gets past these", *(calls[i] for i in outcome.furthest)
    )
    if outcome.verdict == "violated":
        return objection
    reason = "the search ran out of budget at these calls; check again with a larger one"
    return evolve(objection, verdict="undecided", reason=reason)


class _Position(NamedTuple, Generic[S]):
    # A tuple, because the search builds one at every move. Calls that returned are numbered in the
    # order they ended, so the first in `ready` is the most urgent.
    admitted: int  # how many calls, in order of start, are placed or ready
    ready: tuple[int, ...]
    state: S
    spent: int  # a bit for each unknown call placed
    owes_query: bool
    lingering: int = 0  # a bit for each repeating call that is placed, yet stays ready


class _Search(Generic[S, A]):
    def __init__(self, model: Model[S, A], calls: Sequence[Timed[A]]) -> None:
        self._model = model
        ended = sorted((call.end, i) for i, call in enumerate(calls) if call.end is not None)
        self._index = [i for _, i in ended]
        self._ends = [end for end, _ in ended]
        self._actions = [calls[i].action for i in self._index]
        self._queries = [model.is_query(action) for action in self._actions]
        self._repeats = [calls[i].repeats for i in self._index]
        self._arrivals = sorted((calls[i].start, rank) for rank, i in enumerate(self._index))
        self._unknown = sorted(
            (call for call in calls if call.end is None and not model.is_query(call.action)),
            key=lambda call: call.start,
        )
        self._can_wait = [model.can_wait(call.action) for call in self._unknown]
        self._visited: set[_Position[S]] = set()
        self._spendings: dict[tuple[int, tuple[int, ...], S, int], list[int]] = {}

    def run(self, budget: int) -> SearchResult:
        start = self._settle(0, [], self._model.initial(), 0, 0, owes_query=False)
        furthest, most_placed = start, 0
        # Ties go to the newest entry, which makes the search depth-first.
        agenda: list[tuple[int, int, Iterator[_Position[S]]]] = [(0, 0, iter([start]))]
        moves = 0
        while agenda:
            position = next(agenda[0][2], None)
            if position is None:
                heappop(agenda)
                continue
            if not position.ready:
                return SearchResult("ok")
            moves += 1
            if moves > budget:
                return SearchResult("undecided", self._around(furthest))
            if not self._is_new(position):
                continue
            placed = position.admitted - len(position.ready) + position.lingering.bit_count()
            if placed > most_placed:
                furthest, most_placed = position, placed
            cost = _PRICE_OF_UNKNOWN * position.spent.bit_count() - placed
            if not position.owes_query:
                heappush(agenda, (cost, -moves, self._place_returned(position)))
            if self._unknown:
                heappush(agenda, (cost + _PRICE_OF_UNKNOWN, -moves, self._place_unknown(position)))
        return SearchResult("violated", self._around(furthest))

    def _is_new(self, position: _Position[S]) -> bool:
        if position in self._visited:
            return False
        self._visited.add(position)
        if self._unknown:
            admitted, ready, state, spent, owes_query, lingering = position
            earlier = self._spendings.setdefault((admitted, ready, state, lingering), [])
            if any(spending & spent == spending for spending in earlier):
                return False
            # A position that must place a query next has fewer moves, so it subsumes no other.
            if not owes_query and len(earlier) < _VISITS_COMPARED:
                earlier.append(spent)
        return True

    def _place_returned(self, position: _Position[S]) -> Iterator[_Position[S]]:
        admitted, ready, state, spent, _, lingering = position
        # A call that lingers blocks nothing until it is the most urgent, so it leaves only then.
        if lingering >> ready[0] & 1:
            others = lingering ^ 1 << ready[0]
            yield self._settle(admitted, list(ready[1:]), state, spent, others, owes_query=False)
        tried = set()
        for rank in ready:
            action = self._actions[rank]
            if self._repeats[rank]:
                marked = lingering | 1 << rank
                for after in self._model.step(state, action):
                    if after != state or marked != lingering:
                        yield self._settle(
                            admitted, list(ready), after, spent, marked, owes_query=False
                        )
                continue
            if self._queries[rank] or action in tried:
                continue
            tried.add(action)
            for after in self._model.step(state, action):
                rest = list(ready)
                rest.remove(rank)
                yield self._settle(admitted, rest, after, spent, lingering, owes_query=False)

    def _place_unknown(self, position: _Position[S]) -> Iterator[_Position[S]]:
        admitted, ready, state, spent, _, lingering = position
        query_is_ready = any(self._queries[rank] for rank in ready)
        tried = set()
        for bit, call in enumerate(self._unknown):
            if call.start > self._ends[ready[0]]:
                return
            can_wait = self._can_wait[bit]
            if spent >> bit & 1 or (can_wait and not query_is_ready) or call.action in tried:
                continue
            tried.add(call.action)
            for after in self._model.step(state, call.action):
                if after != state:
                    yield self._settle(
                        admitted, list(ready), after, spent | 1 << bit, lingering, can_wait
                    )

    def _settle(
        self,
        admitted: int,
        ready: list[int],
        state: S,
        spent: int,
        lingering: int,
        owes_query: bool,
    ) -> _Position[S]:
        """Admit the calls that nothing unplaced precedes, and place every query that fits."""
        arrivals, ends = self._arrivals, self._ends
        untried = ready.copy()
        while True:
            while admitted < len(arrivals):
                start, rank = arrivals[admitted]
                if start > (ends[ready[0]] if ready else inf):
                    break
                insort(ready, rank)
                untried.append(rank)
                admitted += 1
            if not untried:
                return _Position(admitted, tuple(ready), state, spent, owes_query, lingering)
            for rank in untried:
                if self._queries[rank]:
                    for after in self._model.step(state, self._actions[rank]):
                        state, owes_query = after, False
                        ready.remove(rank)
            untried.clear()

    def _around(self, position: _Position[S]) -> tuple[int, ...]:
        urgent = position.ready[0]
        ranks = (*range(max(0, urgent - _CONTEXT), urgent), *position.ready)
        return tuple(self._index[rank] for rank in ranks)
