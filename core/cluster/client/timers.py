"""What a client does when its timers go off: greet, probe, retransmit and time out."""

from operator import itemgetter
from typing import Final

from rla.core.cluster.client import inbox
from rla.core.cluster.client.batcher import Batch
from rla.core.cluster.client.loading import LOAD
from rla.core.cluster.client.rounds import LAST_RETRY
from rla.core.cluster.client.sleepers import ALARM
from rla.core.cluster.client.timeouts import beyond_recovery, follows_progress, silence, timed_out
from rla.core.cluster.client.turn import HEDGE, Turn
from rla.core.cluster.protocol import calls
from rla.core.cluster.protocol.configuration import addresses_of
from rla.core.cluster.protocol.messages import Hello
from rla.core.collections.copying import evolve
from rla.core.machine.calls import Call, Waiter
from rla.core.machine.effects import Return, Send, SetTimer

RETRY: Final = SetTimer("retry", 0.1)  # runs only while something is under way
HEARTBEAT: Final = SetTimer("heartbeat", 1.0)


def elapse(turn: Turn, timer: str, now: float) -> None:
    if timer == RETRY.timer:
        retry(turn, now)
    elif timer == HEDGE.timer:
        hedge(turn)
    elif timer == LOAD.timer:
        inbox.load(turn)
    elif timer == ALARM:
        turn.session = evolve(turn.session, sleepers=turn.session.sleepers.woken(now, turn.out))
    else:
        beat(turn, now)


def hedge(turn: Turn) -> None:
    turn.widen(turn.session.hedged or 0)
    if any(round.spare for round in turn.rounds.open.values()):
        turn.hedge()
    else:
        turn.session = evolve(turn.session, hedged=None)


def beat(turn: Turn, now: float) -> None:
    turn.rounds = evolve(turn.rounds, choice=turn.rounds.choice._replace(is_due=True))
    turn.note_time(now)
    turn.discover(patient=False)
    view, discovery = turn.view, turn.session.discovery
    turn.set_contact(turn.session.contact.beat(view, discovery.gone(view) if view else set()))
    turn.rounds, contact = turn.rounds.take_number(), turn.session.contact
    if view:
        turn.ping(view.replicas)
    if contact.silent_beats:  # a seed may know of replicas that have taken the place of ours
        seeds = set(discovery.seeds).difference(addresses_of(view) if view else ())
        turn.out += [Send(seed, Hello(turn.rounds.number, view)) for seed in sorted(seeds)]
    probe_all(turn, now)
    turn.session = evolve(turn.session, beat_at=now)
    if contact.holds:
        turn.session = evolve(turn.session, alarm=None)
    elif contact.holds is not None:
        _alert_watchers(turn)
    turn.out.append(HEARTBEAT)


def _alert_watchers(turn: Turn) -> None:
    view, session = turn.view, turn.session
    reading = [waiter for waiter in turn.batcher.waiters() if waiter.call.for_watch]
    waiters: list[Waiter[calls.ObjectCall | calls.AwaitChange]] = [*reading, *session.watches]
    watchers = sorted((waiter.number, waiter.call) for waiter in waiters)
    if watchers and not session.alarm:
        turn.session = evolve(session, alarm=silence(view, turn.rounds, session.discovery))
    if view and session.contact.is_hopeless:
        for number, call in watchers:
            error = beyond_recovery(call.name, view, session.discovery)
            turn.out.append(Return(number, error=error))
        turn.abandon(watchers)


def probe_all(turn: Turn, now: float) -> None:
    if turn.view and (turn.session.watches.calls or turn.session.watches.probes):
        watches = turn.session.watches.review(turn.view, now, turn.out)
        turn.session = evolve(turn.session, watches=watches)
        turn.probe(list(watches), now)


def retry(turn: Turn, now: float) -> None:
    turn.discover(patient=False)
    expire(turn, now)
    turn.batcher = turn.batcher.resume()
    if turn.session.watches.is_due(now):
        probe_all(turn, now)
    for number, round in turn.rounds:
        if type(round.purpose) is Batch and round.purpose.refusers and round.age >= LAST_RETRY:
            assert turn.view
            turn.rounds = turn.rounds.close(number)
            turn.batcher = turn.batcher.reconsider(round.purpose.names, turn.view, turn.out)
    turn.rounds, suspected = turn.rounds.tick()
    if turn.view:
        turn.ping(suspected)
    else:
        turn.out += [Send(seed, Hello(0, None)) for seed in turn.session.discovery.seeds]
    polls = turn.session.polls.tick(turn.session.discovery, turn.out)
    turn.session = evolve(turn.session, polls=polls, retrying=False)


def expire(turn: Turn, now: float) -> None:
    if turn.session.is_moving:
        turn.session = evolve(turn.session, is_moving=False, moved_at=now)
    view, session = turn.view, turn.session
    hopeless = view is None and session.discovery.dead_end() is not None
    waiters: list[Waiter[Call[object]]] = [*turn.batcher.waiters(), *session.control.values()]
    waiters += turn.routines.timed_askers
    if now - session.moved_at < session.timeout:
        waiters = [waiter for waiter in waiters if not follows_progress(waiter.call)]
    waiters = [w for w in (*waiters, *session.watches) if hopeless or w.deadline <= now]
    if overdue := [waiter[:2] for waiter in sorted(waiters, key=itemgetter(0))]:
        cause = silence(view, turn.rounds, session.discovery)
        for number, call in overdue:
            if hopeless:
                turn.out.append(Return(number, error=session.discovery.dead_end()))
            elif isinstance(call, calls.AwaitChange) and not call.freshness:  # out of patience
                turn.out.append(Return(number, calls.Wakeup(call.seen, None)))
            else:
                error = timed_out(call, session.timeout, cause, view, turn.batcher)
                turn.out.append(Return(number, error=error))
        turn.abandon(overdue)
