"""The paper's `propose`, on sets of strings and majorities, as a world to search."""

from typing import NamedTuple

from rla.core import Broadcast, Learn, Majorities, Process, Send, propose, receive
from rla.core.agreement import Response
from tests.search.explorer import START, TICK, Step
from tests.search.history import Call, History, Invoked, Returned, changes


class Sets:
    bottom = frozenset()

    def join(self, a, b):
        return a | b


class Propose(NamedTuple):
    """With no elements and no change of members, it is a query."""

    elements: str = ""
    add: str = ""
    remove: str = ""

    @property
    def facts(self):
        return frozenset(self.elements) | changes(self.add, self.remove)

    def __str__(self):
        return f"propose({' '.join(sorted(self.facts))})"


class OneLattice:
    """Replicas are single letters. Each program is one client's proposals, one after another."""

    def __init__(self, members, *programs):
        self._first = Majorities.of(*members)
        replicas = sorted({*members, *(id for each in programs for p in each for id in p.add)})
        self.names = [*replicas, *(f"client{n + 1}" for n in range(len(programs)))]
        self.clients = range(len(replicas), len(self.names))
        self._programs = dict(zip(self.clients, programs, strict=True))
        self.bounds = f"{members}: " + " ‖ ".join(", ".join(map(str, each)) for each in programs)

    def start(self):
        value = Process.start(Sets(), self._first), 0
        return [(value, node in self.clients) for node in range(len(self.names))], History()

    def step(self, node, value, message):
        process, done = value
        sends, events = [], []
        if message == TICK:
            return Step(value)
        if message == START:
            elements, add, remove = self._programs[node][done]
            wanted = self._first.add(*add).remove(*remove)
            process, effects = propose(process, frozenset(elements), wanted)
            events.append(Invoked(self._call(node, done)))
        else:
            process, effects = receive(process, *message)
        me = self.names[node]
        for effect in effects:
            match effect:
                case Send(to, sent):
                    sends.append((self.names.index(to), (me, sent)))
                case Broadcast(sent):
                    # Its sender makes no difference to news, so equal news is one message.
                    sends += [(to, ("", sent)) for to in range(len(self.names)) if to != node]
                case Learn(state):
                    events.append(Returned(self._call(node, done), self._facts(state)))
                    done += 1
                    sends.append((node, START))
        finished = node in self.clients and done == len(self._programs[node])
        return Step(None if finished else (process, done), tuple(sends), tuple(events))

    def audit(self, values, history):
        """Every propose shows what it learnt, so nothing is left to check at the end."""

    def oldest_round(self, value):
        process, _ = value
        return process.round[1] + (process.proposing is None)

    def round_answered(self, message):
        is_answer = message not in (START, TICK) and isinstance(message[1], Response)
        return message[1].round[1] if is_answer else None

    def may_matter_later(self, message):
        return False

    def describe(self, message):
        sender, sent = message
        known = sent.knowledge
        what = f"{type(sent).__name__} {sorted(self._facts(known.decide()))}"
        return f"{what} from {sender}, round {sent.round[1]}" if sender else what

    def _call(self, node, index):
        label = f"{self.names[node]}.{index + 1}"
        return Call(label, "the lattice", self._programs[node][index].facts)

    def _facts(self, state):
        learnt = state.configuration
        return state.object | changes(learnt.added - self._first.added, learnt.removed)
