"""Reconfigurable lattice agreement on one lattice: the paper's Figure 2, line by line.

    here                          in the paper
    Process.knowledge             (v, obj, T), see knowledge.py
    Process.round                 seq
    Proposing.sent                oldCommit and oldCandidates
    Proposing.lower_bound         learnLB
    View.queried                  V, see view.py
    propose                       lines 1-2
    _start_round                  lines 3-8
    _wait                         line 9
    judge_round                   lines 10-15, which a cluster's proposals call too
    receive                       lines 16-17
    Knowledge.join                lines 18-20, updateState

Each function takes a process and returns its next state with the effects to carry out. Clients
and replicas are the same `Process`; a replica is one that some configuration names.
"""

from collections.abc import Callable
from typing import Generic, TypeAlias, TypeVar, assert_never

from attrs import evolve

from rla.core.configuration import C
from rla.core.errors import MembershipError, RlaError
from rla.core.frozen import frozen
from rla.core.knowledge import A, D, Knowledge, State
from rla.core.lattice import Lattice

S = TypeVar("S")
L = TypeVar("L")


@frozen
class Request(Generic[S, C]):
    """Asks a replica to merge `knowledge` and to answer with its own."""

    round: tuple[int, int]
    knowledge: Knowledge[S, C]


@frozen
class Response(Generic[S, C]):
    """A replica's answer to the request of `round`."""

    round: tuple[int, int]
    knowledge: Knowledge[S, C]


@frozen
class Committed(Generic[S, C]):
    """News of a learnt state."""

    knowledge: Knowledge[S, C]


Message: TypeAlias = Request[S, C] | Response[S, C] | Committed[S, C]
"""What one process sends another, to be passed to `receive`."""


@frozen
class Send(Generic[S, C]):
    """Deliver `message` to the process `to`. It may be lost, repeated or late."""

    to: str
    message: Message[S, C]


@frozen
class Broadcast(Generic[S, C]):
    """Deliver `message` to every process, eventually. Only liveness depends on it."""

    message: Message[S, C]


@frozen
class Learn(Generic[S, C]):
    """The process's `propose` returns `state`."""

    state: State[S, C]


Effect: TypeAlias = Send[S, C] | Broadcast[S, C] | Learn[S, C]
"""What a step asks its driver to do. The union is closed, so a `match` can be exhaustive."""


@frozen
class Proposing(Generic[S, C]):
    """An open round. `sent` ⊑* the process's knowledge, and `lower_bound` is set at most once."""

    sent: Knowledge[S, C]
    lower_bound: State[S, C] | None
    responded: frozenset[str] = frozenset()


@frozen
class Process(Generic[S, C]):
    """A client or a replica, as an immutable, hashable value."""

    knowledge: Knowledge[S, C]
    round: tuple[int, int]
    proposing: Proposing[S, C] | None = None

    @staticmethod
    def start(lattice: Lattice[A], configuration: D, *, incarnation: int = 0) -> "Process[A, D]":
        """A new process. A client that restarts under its old name needs a new `incarnation`,
        or a response from before the restart could count toward a round after it."""
        return Process(Knowledge.initial(lattice, configuration), (incarnation, 0))


Step: TypeAlias = tuple[Process[S, C], tuple[Effect[S, C], ...]]


def propose(process: Process[S, C], state: S, configuration: C | None = None) -> Step[S, C]:
    """Propose an object state, and perhaps a configuration. A later step has the `Learn` effect."""
    if process.proposing:
        raise RlaError("this process is already proposing: wait for its Learn effect")
    known = process.knowledge
    proposed = frozenset(() if configuration is None else (configuration,))
    known = known.join(evolve(known, candidate=state, pending=proposed))  # line 1
    if proposed and not all(queried.members for queried in known._view.queried):
        # Others would hear of it, and wait for ever too: a proposal cannot be taken back.
        raise MembershipError("a configuration with no members has no quorum: nothing was sent")
    return _start_round(evolve(process, knowledge=known), lower_bound=None)  # line 2


def receive(process: Process[S, C], sender: str, message: Message[S, C]) -> Step[S, C]:
    """Handle a message. A replica that can restart must save its new state before it responds."""
    process = evolve(process, knowledge=process.knowledge.join(message.knowledge))  # line 16
    match message:
        case Request():
            response = Send(sender, Response(message.round, process.knowledge))  # line 17
            process, effects = _wait(process)
            return process, (response, *effects)
        case Response():
            if (proposing := process.proposing) and message.round == process.round:
                proposing = evolve(proposing, responded=proposing.responded | {sender})
                process = evolve(process, proposing=proposing)
            return _wait(process)
        case Committed():
            return _wait(process)
        case _:
            assert_never(message)


def retransmit(process: Process[S, C]) -> tuple[Send[S, C], ...]:
    """The requests still unanswered. Where messages can be lost, send them again now and then."""
    if not (proposing := process.proposing):
        return ()
    request = Request(process.round, proposing.sent)
    replicas = proposing.sent._view.replicas  # line 7
    return tuple(Send(id, request) for id in replicas if id not in proposing.responded)


def _start_round(process: Process[S, C], lower_bound: State[S, C] | None) -> Step[S, C]:
    incarnation, number = process.round
    proposing = Proposing(process.knowledge, lower_bound)  # lines 5-6
    process = Process(process.knowledge, (incarnation, number + 1), proposing)  # line 4
    return process, retransmit(process)  # line 8


def _wait(process: Process[S, C]) -> Step[S, C]:
    if proposing := process.proposing:
        old, now = proposing.sent._view, process.knowledge._view
        if old.committed != now.committed or old.has_quorums(proposing.responded):  # line 9
            return _end_round(process, proposing)
    return process, ()


def _end_round(process: Process[S, C], proposing: Proposing[S, C]) -> Step[S, C]:
    known, sent = process.knowledge, proposing.sent
    verdict = judge_round(
        known.decide(),
        proposing.lower_bound,
        stable=sent._view == known._view,
        agreed=sent.candidate == known.candidate,
        committed_above=lambda bound: known.committed if known.has_committed(bound) else None,
    )
    match verdict:
        case Decided(state):
            commit = Knowledge(known.lattice, state, known.candidate, frozenset())
            done = Process(known.join(commit), process.round)
            return done, (Broadcast(Committed(commit)), Learn(state))
        case Adopted(state):
            return Process(known, process.round), (Learn(state),)
        case Undecided(lower_bound):
            return _start_round(process, lower_bound)  # line 3
        case _:
            assert_never(verdict)


@frozen
class Decided(Generic[L]):
    """Commit `state`, and return it."""

    state: L


@frozen
class Adopted(Generic[L]):
    """Return `state`, which needs no commit from this process."""

    state: L


@frozen
class Undecided(Generic[L]):
    """Run another round."""

    lower_bound: L | None


def judge_round(
    candidate: L,
    lower_bound: L | None,
    *,
    stable: bool,
    agreed: bool,
    committed_above: Callable[[L], L | None],
) -> Decided[L] | Adopted[L] | Undecided[L]:
    """What follows a round. It was `stable` if the view did not change during it, and `agreed` if
    it found no greater object state. `committed_above` looks for a committed state ⊒ its argument.
    """
    if stable:  # line 10
        lower_bound = candidate if lower_bound is None else lower_bound  # line 11
        if agreed:  # line 12
            return Decided(candidate)  # lines 13-14
    if lower_bound is not None and (committed := committed_above(lower_bound)) is not None:
        return Adopted(committed)  # line 15
    return Undecided(lower_bound)
