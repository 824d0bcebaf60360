"""The node's state machine: the paper's `Process`, and what that leaves to its caller.

    the paper assumes                 a node
    reliable channels                 sends its requests again until they are answered
    reliable broadcast                passes commits on until they are acknowledged (peers.py)
    replicas that never restart       stores its knowledge, and holds responses until `Synced`
    one proposal at a time            joins the calls that came meanwhile into its next proposal

Every message carries all that its sender knows by then. That can be more than the round began
with, which is safe: a process may merge another's knowledge at any time.
"""

from collections.abc import Iterable
from typing import Final, Generic, TypeAlias, assert_never

from attrs import frozen

from rla.core import agreement
from rla.core.agreement import Broadcast, Committed, Learn, Process, Request, Response
from rla.core.codec.codec import show
from rla.core.collections.copying import evolve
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
from rla.core.knowledge import Knowledge, S, State
from rla.core.lattice import Lattice
from rla.core.machine import events
from rla.core.machine.backoff import is_due
from rla.core.machine.calls import Waiter
from rla.core.machine.effects import Return, Send, SetTimer, Store
from rla.core.machine.message import Message
from rla.core.machine.names import check_name
from rla.core.machine.timers import RETRY
from rla.core.node.calls import Propose
from rla.core.node.envelope import Envelope
from rla.core.node.packing import Packing, pack_knowledge, unpack_knowledge
from rla.core.node.peers import Acknowledgements, Directory
from rla.core.node.stored import recover, store
from rla.core.view import View

NO_ROUND: Final = (0, 0)  # of a request that only brings or asks for news; rounds count from 1
_FIRST_RETRY, _LAST_RETRY, _LAST_RELAY = 2, 4, 32  # in ticks

NodeEvent: TypeAlias = events.ClientEvent | events.Synced
NodeEffects: TypeAlias = tuple[Send | SetTimer | Store | Return, ...]


@frozen
class NodeSetup(Generic[S, C]):
    """What is fixed for one run of a node."""

    name: str
    identity: str  # see Directory
    packing: Packing[State[S, C]]
    has_disk: bool


@frozen
class NodeState(Generic[S, C]):
    """A node, as an immutable value. Its process is proposing exactly while `running` has calls."""

    setup: NodeSetup[S, C]
    process: Process[S, C]
    directory: Directory
    acknowledgements: Acknowledgements[S, C]
    envelope: Envelope | None = None  # the knowledge and the directory, as they are at `version`
    version: int = 0
    durable: int = 0  # everything up to this version is on disk
    held: tuple[tuple[int, Send], ...] = ()  # responses, each until that version is durable
    # all that have yet to return, by number
    calls: PersistentMap[int, Waiter[Propose[S, C]]] = PersistentMap()
    running: frozenset[int] = frozenset()  # the calls that the present proposal includes
    # results, until their configuration is established
    learnt: PersistentMap[int, State[S, C]] = PersistentMap()
    waited: int | None = None  # ticks since the last round began; None if the timer is not set

    def step(self, event: NodeEvent) -> tuple["NodeState[S, C]", NodeEffects]:
        """The next state, and what to do. Raises ProtocolError for a message that makes no sense:
        keep this state, and close the connection that it came on."""
        turn = NodeTurn(self)
        try:
            turn.handle(event)
            return turn.finish()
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
) -> tuple[NodeState[S, C], NodeEffects]:
    """`entropy` is fresh at every start, so that no response to an earlier run can count."""
    check_name(setup.name)
    first = Acknowledgements(known.committed, known.committed.configuration)
    version, known, directory = recover(stored, setup.name, setup.packing, known, directory)
    _require_addresses(known.committed.configuration.members, directory)
    process = Process(known, (entropy % (1 << 63), 0))
    node = NodeState(setup, process, directory, first.following(known.committed))
    try:
        return NodeTurn(evolve(node, version=version, durable=version)).finish()
    except Exception as error:
        raise InvalidValue(f"cannot encode the first state: {error!r}") from error


def _view(known: Knowledge[S, C]) -> View[C]:
    return View(known.committed.configuration, known.pending)


def _require_addresses(replicas: Iterable[str], directory: Directory) -> None:
    if unknown := sorted(name for name in replicas if directory.address(name) is None):
        raise InvalidValue(f"no address is known for {', '.join(unknown)}: add it to addresses=")


class NodeTurn(Generic[S, C]):
    """The next `NodeState`, while one step builds it. It never outlives that step."""

    def __init__(self, node: NodeState[S, C]) -> None:
        self.before, self.setup, self.process = node, node.setup, node.process
        self.directory, self.acknowledgements = node.directory, node.acknowledgements
        self.calls, self.running, self.learnt = node.calls, node.running, node.learnt
        self.durable, self.waited = node.durable, node.waited
        self.requests: dict[str, tuple[int, int]] = {}  # the round to ask each name about
        self.responses: list[tuple[str | int, tuple[int, int]]] = []
        self.out: list[Send | SetTimer | Store | Return] = []

    def handle(self, event: NodeEvent) -> None:
        match event:
            case events.Received(source, message):
                self.receive(source, message)
            case events.Submitted(calls, now):
                for number, call in calls:
                    assert isinstance(call, Propose)
                    self.calls = self.calls.set(
                        number, Waiter(number, call, now, now + call.seconds)
                    )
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
        """Until then a result is held back: its caller may switch the old replicas off, and if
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

    def finish(self) -> tuple[NodeState[S, C], NodeEffects]:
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
        held = self.send(envelope, version)
        node = NodeState(
            self.setup,
            self.process,
            self.directory,
            self.acknowledgements,
            envelope,
            version,
            self.durable,
            held,
            self.calls,
            self.running,
            self.learnt,
            self.waited,
        )
        return node, tuple(self.out)

    def seal(self) -> Envelope:
        """What messages now carry: the very envelope of the last step, if nothing has changed."""
        setup, known, old = self.setup, self.process.knowledge, self.before.envelope
        replicas = _view(known).replicas
        if setup.name in replicas:
            identities = self.directory.identities | {(setup.name, setup.identity)}
            self.directory = evolve(self.directory, identities=identities)
        shared = self.directory.addresses_of(replicas), tuple(sorted(self.directory.identities))
        same = known == self.before.process.knowledge
        if old and same and shared == (old.addresses, old.identities):
            return old
        states = pack_knowledge(setup.packing, known)
        return Envelope(NO_ROUND, False, setup.name, setup.packing.description, states, *shared)

    def send(self, envelope: Envelope, version: int) -> tuple[tuple[int, Send], ...]:
        """Returns the responses that must wait: a response promises that nothing in it is lost."""
        for name, round in sorted(self.requests.items()):
            if address := self.directory.address(name):
                self.out.append(Send(address, evolve(envelope, round=round)))
        held = list(self.before.held)
        for source, round in self.responses:
            held.append((version, Send(source, evolve(envelope, round=round, is_response=True))))
        self.out += [send for shown, send in held if self.is_durable(shown)]
        return tuple(pair for pair in held if not self.is_durable(pair[0]))

    def is_durable(self, version: int) -> bool:
        return version <= self.durable
