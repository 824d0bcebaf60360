"""Visits every state that some order of deliveries can reach.

A state is each node's value, the messages on their way to it, and the history of calls. Values
and messages are interned, and a node's step on a message is computed once.

Two reductions keep the search small. `reduced=False` turns both off, and a test checks that the
same histories are reached either way.

1. A *silent* delivery sends nothing, and neither starts nor ends a call. No other node can tell
   when it happened, so it commutes with all their steps, and can be put off until just before its
   node's next step. A move is therefore any run of silent deliveries at one node, and then one
   that is not silent.
2. A silent delivery that would also leave its node unchanged is dropped at once. Knowledge only
   grows and no round recurs, so it would never change anything later either. A world names the
   exceptions in `may_matter_later`. This one rests on the code under test, so a fault that
   revives an old message shows only where the message is not dropped first.

Messages are not repeated, and equal ones in flight to one node count as one. Losing a message is
the same, for safety, as delivering it last. A client leaves when it has nothing more to do.

One bound, which is not a reduction, lets larger cases finish: with `late_answers=False`, the
answers to a round that is over are lost. Its requests still arrive, however late.
"""

import gc
import math
from collections import defaultdict
from functools import cache
from itertools import product
from typing import NamedTuple

from rla.core import RlaError
from tests.search.history import History, Violation

START = "start the next call"
TICK = "retry timer"


class Step(NamedTuple):
    """What a world's `step(node, value, message)` gives."""

    value: object  # None once a client has left
    sends: tuple = ()  # (node, message)
    events: tuple = ()  # for History.after


class Report(NamedTuple):
    states: int
    complete: bool
    endings: frozenset[History]  # of the runs in which every call returned


class Interned:
    """Numbers values from 0, so that each is hashed once."""

    def __init__(self, *first):
        self.values, self._numbers = [], {}
        for value in first:
            self.number(value)

    def number(self, value):
        number = self._numbers.setdefault(value, len(self.values))
        if number == len(self.values):
            self.values.append(value)
        return number


_LEFT = 0  # the number of the value None, and of the place that holds it


def explore(world, *, limit, late_answers=True, reduced=True):
    """Search up to `limit` states. Raises Violation, with the deliveries that lead to it."""
    gc.disable()  # nothing here becomes garbage, and looking for some would take most of the time
    try:
        return _Explorer(world, late_answers, reduced).run(limit)
    finally:
        gc.enable()


class _Explorer:
    """A *place* is a node with its value and inbox. A state is all places, then the history.

    `floors` has, for each node, the first round whose answers can still reach it.
    """

    def __init__(self, world, late_answers, reduced):
        self.world, self.late_answers, self.reduced = world, late_answers, reduced
        self.values, self.messages = Interned(None), Interned()
        self.places, self.histories = Interned((None, _LEFT, frozenset())), Interned()
        for name in (
            "audit",
            "floor",
            "step",
            "deliver",
            "place",
            "post",
            "moves",
            "drained",
            "record",
        ):
            setattr(self, name, cache(getattr(self, name)))

    def run(self, limit):
        values, history = self.world.start()
        start = frozenset([self.messages.number(START)])
        floors = (0,) * len(values)
        places = [
            self.place(node, self.values.number(value), start if waits else frozenset(), floors)
            for node, (value, waits) in enumerate(values)
        ]
        first = (*places, self.histories.number(history))
        seen, endings = {first}, set()
        stack, path = [self.successors(first, endings)], []
        while stack and len(seen) < limit:
            try:
                for state, move in stack[-1]:
                    if state not in seen:
                        seen.add(state)
                        stack.append(self.successors(state, endings))
                        path.append(move)
                        break
                else:
                    stack.pop()
                    del path[-1:]
            except Violation as violation:
                violation.add_note(self.describe([*path, *violation.moves]))
                raise
        return Report(len(seen), not stack, frozenset(self.histories.values[h] for h in endings))

    def successors(self, state, endings):
        *places, history = state
        floors = tuple(map(self.floor, places))
        for node, place in enumerate(places):
            for after, sends, events, delivered in self.moves(place, floors):
                following, raised = list(state), floors
                following[node] = after
                if (floor := self.floor(after)) != floors[node]:
                    raised = (*floors[:node], floor, *floors[node + 1 :])
                    following[:-1] = [self.post(each, (), raised) for each in following[:-1]]
                for to, messages in sends:
                    following[to] = self.post(following[to], messages, raised)
                if events:
                    try:
                        following[-1] = self.record(history, events)
                    except Violation as violation:
                        violation.moves = [(node, delivered)]
                        raise
                yield tuple(following), (node, delivered)
        if all(self.drained(place, floors) for place in places):
            yield from self.at_rest(state, floors, endings)

    def at_rest(self, state, floors, endings):
        """All in flight can arrive silently. Then all is over, or timers go off, or it is stuck."""
        *places, history = state
        busy = [node for node in self.world.clients if places[node] != _LEFT]
        if not busy:
            endings.add(history)
            for resting in product(*(self.drained(place, floors) for place in places)):
                self.audit(resting, history)
            return
        tick = (self.messages.number(TICK),)
        for resting in product(*(self.drained(place, floors) for place in places)):
            following = list(resting)
            for node in busy:
                following[node] = self.post(resting[node], tick, floors)
            if tuple(following) == resting:
                names = ", ".join(self.world.names[node] for node in busy)
                raise Violation(f"Stuck: {names} cannot finish once all in flight has arrived")
            yield (*following, history), (busy[0], ())

    def audit(self, places, history):
        values = [self.values.values[self.places.values[place][1]] for place in places]
        self.world.audit(values, self.histories.values[history])

    def floor(self, place):
        node, value, _ = self.places.values[place]
        if value == _LEFT:
            return math.inf
        if self.late_answers or node not in self.world.clients:
            return 0
        return self.world.oldest_round(self.values.values[value])

    def heeded(self, messages, floor):
        if floor == math.inf:
            return ()
        answered = (self.world.round_answered(self.messages.values[m]) for m in messages)
        return tuple(m for m, n in zip(messages, answered, strict=True) if not n or n >= floor)

    def step(self, node, value, message):
        try:
            step = self.world.step(node, self.values.values[value], self.messages.values[message])
        except RlaError as error:
            raise Violation(f"Error: {self.world.names[node]} raised {error!r}") from error
        sends = defaultdict(list)
        for to, sent in step.sends:
            sends[to].append(self.messages.number(sent))
        grouped = tuple((to, tuple(numbers)) for to, numbers in sends.items())
        return self.values.number(step.value), grouped, step.events

    def deliver(self, node, value, message, floors):
        """Also says whether the delivery is silent."""
        after, sends, events = self.step(node, value, message)
        arriving = ((to, self.heeded(messages, floors[to])) for to, messages in sends)
        sends = tuple((to, messages) for to, messages in arriving if messages)
        return after, sends, events, not (sends or events or after == _LEFT)

    def place(self, node, value, inbox, floors):
        if value == _LEFT:
            return _LEFT
        inbox = self.heeded(inbox, floors[node])
        kept = frozenset(m for m in inbox if not self.is_spent(node, value, m, floors))
        return self.places.number((node, value, kept))

    def is_spent(self, node, value, number, floors):
        message = self.messages.values[number]
        if not self.reduced and message != TICK:
            return False
        after, _, _, silent = self.deliver(node, value, number, floors)
        return silent and after == value and not self.world.may_matter_later(message)

    def post(self, place, messages, floors):
        node, value, inbox = self.places.values[place]
        return self.place(node, value, inbox.union(messages), floors)

    def moves(self, place, floors):
        found, seen, agenda = {}, {place}, [(place, ())]
        for here, earlier in agenda:
            node, value, inbox = self.places.values[here]
            for message in sorted(inbox):
                after, sends, events, silent = self.deliver(node, value, message, floors)
                there = self.place(node, after, inbox - {message}, floors)
                if not (silent and self.reduced):
                    found.setdefault((there, sends, events), (*earlier, message))
                elif there not in seen:
                    seen.add(there)
                    agenda.append((there, (*earlier, message)))
        return [(*move, delivered) for move, delivered in found.items()]

    def drained(self, place, floors):
        """Where the node may be once its whole inbox has been delivered silently, if it can be."""
        node, value, inbox = self.places.values[place]
        found = set() if inbox else {place}
        for message in inbox if self.reduced else ():
            after, _, _, silent = self.deliver(node, value, message, floors)
            if silent:
                found |= self.drained(self.place(node, after, inbox - {message}, floors), floors)
        return frozenset(found)

    def record(self, history, events):
        return self.histories.number(self.histories.values[history].after(events))

    def describe(self, path):
        lines = []
        for node, delivered in path:
            for message in (self.messages.values[number] for number in delivered):
                text = message if message in (START, TICK) else self.world.describe(message)
                lines.append(f"  {self.world.names[node]}: {text}")
        return "\n".join(lines)
