"""Counts the rounds and messages of the paper's `propose`, on three replicas, in virtual time."""

import heapq
from itertools import count

from rla.core import Broadcast, Learn, Majorities, Process, Send, propose, receive
from rla.core.agreement import Committed, Request
from rla.core.configuration import includes
from tests.bounds.cost import Cost
from tests.search.one_lattice import Sets

FIRST = Majorities.of("r0", "r1", "r2")


class Run:
    """Clients are "c0", "c1" and so on, and replicas "r0", "r1" and so on."""

    def __init__(self, schedule, clients, replicas=3):
        self.costs = {f"c{n}": Cost() for n in range(clients)}
        self.learnt = {name: [] for name in self.costs}
        names = [*self.costs, *(f"r{n}" for n in range(replicas))]
        self.processes = dict.fromkeys(names, Process.start(Sets(), FIRST))
        self.now, self._schedule, self._agenda, self._order = 0, schedule, [], count()
        self._programs = {}

    def begin(self, client, proposals):
        """The client makes each (elements, configuration) as soon as the last has returned."""
        self._programs[f"c{client}"] = iter(proposals)
        self._after(self._schedule.start(client), self._propose, f"c{client}")

    def run(self, until=lambda: False):
        while self._agenda and not until():
            self.now, _, action, arguments = heapq.heappop(self._agenda)
            action(*arguments)

    def finish(self):
        self.run()
        assert all(self.learnt.values()), "a propose never returned"
        return list(self.costs.values())

    def _after(self, delay, action, *arguments):
        heapq.heappush(self._agenda, (self.now + delay, next(self._order), action, arguments))

    def _propose(self, name):
        if proposal := next(self._programs[name], None):
            self._apply(name, *propose(self.processes[name], *proposal))

    def _deliver(self, sender, name, message):
        before = self.processes[name]
        after, effects = receive(before, sender, message)
        if before.proposing and (after.round != before.round or not after.proposing):
            known = before.proposing.sent.committed.configuration
            interrupted = not includes(known, message.knowledge.committed.configuration)
            self.costs[name].completed += not interrupted
        self._apply(name, after, effects)

    def _apply(self, name, process, effects):
        self.processes[name] = process
        for effect in effects:
            match effect:
                case Send(to, message):
                    self._send(name, to, message)
                case Broadcast(message):
                    for to in self.processes:
                        if to != name:
                            self._send(name, to, message)
                case Learn(state):
                    self.learnt[name].append(state)
                    self._after(0, self._propose, name)

    def _send(self, sender, to, message):
        cost = self.costs[sender if sender in self.costs else to]
        cost.messages += 1
        if isinstance(message, Request):
            cost.requests[message.round] += 1
        client, other = (to, sender) if to in self.costs else (sender, to)
        replica = None if other in self.costs else int(other[1:])
        news = isinstance(message, Committed)
        delay = self._schedule.delay(self.now, int(client[1:]), replica, news=news)
        self._after(delay, self._deliver, sender, to, message)


def proposals(schedule, c, *, stale=False):
    """`c` clients each propose an element. If `stale`, none has heard of an earlier, finished
    proposal, which two replicas hold."""
    run = Run(schedule, c)
    if stale:
        earlier = Run(schedule, 1)
        earlier.begin(0, [(frozenset(["earlier"]), None)])
        earlier.finish()
        run.processes |= {name: earlier.processes[name] for name in ("r0", "r1")}
    for client in range(c):
        run.begin(client, [(frozenset([client]), None)])
    return run.finish()


def reconfigurations(schedule, c):
    """`c` clients each add a replica."""
    run = Run(schedule, c, replicas=3 + c)
    for client in range(c):
        run.begin(client, [(frozenset(), FIRST.add(f"r{3 + client}"))])
    return run.finish()
