"""The calls made so far, and the properties that their results must have.

Every state is written as a set of facts, so that ⊔ is union and ⊑ is inclusion whatever the
lattice: a max-register at 2 is {"1", "2"}, and a configuration has "+r4" and "-r1".
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

from attrs import evolve, frozen


class Violation(Exception):
    moves = ()


@frozen
class Call:
    label: str  # unique in its scenario
    object: str
    proposes: frozenset[str] = frozenset()
    type: str = ""
    step: Callable | None = None  # on a sequential object: from a value to the next, and a result


class Invoked(NamedTuple):
    call: Call


class Returned(NamedTuple):
    call: Call
    learnt: frozenset[str] | None  # None from an update, which shows nothing
    refused: bool = False


@frozen
class History:
    invoked: frozenset[tuple[Call, frozenset[Call]]] = frozenset()
    """Each call, with those on its object that had succeeded before it was made."""

    returned: frozenset[Returned] = frozenset()

    def after(self, events):
        history = self
        for event in events:
            if isinstance(event, Invoked):
                earlier = frozenset(r.call for r in history._successes(event.call.object))
                history = evolve(history, invoked=history.invoked | {(event.call, earlier)})
            else:
                history = evolve(history, returned=history.returned | {event})
                history._check(event.call.object)
        return history

    @property
    def results(self):
        """By label: "refused", "ok", or the facts learnt."""
        return {
            call.label: "refused" if refused else "ok" if learnt is None else learnt
            for call, learnt, refused in self.returned
        }

    def _successes(self, object):
        return [r for r in self.returned if r.call.object == object and not r.refused]

    def _check(self, object):
        if any(call.step for call, _ in self.invoked if call.object == object):
            self._linearize(object)
            return
        successes = self._successes(object)
        if len(types := {r.call.type for r in successes if r.call.proposes}) > 1:
            raise Violation(f"Types: {object} was written as {' and as '.join(sorted(types))}")
        learnt = {r.call: r.learnt for r in successes if r.learnt is not None}
        for (a, x), (b, y) in combinations(learnt.items(), 2):
            if not (x <= y or y <= x):
                raise Violation(f"Consistency: {_said(a, x)}, and {_said(b, y)}")
        refused = {r.call for r in self.returned if r.refused}
        before = {c: e for c, e in self.invoked if c.object == object and c not in refused}
        for call in refused:
            if call.type and all(other.type == call.type for other in before):
                raise Violation(f"Types: {call.label} was refused, yet no other type has won")
        for call, state in learnt.items():
            for earlier in (call, *before[call]):
                if not earlier.proposes | learnt.get(earlier, frozenset()) <= state:
                    raise Violation(f"Validity: {_said(call, state)}, missing {earlier.label}")
            # An update can have had effect only if those that preceded it had, too.
            possible = [
                other.proposes
                for other, earlier in before.items()
                if all(each.proposes <= state for each in (other, *earlier))
            ]
            if frozenset().union(*possible) != state:
                raise Violation(
                    f"Validity: {_said(call, state)}, which no order of the updates passes through"
                )

    def _linearize(self, object):
        """Try every order. A call that is running, or whose outcome is unknown, may be left out."""
        before = {call: earlier for call, earlier in self.invoked if call.object == object}
        results = {r.call: r.learnt for r in self._successes(object)}

        def can_finish(value, done):
            return done >= results.keys() or any(
                can_finish(new, done | {call})
                for call in before.keys() - done
                if before[call] <= done
                for new, result in [call.step(value)]
                if results.get(call, shown(result)) == shown(result)
            )

        if not can_finish(None, frozenset()):
            said = sorted(_said(call, result) for call, result in results.items())
            raise Violation(f"Linearizability: {', '.join(said)}")


def shown(result):
    return frozenset([str(result)])


def _said(call, state):
    return f"{call.label} learnt {{{', '.join(sorted(state))}}}"


def changes(add, remove):
    return frozenset([*(f"+{id}" for id in add), *(f"-{id}" for id in remove)])
