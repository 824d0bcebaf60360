"""The node's state machine: the paper's `Process`, and what the paper leaves to its caller.

The `Process` decides what is learnt. It assumes a kinder world than a transport can give it, and
the node makes up the difference:

    the paper assumes              so a node
    reliable channels              sends its requests again until they are answered
    reliable broadcast             passes commits on until they are acknowledged (peers.py)
    replicas that never restart    stores its knowledge, and withholds responses until `Synced`
    one proposal at a time         joins the calls that came meanwhile into its next proposal

A node has three parts that change state: its calls, its responses and its retry timer.

Calls
-----

    from       when                                       to
    (new)      `Submitted`                                waiting
    waiting    no proposal is running                     running, with all others that wait
    waiting    its state cannot be joined or encoded      returns an error
    running    the process learns a state                 learnt
    learnt     that state's configuration is established  returns the state
    any        its deadline has passed at a tick          returns Unavailable
    any        `Cancelled`                                forgotten

A call never joins a proposal that is already running, because it must learn all that was learnt
before it began. A configuration is *established* once a quorum of its own members has acknowledged
it. The caller may switch the old replicas off as soon as its call returns, so by then the news
must not depend on this node alone.

Responses
---------

Every message is one `Envelope`, with all that the sender knows at the end of the step. That can be
more than the round began with, which is safe: a process may merge another's knowledge at any time.

A step that changes the envelope gives it the next *version*, and asks to `Store` it. A response
promises that its contents will never be forgotten, so it is *withheld* until `Synced` has reported
its version. A request promises nothing, and leaves at once. A node with no disk stays at version 0,
and so withholds nothing.

The retry timer
---------------

It ticks while a call is open or a commit is unacknowledged. Each tick ends the overdue calls, and
some ticks, at growing intervals, repeat what has had no answer. An idle node sets no timer.

Invariants
----------

After every step:

- Knowledge has only grown, and `durable` <= `version`.
- No response has left with a version above `durable`, and every withheld one is above it.
- `running` and `learnt` are disjoint subsets of `calls`.
- The process is proposing exactly while some call is running, and a call waits only then.
- A replica that is known to have lost its disk counts toward no quorum.
- At most one timer is set, and `waited` is None exactly when none is.
"""

from collections.abc import Iterable, Mapping
from typing import Final, Generic, TypeAlias, assert_never

from rla.core import agreement
from rla.core.agreement import Broadcast, Committed, Learn, Process, Request, Response
from rla.core.codec.codec import show
from rla.core.codec.hints import ValueType
from rla.core.collections.persistent import PersistentMap
from rla.core.configuration import C, includes
from rla.core.errors import (
    InvalidValue,
    LawViolation,
    MembershipError,
    ProtocolError,
    RlaError,
    Unavailable,
)
from rla.core.frozen import evolve, frozen
from rla.core.knowledge import A, D, Knowledge, S, State
from rla.core.lattice import Lattice
from rla.core.machine import events
from rla.core.machine.backoff import is_due
from rla.core.machine.calls import Call, Caller, Waiter, in_seconds
from rla.core.machine.effects import Return, Send, SetTimer, Store
from rla.core.machine.message import Message
from rla.core.machine.names import check_name
from rla.core.machine.timers import RETRY
from rla.core.node.calls import Node, Propose
from rla.core.node.envelope import Envelope
from rla.core.node.packing import Packing, pack_knowledge, packing_for, unpack_knowledge
from rla.core.node.peers import Acknowledgements, Directory
from rla.core.node.stored import recover, store
from rla.core.proposer import Proposer, StateCodec
from rla.core.view import View

NO_ROUND: Final = (0, 0)  # of a request that only brings or asks for news; rounds count from 1
_FIRST_RETRY, _LAST_RETRY, _LAST_RELAY = 2, 4, 32  # in ticks

NodeEvent: TypeAlias = events.ClientEvent | events.Synced
"""All that a node can be told."""

NodeEffect: TypeAlias = Send | SetTimer | Store | Return
"""All that a node can ask for."""


@frozen
class NodeSetup(Generic[S, C]):
    """What is fixed for one run of a node."""

    name: str
    identity: str  # see Directory
    packing: Packing[State[S, C]]
    has_disk: bool


@frozen(kw_only=True)
class NodeParts(Generic[S, C]):
    """All that a `NodeState` holds."""

    setup: NodeSetup[S, C]
    process: Process[S, C]
    directory: Directory
    acknowledgements: Acknowledgements[S, C]

    envelope: Envelope | None = None  # the knowledge and the directory, as they are at `version`
    version: int = 0
    durable: int = 0  # everything up to this version is on disk
    withheld: tuple[tuple[int, Send], ...] = ()  # responses, each until that version is durable

    calls: PersistentMap[int, Waiter[Propose[S, C]]] = PersistentMap()  # yet to return, by number
    running: frozenset[int] = frozenset()  # the calls that the present proposal includes
    learnt: PersistentMap[int, State[S, C]] = PersistentMap()  # results that have to wait

    waited: int | None = None  # ticks since the last round began; None if the timer is not set


@frozen
class NodeState(Generic[S, C]):
    """A node, as an immutable value. Its contents are private."""

    _parts: NodeParts[S, C]

    @staticmethod
    def start(
        name: str,
        lattice: Lattice[A],
        configuration: D,
        *,
        addresses: Mapping[str, str],
        entropy: int,
        id: str | None = None,
        stored: Iterable[Store] = (),
        states: ValueType[A] | None = None,
        codec: StateCodec[A, D] | None = None,
        initial: A | None = None,
    ) -> tuple["NodeState[A, D]", tuple[NodeEffect, ...]]:
        """A node and its first effects. Give all nodes the same `configuration` and `initial`.

        `addresses` maps names to "host:port". `entropy` is 128 random bits, fresh at every start.
        `states` is the type of the states of a lattice of your own, and `codec` is for states or
        configurations that are not storable.

        `id` is random, and is kept with `stored`, the node's earlier `Store` effects: if they are
        lost, so is the id. Without an `id` the node asks for no `Store`. If it is a replica, it
        must then never start under the same name again.
        """
        check_name(name)
        known = initial_knowledge(lattice, configuration, initial)
        packing = packing_for(lattice, configuration, states, codec)
        stored = tuple(stored)
        if stored and id is None:
            raise InvalidValue("give the id= that was kept with what was stored")
        identity = f"{entropy >> 64:016x}" if id is None else id
        setup = NodeSetup(name, identity, packing, has_disk=id is not None)
        return start_node(setup, known, Directory.of(addresses), stored, entropy)

    def proposer(self, caller: Caller, *, timeout: float | None = 10.0) -> Proposer[S, C]:
        """What users call `propose` on. `caller` submits calls to this node, as its driver does.
        A proposal that gets no quorum within `timeout` seconds raises Unavailable."""
        return Node[S, C](caller.submit, in_seconds(timeout))

    def step(self, event: NodeEvent) -> tuple["NodeState[S, C]", tuple[NodeEffect, ...]]:
        """The next state, and what to do. Raises ProtocolError for a message that makes no sense:
        keep this state, and close the connection that it came on."""
        draft = NodeDraft(self._parts)
        try:
            draft.handle(event)
            return draft.finish()
        except Exception as error:  # the user's joins and codec may raise anything
            if isinstance(error, ProtocolError) or not isinstance(event, events.Received):
                raise
            raise ProtocolError(f"a message cannot be merged: {error!r}") from error


def initial_knowledge(lattice: Lattice[S], configuration: C, initial: S | None) -> Knowledge[S, C]:
    """The paper's (O_0, C_0), once it is checked."""
    if isinstance(lattice, type) or not (hasattr(lattice, "bottom") and hasattr(lattice, "join")):
        raise InvalidValue(f"expected a lattice, with a bottom and a join, got {show(lattice)}")
    parts = (getattr(configuration, part, None) for part in ("is_quorum", "join", "__hash__"))
    if isinstance(configuration, type) or not (all(parts) and hasattr(configuration, "members")):
        raise InvalidValue(
            f'expected a hashable configuration such as Majorities.of("a", "b", "c"), '
            f"got {show(configuration)}"
        )
    if not configuration.members:
        raise MembershipError("a configuration with no members has no quorum")
    try:
        state = lattice.bottom if initial is None else lattice.join(lattice.bottom, initial)
    except Exception as error:
        raise InvalidValue(f"{show(initial)} is no state of the lattice: {error!r}") from error
    _require_idempotent(state, lattice.join(state, state))
    _require_idempotent(configuration, configuration.join(configuration))
    return Knowledge(lattice, State(state, configuration), state, frozenset())


def _require_idempotent(value: object, joined_with_itself: object) -> None:
    """Otherwise no round would ever agree, which looks like a network that is down."""
    if joined_with_itself != value:
        lacks_eq = type(value).__eq__ is object.__eq__
        advice = f": define __eq__ for {type(value).__name__}" if lacks_eq else ""
        raise LawViolation(f"{show(value)} joined with itself is not equal to itself{advice}")


def start_node(
    setup: NodeSetup[S, C],
    known: Knowledge[S, C],
    directory: Directory,
    stored: Iterable[Store],
    entropy: int,
) -> tuple[NodeState[S, C], tuple[NodeEffect, ...]]:
    """`entropy` is fresh at every start, so that no response to an earlier run can count."""
    check_name(setup.name)
    first = Acknowledgements(known.committed, known.committed.configuration)
    version, known, directory = recover(stored, setup.name, setup.packing, known, directory)
    _require_addresses(known.committed.configuration.members, directory)
    node = NodeParts(
        setup=setup,
        process=Process(known, (entropy % (1 << 63), 0)),
        directory=directory,
        acknowledgements=first.following(known.committed),
        version=version,
        durable=version,
    )
    try:
        return NodeDraft(node).finish()
    except Exception as error:
        raise InvalidValue(f"cannot encode the first state: {error!r}") from error


def _view(known: Knowledge[S, C]) -> View[C]:
    return View(known.committed.configuration, known.pending)


def _require_addresses(replicas: Iterable[str], directory: Directory) -> None:
    if unknown := sorted(name for name in replicas if directory.address(name) is None):
        raise InvalidValue(f"no address is known for {', '.join(unknown)}: add it to addresses=")


class NodeDraft(Generic[S, C]):
    """The next `NodeState`, while one step builds it. It never outlives that step."""

    def __init__(self, node: NodeParts[S, C]) -> None:
        self.before, self.setup, self.process = node, node.setup, node.process
        self.directory, self.acknowledgements = node.directory, node.acknowledgements
        self.calls, self.running, self.learnt = node.calls, node.running, node.learnt
        self.durable, self.waited = node.durable, node.waited
        self.requests: dict[str, tuple[int, int]] = {}  # the round to ask each name about
        self.responses: list[tuple[str | int, tuple[int, int]]] = []
        self.out: list[NodeEffect] = []

    def handle(self, event: NodeEvent) -> None:
        match event:
            case events.Received(source, message):
                self.receive(source, message)
            case events.Submitted(calls, now):
                for number, call in calls:
                    self.submit(number, call, now)
            case events.Cancelled(calls):
                for number, _ in calls:
                    self.drop(number)
            case events.Receiving():
                pass
            case events.Synced(version):
                self.durable = max(self.durable, version)
            case events.Elapsed(_, now):
                self.tick(now)
            case events.Disconnected(source, reason):
                if isinstance(source, str):
                    self.directory = self.directory.note(source, reason)
            case _:
                assert_never(event)

    # Messages

    def receive(self, source: str | int, message: Message) -> None:
        name, packing = self.setup.name, self.setup.packing
        if not isinstance(message, Envelope):
            raise ProtocolError(f"this is the node {name!r} of a group, not a cluster's replica")
        if message.description != packing.description:
            raise ProtocolError(
                f"the node {name!r} has another lattice or configuration class than "
                f"{message.sender!r}: {packing.description}, not {message.description}"
            )
        heard = unpack_knowledge(packing, self.process.knowledge.lattice, message.states)
        sender = message.sender
        self.directory = self.directory.merge(message.addresses, message.identities)
        self.discount_forgetful()
        if not message.is_response:
            self.responses.append((source, message.round))
            self.follow(agreement.receive(self.process, sender, Request(message.round, heard)))
        elif self.directory.has_forgotten(sender):
            self.follow(agreement.receive(self.process, sender, Committed(heard)))
        else:
            self.follow(agreement.receive(self.process, sender, Response(message.round, heard)))
            self.acknowledgements = self.acknowledgements.count(sender, heard)
        if isinstance(source, str):
            expected = source == self.directory.address(sender)
            trouble = "no answer" if expected else f"the node {sender!r} answers there"
            self.directory = self.directory.note(source, trouble)

    def discount_forgetful(self) -> None:
        """A replica may have been counted before another's response showed that it forgot."""
        if proposing := self.process.proposing:
            sound = frozenset(n for n in proposing.responded if not self.directory.has_forgotten(n))
            self.process = evolve(self.process, proposing=evolve(proposing, responded=sound))

    def follow(self, step: agreement.Step[S, C]) -> None:
        """Carry out a step of the paper's process."""
        old, (self.process, effects) = self.process, step
        self.acknowledgements = self.acknowledgements.following(self.process.knowledge.committed)
        for effect in effects:
            match effect:
                case agreement.Send(to, Request(round)):
                    self.requests[to] = round
                case agreement.Send():
                    pass  # the response, which `receive` has noted with its connection
                case Broadcast():
                    self.tell(_view(old.knowledge).replicas)
                case Learn(state):
                    self.learnt = self.learnt.update(dict.fromkeys(self.running, state))
                    self.running = frozenset()
                case _:
                    assert_never(effect)
        if self.waited and self.process.round != old.round:
            self.waited = 0

    def tell(self, names: Iterable[str]) -> None:
        for name in names:
            self.requests.setdefault(name, NO_ROUND)

    def unacknowledged(self) -> set[str]:
        missing = self.acknowledgements.missing(self.directory.addresses)
        return {name for name in missing if not self.directory.has_forgotten(name)}

    def tick(self, now: float) -> None:
        for number, waiter in sorted(self.calls.items()):
            if waiter.deadline <= now:
                self.end(Return(number, error=self.timed_out(waiter.call)))
        self.waited = (self.waited or 0) + 1
        if is_due(self.waited, _FIRST_RETRY, _LAST_RETRY if self.calls else _LAST_RELAY):
            self.retransmit()
        if self.calls or self.unacknowledged():
            self.out.append(RETRY)
        else:
            self.waited = None

    def retransmit(self) -> None:
        self.follow((self.process, agreement.retransmit(self.process)))
        self.tell(self.unacknowledged())
        if self.calls and self.waited != _FIRST_RETRY:
            self.ask_everyone()

    def ask_everyone(self) -> None:
        """The silent replicas may have been replaced, and nobody need know where we are."""
        self.tell(self.directory.addresses)
        self.tell(_view(self.process.knowledge).replicas)

    # Calls

    def submit(self, number: int, call: Call[object], now: float) -> None:
        if isinstance(call, Propose):
            self.calls = self.calls.set(number, Waiter(number, call, now, now + call.seconds))
        else:
            refusal = InvalidValue("a node only proposes: give this handle a cluster's client")
            self.out.append(Return(number, error=refusal))

    def launch(self) -> None:
        """Propose the join of the waiting calls. None may share a proposal that began before it."""
        batch: tuple[S, C | None] = self.process.knowledge.lattice.bottom, None
        step = None
        for number in sorted(set(self.calls) - set(self.learnt)):
            call = self.calls[number].call
            try:
                batch, step = self.extend(*batch, call)
            except RlaError as error:
                self.end(Return(number, error=error))
            except Exception as error:  # the user's joins and codec may raise anything
                refusal = InvalidValue(f"cannot propose {show(call.state)}: {error!r}")
                refusal.__cause__ = error
                self.end(Return(number, error=refusal))
            else:
                self.running |= {number}
        if step:
            self.follow(step)

    def extend(
        self, state: S, configuration: C | None, call: Propose[S, C]
    ) -> tuple[tuple[S, C | None], agreement.Step[S, C]]:
        """A batch with one more call, and the step that proposes it. Raises if that is unfit."""
        known, change = self.process.knowledge, call.configuration
        if change is not None:
            if not isinstance(change, expected := type(known.committed.configuration)):
                raise InvalidValue(f"expected a {expected.__name__}, got {show(change)}")
            configuration = change if configuration is None else configuration.join(change)
        state = known.lattice.join(state, call.state)
        _require_idempotent(state, known.lattice.join(state, state))
        step = agreement.propose(self.process, state, configuration)
        if change is not None:
            _require_addresses(_view(step[0].knowledge).replicas, self.directory)
        pack_knowledge(self.setup.packing, step[0].knowledge)
        return (state, configuration), step

    def end(self, result: Return) -> None:
        self.out.append(result)
        self.drop(result.number)

    def drop(self, number: int) -> None:
        if number in self.calls:
            self.calls = self.calls.delete(number)
        if number in self.learnt:
            self.learnt = self.learnt.delete(number)
        if self.running == {number}:  # to give a proposal up is what a crashed client does
            self.process = evolve(self.process, proposing=None)
        self.running -= {number}

    def is_established(self, configuration: C) -> bool:
        """Until then a result has to wait: its caller may switch the old replicas off, and if
        this node then crashed, nobody could learn that they are no longer needed."""
        return includes(self.acknowledgements.established, configuration)

    def timed_out(self, call: Propose[S, C]) -> Unavailable:
        silent = [send.to for send in agreement.retransmit(self.process)]
        members = self.process.knowledge.committed.configuration.members
        silent = silent or sorted(members - self.acknowledgements.of_configuration)
        return Unavailable(
            f"propose timed out after {call.seconds:g} s: no quorum answered; silent: "
            f"{', '.join(map(self.directory.explain, silent)) or 'none just now'}. "
            "The proposal may still take effect."
        )

    # The end of a step

    def finish(self) -> tuple[NodeState[S, C], tuple[NodeEffect, ...]]:
        for number, state in sorted(self.learnt.items()):
            if self.is_established(state.configuration):
                self.end(Return(number, state))
        if not self.running:
            self.launch()
        if self.waited is None and (self.calls or self.unacknowledged()):
            self.waited = 0
            self.out.append(RETRY)
        envelope, version = self.seal(), self.before.version
        if envelope is not self.before.envelope and self.setup.has_disk:
            version += 1
            self.out.append(store(version, envelope))
        withheld = self.send(envelope, version)
        node = NodeParts(
            setup=self.setup,
            process=self.process,
            directory=self.directory,
            acknowledgements=self.acknowledgements,
            envelope=envelope,
            version=version,
            durable=self.durable,
            withheld=withheld,
            calls=self.calls,
            running=self.running,
            learnt=self.learnt,
            waited=self.waited,
        )
        return NodeState(node), tuple(self.out)

    def seal(self) -> Envelope:
        """What messages now carry: the very envelope of the last step, if nothing has changed."""
        setup, known, old = self.setup, self.process.knowledge, self.before.envelope
        replicas = _view(known).replicas
        if setup.name in replicas:
            self.directory = self.directory.merge((), [(setup.name, setup.identity)])
        addresses = self.directory.addresses_of(replicas)
        identities = tuple(sorted(self.directory.identities))
        same = known == self.before.process.knowledge
        if old and same and (addresses, identities) == (old.addresses, old.identities):
            return old
        return Envelope(
            round=NO_ROUND,
            is_response=False,
            sender=setup.name,
            description=setup.packing.description,
            states=pack_knowledge(setup.packing, known),
            addresses=addresses,
            identities=identities,
        )

    def send(self, envelope: Envelope, version: int) -> tuple[tuple[int, Send], ...]:
        """Returns the responses that must wait: a response promises that nothing in it is lost."""
        for name, round in sorted(self.requests.items()):
            if address := self.directory.address(name):
                self.out.append(Send(address, evolve(envelope, round=round)))
        withheld = list(self.before.withheld)
        for source, round in self.responses:
            response = evolve(envelope, round=round, is_response=True)
            withheld.append((version, Send(source, response)))
        self.out += [send for shown, send in withheld if self.is_durable(shown)]
        return tuple(pair for pair in withheld if not self.is_durable(pair[0]))

    def is_durable(self, version: int) -> bool:
        return version <= self.durable
