"""A cluster's `ClientState` and `ReplicaState`, as a world to search.

Left out: crashes, heartbeats (so repair and takeover), and timeouts. The retry timer, or the end
of a backoff, comes only when nothing else can happen, `ticks` times for each client at most. Unless
`gossip` is set, greetings and statuses that nobody asked for are lost; views then travel on
requests and answers. Every round asks all replicas, which covers asking any quorum of them.

Two reductions are made here:

3. A `Store` is synced at once. With no crashes, a slow disk only holds messages back, as the
   network may anyway.
4. A client forgets who has been heard from, which only heartbeats and error texts read; the marks
   that it has seen, which matter only if a disk goes back; who has its view, so that every request
   carries the view in full; and which
   requests are unanswered, which matters only from `Sizes.window` of them to one replica.
"""

from collections import deque
from functools import reduce
from typing import NamedTuple

from attrs import evolve

from rla.core.cluster import (
    ClientState,
    Elapsed,
    Received,
    Return,
    Send,
    Store,
    Submitted,
    Synced,
)
from rla.core.cluster.client.machine import start_client
from rla.core.cluster.client.rounds.choice import Choice
from rla.core.cluster.client.rounds.contact import Contact
from rla.core.cluster.client.rounds.discovery import Discovery
from rla.core.cluster.protocol.configuration import ClusterConfiguration
from rla.core.cluster.protocol.marks import NO_MARK, Witness
from rla.core.cluster.protocol.messages import (
    BatchResponse,
    Format1,
    Hello,
    Outbid,
    Outcome,
    Page,
    Status,
)
from rla.core.cluster.protocol.object_type import STOCK
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.cluster.replica.formats import Formats
from rla.core.cluster.replica.machine import start_replica
from rla.core.collections.cache import Cache
from rla.core.collections.persistent import PersistentMap
from rla.core.machine.timers import Timer
from rla.core.view import View
from tests.search.explorer import START, TICK, Step
from tests.search.history import History, Invoked, Returned, Violation
from tests.search.programs import Finished, address, replay

SIZES = Sizes(page_names=1, narrow_rounds=0)


class _Hashable(dict):
    def __hash__(self):
        return hash(frozenset(self.items()))


class Running(NamedTuple):
    """A client, and how far it has got with its program."""

    state: ClientState
    done: int = 0
    results: tuple = ()  # that the present act has been given
    submitted: int = 0
    ticks: int = 0


class ClusterWorld:
    """Replicas are single letters. The acts of `given` are over before the search begins, and
    those of `then` follow each of its endings."""

    def __init__(self, members, *programs, given=(), then=(), gossip=False, ticks=0):
        self._members, self._gossip, self._ticks = members, gossip, ticks
        replicas = sorted({*members, *(id for p in programs for act in p for id in act.newcomers)})
        self.names = [*replicas, *(f"client{n + 1}" for n in range(len(programs)))]
        self.names += ["earlier", "later"]
        self.clients = range(len(replicas), len(self.names))
        self._programs = dict(zip(self.clients, (*programs, given, then), strict=True))
        self._nodes = {address(id): node for node, id in enumerate(replicas)}
        calls = " ‖ ".join(", ".join(act.call.label for act in each) for each in programs)
        self.bounds = f"{members}: {calls}{'; with gossip' if gossip else ''}"

    def start(self):
        view = View(ClusterConfiguration.founding({id: address(id) for id in self._members}))
        values = []
        for id in self.names[: len(self._nodes)]:
            stored = [Store(1, view, ())] if id in self._members else []
            replica, _ = start_replica(id, stored, 0, STOCK, None, SIZES)
            replica, _ = replica.step(Synced(len(stored) + 1))
            values.append(evolve(replica, outbox=evolve(replica._outbox, awaited=frozenset())))
        for node in self.clients:
            state, _ = start_client((address(self._members[0]),), node << 56, None, SIZES)
            for at, replica in self._nodes.items():
                values[replica], effects = values[replica].step(Received(node, Hello(0, None)))
                for effect in effects:
                    state, _ = state.step(Received(at, effect.message))
            values.append(Running(_forgetful(state)))
        earlier, later = self.clients[-2:]
        history = self._run_alone(earlier, values, History())
        self._latecomer, values[earlier], values[later] = values[later], None, None
        return [(value, node in self.clients) for node, value in enumerate(values)], history

    def audit(self, values, history):
        """A client that knows only the first configuration checks what the others left behind."""
        later, replicas = self.clients[-1], values[: len(self._nodes)]
        # Every call has returned, so all that was proposed is committed. Unless the replicas hear
        # of that, removed ones would still answer, and hide what a transfer has lost.
        known = reduce(View.join, filter(None, (each._membership.view for each in replicas)))
        news = Received(later, Hello(0, View(known.target)))
        told = [self.step(node, each, news).value for node, each in enumerate(replicas)]
        self._run_alone(later, [*told, *values[len(told) : -1], self._latecomer], history)

    def _run_alone(self, client, values, history):
        """Runs one program, with messages in the order sent. Changes `values`."""
        agenda = deque([(client, START)] if self._programs[client] else [])
        while agenda:
            node, message = agenda.popleft()
            if values[node] is not None:
                values[node], sends, events = self.step(node, values[node], message)
                agenda += sends
                history = history.after(events)
            running = values[client]
            if not agenda and running and running.state._sleepers.alarms:
                values[client] = running._replace(
                    ticks=-1
                )  # alone, it may wait as often as it must
                agenda.append((client, TICK))
        if self._programs[client] and values[client] is not None:
            raise Violation(f"Stuck: the {self.names[client]} client cannot finish")
        return history

    def step(self, node, value, message):
        if node in self.clients:
            return self._step_client(node, value, message)
        replica, effects = value.step(message)
        for store in [effect for effect in effects if isinstance(effect, Store)]:
            replica, released = replica.step(Synced(store.version))
            effects += released
        agent, takeover = _forgetful(replica._agent), evolve(replica._takeover, mover=None)
        replica = evolve(
            replica, agent=agent, formats=Formats(), takeover=takeover, bidders=Cache(1)
        )
        return Step(replica, self._route(node, effects))

    def _step_client(self, node, running, message):
        state, done, results, submitted, ticks = running
        program, effects, events, own = self._programs[node], [], [], ()
        if message == START:
            events.append(Invoked(self._call(node, done)))
            fresh = ()
        elif message == TICK:
            if ticks == self._ticks:
                return Step(running)
            ticks += 1
            timer = Timer.ALARM if state._sleepers.alarms else Timer.RETRY
            state, fresh = state.step(Elapsed(timer, 0.0))
        else:
            state, fresh = state.step(message)
        resumed = message == START
        while True:
            effects += fresh
            for effect in fresh:
                if isinstance(effect, Return):
                    error = effect.error and (type(effect.error), effect.error.args)
                    value = effect.value
                    value = _Hashable(value) if isinstance(value, dict) else value
                    results, resumed = (*results, (value, error)), True
            if not resumed:
                break
            following, resumed = replay(program[done], results), False
            if isinstance(following, Finished):
                events.append(Returned(self._call(node, done), *following))
                done, results = done + 1, ()
                own = ((node, START),) if done < len(program) else ()
                break
            submitted += 1
            state, fresh = state.step(Submitted(((submitted, following),), 0.0))
        is_busy = state._rounds.open or state._batcher.running or state._routines.busy
        finished = done == len(program) and not is_busy
        value = None if finished else Running(_forgetful(state), done, results, submitted, ticks)
        return Step(value, (*self._route(node, effects), *own), tuple(events))

    def _route(self, node, effects):
        sends = []
        for effect in effects:
            if not isinstance(effect, Send):
                continue
            message = _unmarked(effect.message)
            if self._gossip or not _is_gossip(message):
                if isinstance(effect.to, str):
                    sends.append((self._nodes[effect.to], Received(node, message)))
                else:
                    sends.append((effect.to, Received(address(self.names[node]), message)))
        return tuple(sends)

    def _call(self, node, index):
        call = self._programs[node][index].call
        return evolve(call, label=f"{self.names[node]}.{index + 1} {call.label}")

    def oldest_round(self, running):
        rounds, polls = running.state._rounds, running.state._polls
        return min([*rounds.open, *polls.open], default=rounds.number + 1)

    def round_answered(self, message):
        is_answer = message not in (START, TICK) and type(message.message) in (
            BatchResponse,
            Page,
            Status,
        )
        return message.message.round if is_answer else None

    def may_matter_later(self, message):
        """A late reply that a client cannot use yet may connect with what it learns next."""
        if not (isinstance(message, Received) and isinstance(message.message, BatchResponse)):
            return False
        return any(a.outcome is Outcome.MERGED and a.pieces for a in message.message.answers)

    def describe(self, message):
        source, sent = message.source, message.message
        sender = self.names[source if isinstance(source, int) else self._nodes[source]]
        round = f", round {sent.round}" if hasattr(sent, "round") else ""
        return f"{type(sent).__name__} from {sender}{round}"


def _is_gossip(message):
    return isinstance(message, Outbid) or (
        isinstance(message, Hello | Status) and not message.round
    )


def _forgetful(state):
    rounds = evolve(state._rounds, outstanding=PersistentMap(), choice=Choice())
    peers = evolve(state._peers, witness=Witness(), informed=frozenset())
    tickets, contact = evolve(state._tickets, passed_over=PersistentMap()), Contact(holds=True)
    return evolve(
        state, rounds=rounds, peers=peers, discovery=Discovery(()), contact=contact, tickets=tickets
    )


def _unmarked(message):
    if isinstance(message, Format1):
        return _unmarked(message.message)
    return evolve(message, mark=NO_MARK) if hasattr(message, "mark") else message
