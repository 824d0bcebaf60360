"""The routine that changes one compare-and-set register for all the tasks of one client.

    look      a round that changes nothing: enough for a read, if it finds the value settled
    prepare   a round that joins a new ballot as the promise, and finds no greater one
    accept    a round that joins a value under that ballot, and finds no greater promise

The transactions that wait go as one batch, applied in turn. An accept that fails may yet be adopted
by a rival, so it stays *in doubt* until a later value is settled, whose ids then tell.

Proposers that meet each other take turns: see contention.py.
"""

import math
from functools import partial
from typing import Final, NamedTuple, TypeAlias, cast

from rla.core.cluster.consensus.contention import Contention
from rla.core.cluster.consensus.key_rules import KeyRules
from rla.core.cluster.consensus.transactions import (
    Applied,
    Deferred,
    OutcomeUnknown,
    Rewrite,
    Role,
    Transaction,
    unchanged,
)
from rla.core.cluster.protocol import epochs
from rla.core.cluster.protocol.calls import (
    AwaitTurn,
    ConditionalUpdate,
    Constant,
    Freshness,
    GetContact,
    LeaveQueue,
    QueryOnce,
    Reading,
    Superseded,
    Turn,
    UpdateOnce,
)
from rla.core.cluster.protocol.epochs import Origin
from rla.core.cluster.protocol.keys import shown
from rla.core.cluster.protocol.messages import Outbid
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.cluster.protocol.queues import FRONT, UNPLACED, Ticket, Wanted
from rla.core.cluster.protocol.routines import Delegate, Host, Sleep, post
from rla.core.errors import RlaError, Unavailable
from rla.core.frozen import evolve, frozen
from rla.core.lattices import ballots
from rla.core.lattices.ballots import Accepted, Ballots
from rla.core.machine.backoff import random_wait
from rla.core.machine.effects import Return

_PAUSES_BEFORE_LOOKS: Final = (0.0, 0.0, 0.005, 0.025)  # after these, a read waits for its turn
_TICKET_SECONDS: Final = 2.0  # for which a dead proposer can hold the others up
_TURN_SECONDS: Final = 5.0  # likewise, one that reaches no quorum


def transact(
    name: str,
    object_type: ObjectType,
    rewrite: Rewrite | None = None,
    *,
    cautious: bool = False,
    freshness: Freshness | None = None,
    role: Role = Role.PLAIN,
    handover: int = 0,
) -> Delegate[Applied]:
    """Without `rewrite`, a read."""
    request = Transaction(rewrite or unchanged, cautious or rewrite is None, role, handover)
    start = partial(Consensus, name, object_type)
    return Delegate(name, (name, object_type.text), start, request, bool(rewrite), freshness)


_Batch: TypeAlias = tuple[tuple[int, Transaction], ...]
_Results: TypeAlias = tuple[tuple[int, bytes | None, bytes | None, Exception | None], ...]


class Prepared(NamedTuple):
    ballot: int
    base: Accepted  # the greatest that quorums had when they promised it
    origin: Origin
    rules: KeyRules | None
    since: float | None = None  # when an accept prepared it, and so settled `base`
    runs: int = 0  # as the host knew them then
    until: float = math.inf  # after which `base` may have stood for its ttl

    def is_usable(self, host: Host) -> bool:
        """For a later batch. A ballot is used only in its own epoch, so that erasure cannot take
        its promise. And had the name been deleted, a replica that restarted since could rule no
        change out."""
        is_recent = ballots.epoch_of(self.ballot) >= host.epoch and host.now < self.until
        return is_recent and self.runs == host.runs


class Attempt(NamedTuple):
    ballot: int
    results: _Results
    origin: Origin
    sent_at: float


@frozen
class Connecting:
    pass


@frozen
class Looking:
    pass


@frozen
class Queueing:
    pass


class Timing(NamedTuple):
    """Reading the clock after a defeat, since the pause depends on how long rounds take."""

    found: Accepted


class Bidding(NamedTuple):
    ballot: int


class Accepting(NamedTuple):
    sent: Accepted
    attempt: Attempt


@frozen
class Consensus:
    """At most one call of its own is open. `batch` only shrinks until it is answered."""

    name: str
    type: ObjectType
    waiting: _Batch = ()
    batch: _Batch = ()
    open: Connecting | Queueing | Looking | Bidding | Accepting | Timing | Sleep | None = None
    prepared: Prepared | None = None
    doubts: tuple[Attempt, ...] = ()
    greatest: int = 0  # of the promises seen
    acknowledged: int = 0  # the id of the latest change whose client knows that it took effect
    queues: int = 0  # in which others were waiting at the last round, as bits of `Wanted`
    looks: int = 0  # that found the value unsettled
    contention: Contention = Contention()
    must_change: bool = False  # a look has shown that the batch needs a ballot
    must_look: bool = False  # before it bids again, after a pause
    has_connected: bool = False
    pause: float = 0.0

    @property
    def idle_bytes(self) -> int | None:
        if self.open is not None:
            return None
        return 1 + len(self.prepared.base.value or b"") if self.prepared else min(self.greatest, 1)

    def asked(self, number: int, request: object, host: Host, /) -> "Consensus":
        if isinstance(request, Outbid):
            return self._hinted(Ballots.of((request.promise or None, None)).promise)
        transaction = cast(Transaction, request)
        added = evolve(self, waiting=(*self.waiting, (number, transaction)))
        return added._handed(transaction.handover) if transaction.handover else added

    def _hinted(self, promise: int) -> "Consensus":
        prepared = self.prepared
        is_void = prepared is not None and prepared.since is not None and prepared.ballot < promise
        return evolve(
            self, prepared=None if is_void else prepared, greatest=max(self.greatest, promise)
        )

    def _handed(self, change: int) -> "Consensus":
        """The last client's change also tells which ballot to beat."""
        return evolve(self, acknowledged=change, greatest=max(self.greatest, change + 1))

    def cancelled(self, number: int, /) -> "Consensus":
        waiting, batch = (
            tuple([each for each in some if each[0] != number])
            for some in (self.waiting, self.batch)
        )
        return evolve(self, waiting=waiting, batch=batch)

    def proceed(self, host: Host, /) -> "Consensus":
        """A doubt is resolved even if nobody waits, so that later transactions come after it."""
        if self.open is not None:
            return self
        state = self._deferring(host)
        if state.batch or state._is_obliged():
            return state._next_step(host)
        if ticket := state.contention.ticket:
            post(host, LeaveQueue(ticket, state.acknowledged))
        # With others waiting, the ballot that the last change prepared is about to be outbid.
        prepared = state.prepared
        is_kept = prepared and prepared.is_usable(host) and not state.queues & Wanted.BALLOT
        fresh = evolve(
            state,
            waiting=(),
            batch=state.waiting,
            prepared=prepared if is_kept else None,
            looks=0,
            contention=Contention(host.now),
            must_change=False,
            must_look=False,
            has_connected=False,
            pause=0.0,
        )
        return fresh.proceed(host) if fresh.batch else fresh

    def _is_obliged(self) -> bool:
        """A ballot that was prepared and never used would hold up every read."""
        return bool(self.doubts) or (self.prepared is not None and self.prepared.since is None)

    def _next_step(self, host: Host) -> "Consensus":
        prepared, is_obliged = self.prepared, self._is_obliged()
        if self.pause > 0:
            host.call(sleep := Sleep(self.pause))
            return evolve(self, open=sleep, pause=0.0)
        may_look = not (is_obliged or self.must_change) and all(t.cautious for _, t in self.batch)
        may_look = may_look and self.looks < len(_PAUSES_BEFORE_LOOKS)
        if not (may_look or self.must_look) and self._must_queue():
            return self._queue(host)
        if prepared:
            sent, attempt = self._attempt(prepared, host.now)
            if sent.changes != prepared.base.changes or not may_look:
                return self._accept(prepared, sent, attempt, host)
        if may_look or self.must_look:
            host.call(QueryOnce(self.name, self.type))
            return evolve(self, open=Looking())
        if not (host.clock or self.has_connected):
            host.call(GetContact())
            return evolve(self, open=Connecting(), has_connected=True)
        # The clock makes a newcomer's first ballot win. The step is above all earlier steps, and
        # above their successors, so that a client which has forgotten a ballot never reuses it.
        number = 1 + max(
            ballots.number_of(self.greatest), ballots.least_number(host.epoch) + host.clock
        )
        ballot = ballots.ballot(number, host.identity, host.calls + 2)
        host.call(UpdateOnce(self.name, self.type, Constant(ballots.prepare(ballot))))
        return evolve(self, open=Bidding(ballot))

    def _attempt(self, prepared: Prepared, now: float) -> tuple[Accepted, Attempt]:
        ballot, base, origin, rules, *_ = prepared
        if adopted := self._adopted(base):
            return base._replace(ballot=ballot), adopted
        value, results, is_change = _apply(self.batch, base.value, rules)
        sent = base._replace(ballot=ballot)
        if is_change:
            sent = base.changed(ballot, value, self.acknowledged)
        return sent, Attempt(ballot, results, origin, now)

    def _adopted(self, accepted: Accepted) -> Attempt | None:
        return next((each for each in self.doubts if accepted.includes(each.ballot)), None)

    def _accept(
        self, prepared: Prepared, sent: Accepted, attempt: Attempt, host: Host
    ) -> "Consensus":
        """Even a failed comparison is accepted, since the value that it saw may not be settled."""
        change, origin = Constant(ballots.accept(sent)), prepared.origin
        shows_in = partial(ballots.may_include, sent.ballot) if sent.is_change else None
        host.call(ConditionalUpdate(self.name, self.type, change, origin, shows_in))
        return evolve(self, open=Accepting(sent, attempt), prepared=None)

    def answered(self, result: Return, host: Host, /) -> "Consensus":
        step, value = self.open, result.value
        if isinstance(step, Timing):
            chance = random_wait(f"{host.identity} {host.calls}", 10, 1024) / 1024
            new, pause = self.contention.pausing(step.found, chance, host.now)
            return evolve(self, open=None, contention=new, pause=pause, must_look=pause > 0)
        if result.error:
            return evolve(self, open=None)._fail(result.error, host)
        if isinstance(step, Accepting) and isinstance(value, Superseded):
            return evolve(self, open=None)._superseded(step, value, host)
        if isinstance(value, Turn):
            return evolve(self, open=None)._at_turn(value, host)
        if not isinstance(value, Reading):
            return evolve(self, open=None)
        found = Ballots.of(value.state)
        contention = self.contention.after_round()
        state = evolve(
            self, open=None, greatest=found.promise, queues=value.queues, contention=contention
        )
        if isinstance(step, Accepting):
            return state._after_accept(step, found, value, host)
        if not all(_can_tell(each, found.accepted, value.origin) for each in self.doubts):
            state = state._fail(self._unknown(), host)
        if isinstance(step, Bidding):
            if ballots.epoch_of(step.ballot) < value.origin.born:
                return state  # it bids again, in the epoch that it has just learnt of
            if found.promise == step.ballot:
                rules = KeyRules.of(self.type, value)
                prepared = Prepared(step.ballot, found.accepted, value.origin, rules)
                return evolve(state, prepared=prepared)
            return state._outbid(found, host)
        return state._after_look(found, value, host, has_moved=found.promise != self.greatest)

    def _after_look(
        self, found: Ballots, reading: Reading, host: Host, *, has_moved: bool
    ) -> "Consensus":
        prepared = self.prepared
        state = (
            self if prepared and prepared.ballot == found.promise else evolve(self, prepared=None)
        )
        is_awaited = found.has_open_ballot and not has_moved
        if is_awaited and (waiting := self.contention.waiting(host.now)):
            return evolve(state, contention=waiting[0], pause=waiting[1])
        if self.must_look:
            state = evolve(state, must_look=False)
            if self.doubts or not all(each.cautious for _, each in self.batch):
                return state._resolving(found, reading, host)
        rules = KeyRules.of(self.type, reading)
        _, results, is_change = _apply(self.batch, found.accepted.value, rules)
        if not found.is_settled(agreed=reading.is_learnt):
            looks = self.looks + 1
            return evolve(state, looks=looks, pause=sum(_PAUSES_BEFORE_LOOKS[looks : looks + 1]))
        if is_change:
            return evolve(state, must_change=True)
        return state._succeed(Attempt(0, results, reading.origin, host.now), reading, host)

    def _after_accept(
        self, step: Accepting, found: Ballots, reading: Reading, host: Host
    ) -> "Consensus":
        sent, attempt = step
        if found.promise == sent.ballot + 1:
            rules = KeyRules.of(self.type, reading)
            until = rules.current_until(sent, attempt.sent_at) if rules else math.inf
            prepared = Prepared(
                found.promise, sent, reading.origin, rules, host.now, host.runs, until
            )
            return evolve(self, prepared=prepared)._succeed(attempt, reading, host)
        doubts = (*self.doubts, attempt) if sent.is_change else self.doubts
        state = evolve(self, doubts=doubts, must_change=False)
        if not all(_can_tell(each, found.accepted, reading.origin) for each in doubts):
            return state._fail(self._unknown(), host)
        state = state._resolving(found, reading, host)
        return state._outbid(found, host) if state.batch or state.doubts else state

    def _resolving(self, found: Ballots, reading: Reading, host: Host) -> "Consensus":
        """A settled value, which is above all our attempts, tells what became of them."""
        if not found.is_settled(agreed=reading.is_learnt):
            return self
        adopted = self._adopted(found.accepted)
        return self._succeed(adopted, reading, host) if adopted else evolve(self, doubts=())

    def _superseded(self, step: Accepting, how: Superseded, host: Host) -> "Consensus":
        """The name was deleted, or an epoch has passed. A change that had no effect goes again."""
        if how.in_doubt:
            return evolve(self, doubts=(*self.doubts, step.attempt))._fail(self._unknown(), host)
        return self

    # Rivals

    def _outbid(self, found: Ballots, host: Host) -> "Consensus":
        """A first defeat by a ballot that was used long ago shows no contention yet."""
        contention, has_turn = self.contention, self.contention.ticket is not None
        if not contention.has_rebid and (has_turn or not found.has_open_ballot):
            return evolve(self, contention=contention._replace(has_rebid=True))
        if not has_turn:
            return evolve(self, contention=contention._replace(has_lost=True))
        host.call(Sleep())
        return evolve(self, open=Timing(found.accepted))

    def _deferring(self, host: Host) -> "Consensus":
        """Send the newcomers to the lock's queue, if others contend for it. With a doubt, one of
        them may hold the lock."""
        if self.doubts or not (self.queues or self.contention.has_lost or self.looks):
            return self
        newcomers = [each for each in self.batch if each[1].role is Role.NEWCOMER]
        for number, _ in newcomers:
            host.reply(Return(number, error=Deferred(host.now)))
        return evolve(self, batch=tuple([each for each in self.batch if each not in newcomers]))

    def _must_queue(self) -> bool:
        """Before it takes a ballot, or uses one that an earlier batch prepared."""
        if self.contention.ticket or (self.prepared and self.prepared.since is None):
            return False
        if self.contention.has_lost or self.looks == len(_PAUSES_BEFORE_LOOKS):
            return True
        return bool(self.queues & Wanted.BALLOT) and not self._has_holder()

    def _has_holder(self) -> bool:
        return any(each.role is Role.HOLDER for _, each in self.batch)

    def _queue(self, host: Host) -> "Consensus":
        """A doubt goes to the front, while the ids still tell what became of it."""
        id, is_urgent = f"{host.identity:x}:{host.calls}", self.doubts or self._has_holder()
        place = FRONT if is_urgent else UNPLACED
        ticket = Ticket(id, self.name, Wanted.BALLOT, place, _TICKET_SECONDS)
        host.call(AwaitTurn(ticket, holds_for=_TURN_SECONDS))
        return evolve(self, open=Queueing(), prepared=None, contention=Contention(ticket=id))

    def _at_turn(self, turn: Turn, host: Host) -> "Consensus":
        """If contact was lost it goes on without its turn, and its rounds then say who is silent.
        All is quiet now, so a read gets one more look."""
        state = self._handed(turn.handover) if turn.handover else self
        if not self.doubts:
            state = evolve(state, batch=self.batch + self.waiting, waiting=())
        contention = self.contention._replace(began=host.now)
        return evolve(state, contention=contention, looks=len(_PAUSES_BEFORE_LOOKS) - 1)

    # Ending

    def _succeed(self, attempt: Attempt, reading: Reading, host: Host) -> "Consensus":
        latest = Ballots.of(reading.state).accepted.value
        for number, before, after, error in attempt.results:
            # A watcher must not wait for a change beyond versions whose value it was not given.
            shown = reading if after == latest else reading._replace(covers=())
            host.reply(
                Return(
                    number, Applied(before, after, error, attempt.sent_at, shown, attempt.ballot)
                )
            )
        return evolve(self, batch=(), doubts=(), acknowledged=attempt.ballot or self.acknowledged)

    def _fail(self, error: RlaError, host: Host) -> "Consensus":
        """Reads that shared a batch with an unknown outcome go again."""
        again = [each for each in self.batch if each[1].rewrite is unchanged and self.doubts]
        for number, _ in [each for each in self.batch if each not in again]:
            is_vague = self.doubts and not isinstance(error, Unavailable)
            cause = self._unknown() if is_vague else error
            host.reply(Return(number, error=type(cause)(*cause.args)))
        return evolve(self, waiting=(*again, *self.waiting), batch=(), doubts=(), prepared=None)

    def _unknown(self) -> Unavailable:
        return OutcomeUnknown(
            f"the outcome of the change to {shown(self.name)!r} is unknown: before this client "
            f"could find out, the name was deleted, or {ballots.REMEMBERED_CLIENTS} other clients "
            "changed it"
        )


def _apply(
    batch: _Batch, found: bytes | None, rules: KeyRules | None
) -> tuple[bytes | None, _Results, bool]:
    """The last value, each transaction's result, and whether the value changed on the way."""
    value, results = rules.expired(found) if rules else found, []
    is_change = value != found
    for number, (rewrite, *_) in batch:
        before, error = value, None
        try:
            value = rules.numbered(before, rewrite(before)) if rules else rewrite(before)
        except Exception as raised:
            error = raised
        results.append((number, before, value, error))
        is_change = is_change or value != before
    return value, tuple(results), is_change


def _can_tell(doubt: Attempt, accepted: Accepted, now: Origin) -> bool:
    """Whether `accepted` would have the attempt's id if it built on it."""
    old, new = (epochs.current(each.generation, now.born) for each in (doubt.origin, now))
    # Below the floor, a deletion may have left no trace.
    is_recent = doubt.origin.born >= epochs.floor(now.born)
    return old == new and is_recent and accepted.includes(doubt.ballot) is not None
