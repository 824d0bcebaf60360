"""Faults planted in the production code, to show that the simulator's checks can fail.

    python -m tests.verify.simulation.planted [FIRST_SEED [WORD...]]

prints the first seed of its scenario that catches each, or each with those words in its name.
Every plant wraps one function, and is given the original.
"""

import sys
from collections.abc import Callable
from itertools import count, islice
from typing import NamedTuple
from unittest.mock import patch

from attrs import evolve

from rla.adt import Snapshot
from rla.adt.consensus.lease import SURE_SHARE, Keep, Lease
from rla.core.cluster import Return
from rla.core.cluster.admin import reservations
from rla.core.cluster.client import batcher
from rla.core.cluster.client import machine as client
from rla.core.cluster.client.batcher import Batch, Batcher
from rla.core.cluster.client.proposal import errors, learning, phases, transitions
from rla.core.cluster.client.proposal.progress import Progress
from rla.core.cluster.client.requests import fits
from rla.core.cluster.client.rounds.open_rounds import Rounds
from rla.core.cluster.client.transfer import WritingPage
from rla.core.cluster.client.watches import Watches
from rla.core.cluster.consensus.proposing import Consensus
from rla.core.cluster.protocol.calls import Basis, Query, Reading
from rla.core.cluster.protocol.messages import BatchResponse
from rla.core.cluster.replica import answers
from rla.core.cluster.replica import machine as replica
from rla.core.cluster.replica.ages import Ages
from rla.core.cluster.replica.lineage import Lineage
from rla.core.cluster.replica.store import pages
from rla.core.cluster.replica.store.entry import StoredEntry
from rla.core.cluster.replica.store.objects import Objects
from rla.core.configuration import includes
from rla.core.lattices import cells
from rla.core.lattices.ballots import Ballots
from rla.core.lattices.storable import decode_state, encode_state
from rla.core.view import View
from rla.verify.simulation.scenarios import draw_plan
from rla.verify.simulation.schedule import run_seed

SEEDS = 300


class Plant(NamedTuple):
    owner: object
    attribute: str
    wrapper: Callable
    checks: tuple[str, ...]  # that may catch it; a broken plant would raise, and must not count
    scenario: str  # the likeliest to catch it

    def planted(self):
        original = getattr(self.owner, self.attribute)

        def faulty(*arguments, **options):
            return self.wrapper(original, *arguments, **options)

        return patch.object(self.owner, self.attribute, faulty)


PLANTS = {}


def plant(owner, attribute, *checks, scenario):
    def register(wrapper):
        PLANTS[wrapper.__name__.replace("_", " ")] = Plant(
            owner, attribute, wrapper, checks, scenario
        )
        return wrapper

    return register


@plant(transitions, "conclude", "history", scenario="slow writes")
def max_register_read_returns_after_one_round(conclude, *arguments):
    verdict = conclude(*arguments)
    if isinstance(verdict, phases.Again):
        going_on = verdict.proposal
        if isinstance(going_on.phase, phases.Converging) and going_on.type.text.startswith(
            "MaxRegister"
        ):
            state = going_on.phase.lower_bound.candidate
            early = [
                Return(waiter.number, Reading(state, 0, (), going_on.origin, 0))
                for waiter in going_on.waiters
            ]
            return phases.Done([*verdict.returns, *early])
    return verdict


@plant(client.ClientDraft, "conclude", "history", "names", scenario="move")
def call_on_one_name_commits_the_configuration(conclude, draft, round, view):
    conclude(draft, round, view)
    if isinstance(round.purpose, Batch):
        draft.learn_view(View(view.target))


@plant(WritingPage, "lacked_by", "history", "names", scenario="move")
def page_is_not_written_back(lacked_by, *arguments):
    return ()


@plant(Rounds, "count", "history", "names", scenario="move")
def page_is_written_back_to_less_than_a_quorum(count, rounds, round, reply, view):
    if isinstance(round.purpose, WritingPage):
        return rounds.close(reply.round), round._replace(responses=(reply,))
    return count(rounds, round, reply, view)


@plant(View, "join", "history", "configurations", "liveness", scenario="rivalry")
def incomparable_configurations_are_dropped(join, view, other):
    joined = join(view, other)
    kept = frozenset(u for u in joined.pending if includes(u, joined.committed))
    pruned = View(joined.committed, kept)
    return view if pruned == view else pruned


@plant(client.ClientDraft, "count", "history", scenario="slow writes")
def reply_from_an_earlier_round_counts(count, draft, reply):
    if isinstance(reply, BatchResponse) and reply.round not in draft.rounds.open:
        for number, round in draft.rounds:
            if isinstance(round.purpose, Batch) and fits(round.purpose, reply):
                return count(draft, evolve(reply, round=number))
    return count(draft, reply)


@plant(replica.ReplicaDraft, "send", "history", "disqualification", scenario="crashes")
def reply_goes_before_the_sync(send, draft, peer, message, shown):
    send(draft, peer, message, 0)


@plant(Batcher, "submit", "history", scenario="slow replies")
def query_rides_on_an_earlier_round(submit, names, waiters):
    others = []
    for waiter in waiters:
        running = names.running.get(waiter.call.name)
        if running and running.type == waiter.call.type and isinstance(waiter.call, Query):
            running = evolve(running, waiters=(*running.waiters, waiter))
            names = evolve(names, running=names.running.set(running.name, running))
        else:
            others.append(waiter)
    return submit(names, others)


@plant(reservations, "reserve", "configurations", scenario="rivalry")
async def removal_is_not_reserved(reserve, caller, reservation):
    return [reservation]


@plant(learning, "_adopted", "starvation", scenario="storm")
def queries_get_no_help(adopted, *arguments):
    return None


@plant(Batch, "commits_for", "starvation", scenario="storm")
def an_update_does_not_commit_what_it_read(commits_for, batch, replica):
    return ()


@plant(Objects, "noting_commits", "invariant", scenario="contention")
def a_commit_is_taken_to_be_of_the_present_state(noting_commits, objects, commits):
    present = [
        (name, objects.entries[name].version) for name, _ in commits if name in objects.entries
    ]
    return noting_commits(objects, present)


@plant(Snapshot, "update", "history", scenario="tangle")
async def snapshot_update_is_numbered_from_one_round(update, snapshot, index, value):
    lattice = snapshot._lattice

    def overwrite(state, client):
        last = decode_state(lattice, state).get(index)
        return encode_state(lattice, {index: (last[0] + 1 if last else 1, value)})

    await snapshot._remote.update(overwrite, Basis.ALL_WRITES)


@plant(phases.Proposal, "ask", "types", scenario="creation")
def object_is_created_without_a_claim(ask, *arguments):
    return ask(*arguments)._replace(claim=None)


@plant(learning, "_written_back", "history", scenario="slow read")
def max_register_read_returns_what_it_wrote_back(written_back, running):
    return running.type.lattice.totally_ordered


@plant(learning, "_is_unanimous", "history", scenario="slow writes")
def register_takes_the_first_answer_for_all(is_unanimous, running, answers):
    return running.type.lattice.ascending and not running.progress.replicas


@plant(Rounds, "overtaken", "liveness", scenario="hardship")
def lost_requests_are_never_repeated(overtaken, rounds, *pong):
    return rounds, []


@plant(Watches, "_wake", "liveness", scenario="crashes")
def watchers_are_never_woken(wake, watches, *arguments):
    return watches


@plant(replica.ReplicaDraft, "beat", "liveness", scenario="move")
def replicas_never_take_over(beat, draft, now):
    draft.takeover = evolve(draft.takeover, stalled=-1)
    beat(draft, now)


@plant(batcher, "_was_deferred", "liveness", scenario="large reads")
def deferred_names_keep_their_place(was_deferred, answers):
    return False


@plant(pages, "page", "liveness", scenario="new names")
def a_scan_has_no_cutoff(page, objects, scan):
    return page(objects, evolve(scan, cutoff=None))


@plant(pages, "page", "history", "names", scenario="move")
def the_cutoff_hides_older_names(page, objects, scan):
    return page(objects, evolve(scan, cutoff=scan.cutoff and 0))


@plant(transitions, "_withdraw", "liveness", scenario="second thoughts")
def an_unused_claim_is_left_standing(withdraw, running, claim, returns, queries=()):
    return phases.Done(returns)


@plant(errors, "unknown_outcome", "history", scenario="full object")
def an_update_that_one_replica_took_is_refused(unknown_outcome, cause):
    return cause


@plant(phases.Proposal, "ask", "exception", scenario="full object")
def a_write_back_is_refused_for_its_size(ask, *arguments):
    return ask(*arguments)._replace(limited=True)


@plant(Lineage, "shown", "history", scenario="rollback")
def marks_are_not_checked(shown, lineage, *arguments):
    return lineage


@plant(replica.ReplicaDraft, "finish", "history", scenario="rollback")
def a_restarted_replica_serves_before_it_is_vouched_for(finish, draft):
    draft.outbox = evolve(draft.outbox, awaited=frozenset())
    return finish(draft)


@plant(replica.ReplicaDraft, "mark", "disqualification", "liveness", scenario="crashes")
def a_mark_shows_what_is_not_on_disk(mark, draft, shown):
    return mark(draft, draft.objects.version)


@plant(answers, "_is_below", "history", scenario="late write")
def there_is_no_floor(is_below, floor, ask):
    return False


@plant(cells, "next_id", "history", scenario="slow eraser")
def stamps_leave_out_the_epoch(next_id, seen, epoch, token):
    return next_id(seen, 0, token)


@plant(client.ClientDraft, "conclude", "history", scenario="late responses")
def a_state_is_born_in_the_greatest_epoch_heard(conclude, draft, round, view):
    responses = tuple(evolve(each, epoch=draft.peers.epoch) for each in round.responses)
    conclude(draft, round._replace(responses=responses), view)


@plant(replica.ReplicaDraft, "pursue_epochs", "history", scenario="absent member")
def tombstones_need_only_reach_a_quorum(pursue_epochs, draft, view):
    readiness = draft.readiness
    if view.has_quorums(set(view.replicas) - readiness.silent):
        pulled, ready = readiness.pulled | readiness.silent, readiness.ready | readiness.silent
        draft.readiness = evolve(readiness, pulled=pulled, ready=ready)
    pursue_epochs(draft, view)


@plant(learning, "_validated", "history", "liveness", scenario="late write")
def an_old_cache_is_trusted(validated, running, *arguments):
    return running.progress


@plant(transitions, "_tied", "history", scenario="overtaken write")
def every_change_is_repeated_after_a_deletion(tied, waiter, origin):
    return waiter


@plant(cells, "ttl_of", "history", scenario="slow eraser")
def entries_expire_early(ttl_of, cell):
    return (ttl := ttl_of(cell)) and ttl / 100


@plant(StoredEntry, "purged", "liveness", scenario="slow eraser")
def a_map_keeps_its_tombstones(purged, entry, *arguments):
    return entry


@plant(Ballots, "is_settled", "history", scenario="duel")
def a_read_returns_although_a_later_ballot_is_promised(is_settled, ballots, *, agreed):
    return agreed


@plant(Consensus, "_accept", "history", scenario="half accepted")
def a_failed_comparison_does_not_settle_what_it_saw(accept, state, prepared, sent, attempt, host):
    if state.doubts or prepared.since is not None or sent.changes != prepared.base.changes:
        return accept(state, prepared, sent, attempt, host)
    reading = Reading(None, host.now, (), prepared.origin, 0)
    return evolve(state, prepared=None)._succeed(attempt, reading, host).proceed(host)


@plant(Consensus, "_adopted", "history", scenario="duel")
def a_retry_does_not_look_for_its_own_id(adopted, state, accepted):
    return None


@plant(Lease, "asked", "exclusion", scenario="leases")
def a_holder_allows_nothing_for_drift(asked, lease, number, request, host):
    if isinstance(request, Keep):
        request = request._replace(ttl=request.ttl * 1.1 / SURE_SHARE)
    return asked(lease, number, request, host)


@plant(Ages, "of", "exclusion", scenario="leases")
def a_replica_overstates_an_age(of, ages, version):
    return of(ages, version) + 1


@plant(Progress, "matches_at", "age", scenario="ages")
def an_answer_lends_its_age_to_a_newer_state(matches_at, progress, replica, version):
    return progress.matches(replica)


@plant(Rounds, "start_narrow", "history", "names", scenario="slow writes")
def a_narrow_round_ends_short_of_a_quorum(start_narrow, rounds, *arguments, **options):
    if narrow := start_narrow(rounds, *arguments, **options):
        round = narrow.open[narrow.number]
        short = round._replace(wanted=(round.first_asked[narrow.number % 2],), spare=())
        return evolve(narrow, open=narrow.open.set(narrow.number, short))
    return None


def first_catch(fault, seeds):
    with fault.planted():
        for seed in seeds:
            result = run_seed(seed)
            if result.failure and result.failure.check in (*fault.checks, "invariant"):
                return result
    return None


def likely_seeds(fault, first=0):
    """The first seeds that draw the fault's scenario."""
    return islice((s for s in count(first) if draw_plan(s).scenario == fault.scenario), SEEDS)


def main(first=0, *words):
    missed = False
    print(f"{'planted fault':<56}{'seed':>6}  {'scenario':<17}caught by")
    for name, fault in PLANTS.items():
        if not all(word in name for word in words):
            continue
        if result := first_catch(fault, likely_seeds(fault, int(first))):
            print(
                f"{name:<56}{result.seed:>6}  {result.scenario:<17}{result.failure.check}",
                flush=True,
            )
        else:
            print(f"{name:<56}  not caught in {SEEDS} seeds", flush=True)
            missed = True
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
