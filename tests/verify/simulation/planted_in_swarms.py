"""Planted faults that take several features or faults at once to show, as swarm runs find them.

    python -m tests.verify.simulation.planted_in_swarms [FIRST_SEED [WORD...]]

goes through the seeds until each fault is caught, or each with those words in its name. It
shrinks that run, and writes it to catches.json, from which the tests replay it. To save time it
runs only the parts of scripts that have what the fault needs. No run knows what has been planted.
"""

import gc
import json
import sys
from itertools import count
from pathlib import Path
from unittest.mock import patch

from attrs import evolve

from rla.adt import CASMap, key_range, lock, watch
from rla.adt.consensus.observing import Observer
from rla.core.cluster.admin import catalogue
from rla.core.cluster.client import requests, transfer, watches
from rla.core.cluster.client.parked import ParkedRead
from rla.core.cluster.client.proposal import certainty, errors, transitions
from rla.core.cluster.client.transfer import WritingPage
from rla.core.cluster.consensus.key_rules import KeyRules
from rla.core.cluster.protocol.calls import Cutoffs, NewToken
from rla.core.cluster.protocol.configuration import ClusterConfiguration
from rla.core.cluster.protocol.keys import RETIRED
from rla.core.cluster.protocol.messages import Answer, Outcome
from rla.core.cluster.protocol.queues import UNPLACED
from rla.core.cluster.replica import answers
from rla.core.cluster.replica.anti_entropy import AntiEntropy
from rla.core.cluster.replica.machine import ReplicaDraft
from rla.core.cluster.replica.queues import Queues
from rla.core.cluster.replica.reclamation import erasure
from rla.core.cluster.replica.reclamation.expiry import Expiry
from rla.core.cluster.replica.reclamation.ledger import Ledger
from rla.core.cluster.replica.store.objects import Objects
from rla.core.lattices import ballots, sketch
from rla.core.lattices.ballots import Accepted, Ballots
from rla.core.lattices.key import EncodedKey, KeyValue
from rla.core.lattices.sketch import Sketch
from rla.verify.simulation.swarm.play import run_script
from rla.verify.simulation.swarm.script import Episode, draw_script
from rla.verify.simulation.swarm.shrinking import shrink
from tests.verify.simulation.planted import Plant

CATCHES = Path(__file__).with_name("catches.json")
RUNS = 1500

DELETION = "deletion | prefix deletion"
ABSENCE = "cut off | pause"
LEASES = "locks | elections"
KEYS = "keys | expiring keys | erased keys"

PLANTS, NEEDS = {}, {}


def plant(owner, attribute, *checks, needs):
    def register(wrapper):
        name = wrapper.__name__.replace("_", " ")
        PLANTS[name] = Plant(owner, attribute, wrapper, checks, "swarm")
        NEEDS[name] = [set(choice.split(" | ")) for choice in needs]
        return wrapper

    return register


@plant(Cutoffs, "under", "names", "backup", needs=["listing | backup", "replace"])
def cutoffs_outlast_their_view(under, cutoffs, view):
    return cutoffs


@plant(watches, "_unchanged", "watch", needs=["watches", DELETION, ABSENCE, "replace"])
def any_replica_confirms_a_watch(unchanged, call, check):
    covered = dict.fromkeys(check.answers, 0) | dict(call.covered)
    return unchanged(evolve(call, covered=frozenset(covered.items())), check)


@plant(catalogue, "is_backed_up", "tokens", needs=[LEASES, "backup"])
def a_backup_leaves_out_the_token_blocks(is_backed_up, name, text):
    return catalogue.is_visible(name, text)


@plant(
    certainty,
    "had_no_effect",
    "history",
    needs=["compare-and-set", DELETION, ABSENCE, "shrink | replace"],
)
def quorums_of_a_later_view_rule_a_change_out(ruled_out, running, sent, answers, view, **more):
    return ruled_out(running, evolve(sent, view=view), answers, view, **more)


class WithOneToken:
    def __init__(self, client):
        self.client, self.token = client, None

    async def submit(self, call):
        if not isinstance(call, NewToken):
            return await self.client.submit(call)
        self.token = self.token or await self.client.submit(call)
        return self.token


@plant(lock, "acquire", "exclusion", "invariant", needs=["locks", "stalled tasks"])
def a_holder_takes_the_lock_again_after_leaving(acquire, remote, *arguments):
    return acquire(evolve(remote, client=WithOneToken(remote.client)), *arguments)


@plant(errors, "also_unavailable", "history", needs=["retyping", DELETION, ABSENCE])
def an_update_that_took_effect_is_refused_for_its_type(also_unavailable, error):
    return error


@plant(WritingPage, "lacked_by", "history", needs=["ttl", "replace"])
def a_transfer_gives_no_timers_to_a_replica_that_has_the_map(lacked_by, page, replica):
    return tuple(record for record in lacked_by(page, replica) if record.pieces)


@plant(AntiEntropy, "first_sweep", "history", needs=["ttl", "rolling restart"])
def a_restarted_replica_is_slow_to_fetch_timers(first_sweep, anti_entropy, *arguments):
    return anti_entropy, []


@plant(AntiEntropy, "_request", "history", needs=["ttl", "rolling restart"])
def a_restarted_replica_asks_only_for_the_timers_of_what_it_missed(request, *arguments):
    send = request(*arguments)
    return evolve(send, message=evolve(send.message, all_timers=False))


@plant(AntiEntropy, "storing", "position", needs=["listing", "crash | bad network"])
def a_position_is_stored_before_its_sweep_has_ended(storing, anti_entropy, *arguments):
    early = {id: sweep.reached for id, sweep in anti_entropy.sweeps.items() if sweep.reached}
    hasty = evolve(anti_entropy, positions=anti_entropy.positions.update(early))
    hasty, writes = storing(hasty, *arguments)
    return evolve(anti_entropy, stored=hasty.stored), writes


@plant(AntiEntropy, "merged", "position", needs=["listing"])
def a_position_is_taken_from_the_last_page_of_a_sweep(merged, anti_entropy, page, *arguments):
    anti_entropy, scans = merged(anti_entropy, page, *arguments)
    positions = anti_entropy.positions.update({} if scans else {page.replica: page.mark})
    return evolve(anti_entropy, positions=positions), scans


@plant(transitions, "_inquire", "availability", needs=["compare-and-set", DELETION])
def a_change_after_a_deletion_goes_by_the_first_answers(inquire, running, *arguments):
    verdict = inquire(running, *arguments)
    is_open = hasattr(verdict, "proposal")
    return transitions._end_inquiry(running, in_doubt=True) if is_open else verdict


@plant(
    Observer,
    "find_holder",
    "leader",
    needs=["elections", "client crash | cut off", "replace | power cut"],
)
async def a_lease_that_ran_out_stays_in_the_register(find_holder, observer):
    await observer.see(await observer.transact(None))
    return observer.tenure if observer.tenure.is_held and observer.left > 0 else None


@plant(answers, "_answer", "limit", needs=["full maps"])
def the_limit_counts_all_that_is_stored(answer, objects, ask, given, changes):
    earlier = len(changes)
    merged, result = answer(objects, ask, given, changes)
    log = changes[earlier:] and merged.entries[ask.name].log
    if log and log.size > objects.sizes.object_bytes:
        del changes[earlier:]
        return objects, Answer(ask.name, Outcome.TOO_LARGE)
    return merged, result


@plant(Queues, "_with", "order", needs=[LEASES])
def a_new_waiter_goes_to_the_front(with_ticket, queues, ticket, *arguments, **options):
    if ticket.place == UNPLACED:
        ticket = ticket._replace(place=10**6 - queues.ticks)
    return with_ticket(queues, ticket, *arguments, **options)


@plant(Accepted, "changed", "history", needs=["compare-and-set"])
def the_last_id_is_dropped_although_its_client_is_in_doubt(changed, base, ballot, value, _):
    return changed(base, ballot, value, max(base.changes, default=0))


@plant(ClusterConfiguration, "with_moves", "liveness", "availability", needs=["move"])
def moves_are_forgotten(with_moves, configuration, moves):
    return configuration


@plant(Expiry, "tick", "history", needs=["ttl"])
def entries_never_expire(tick, expiry, *arguments):
    return expiry, []


# Large objects


@plant(sketch, "_digest", "history", needs=["maps"])
def a_digest_covers_only_the_keys(digest, bucket):
    return digest(dict.fromkeys(bucket))


@plant(Sketch, "patched", "history", needs=["maps"])
def a_patch_is_joined_into_the_guess(patched, guess, buckets, contents):
    return patched(guess, (), contents)


@plant(Sketch, "unlike", "history", "invariant", needs=["maps | ttl", ABSENCE])
def a_patch_leaves_out_the_buckets_that_erasure_emptied(unlike, ours, digests):
    return tuple(at for at in unlike(ours, digests) if ours.keys[at])


# Parked reads


@plant(ParkedRead, "conclude", "history", needs=["watches"])
def a_parked_read_goes_by_its_last_answer(conclude, read, context):
    (_, answer), *_ = read.answers[::-1]
    is_whole = not answer.since
    answers = tuple([(id, answer if is_whole else own) for id, own in read.answers])
    return conclude(read._replace(answers=answers), context)


@plant(watch, "if_settled", "history", needs=["watches", "compare-and-set | keys"])
def a_parked_look_need_not_find_the_value_settled(if_settled, look):
    return look._replace(state=Ballots.of(look.state).accepted.value)


# The keys of a CASMap


def retiring_nothing(function, *arguments):
    with patch.object(Objects, "retiring", lambda objects, *_: objects):
        return function(*arguments)


@plant(erasure, "erase", "invariant", needs=["erased keys"])
def an_erased_key_retires_no_version(erase, *arguments):
    return retiring_nothing(erase, *arguments)


@plant(Objects, "_without_keys_of", "invariant", needs=[KEYS, DELETION])
def the_keys_of_a_deleted_map_retire_no_version(without_keys_of, *arguments):
    return retiring_nothing(without_keys_of, *arguments)


@plant(KeyRules, "numbered", "history", needs=["erased keys"])
def a_key_is_numbered_without_the_retired_version(numbered, rules, before, after):
    return after


@plant(requests, "_merge", "history", needs=["erased keys", "replace"])
def a_page_of_keys_carries_no_retired_version(merge, page, *arguments):
    return merge(evolve(page, retired=0), *arguments)


@plant(catalogue, "back_up", "backup", needs=[KEYS, DELETION, "backup"])
def a_backup_leaves_out_the_retired_version_of_keys(back_up, caller, save):
    return back_up(caller, lambda record: record.name == RETIRED or save(record))


@plant(ballots, "epoch_of", "history", "invariant", needs=["erased keys", ABSENCE])
def a_ballot_on_a_key_is_used_outside_its_epoch(epoch_of, ballot):
    is_asked_by_proposer = ".consensus." in sys._getframe(2).f_globals["__name__"]
    return 1 << 30 if is_asked_by_proposer else epoch_of(ballot)


@plant(EncodedKey, "tombstones", "history", "invariant", needs=["erased keys"])
def a_promise_does_not_keep_a_key_from_erasure(tombstones, lattice, state):
    return tombstones(lattice, state) and {ballots.epoch_of(Ballots.of(state).accepted.ballot): 1}


@plant(erasure, "expire", "history", needs=["expiring keys"])
def a_replica_expires_a_key_by_itself(expire, objects, ledger, me, now, changes):
    objects, ledger = expire(objects, ledger, me, now, changes)
    for name in sorted(ledger.overdue.writes):
        entry = objects.entries[name]
        promise, accepted = Ballots.of(entry.state)
        gone = accepted._replace(ballot=promise + 1, value=KeyValue.of(accepted.value).deleted.data)
        objects = objects.merge(name, entry.type, ballots.accept(gone), entry.generation, changes)
    return objects, ledger


@plant(Ledger, "is_due", "history", needs=["expiring keys"])
def a_key_is_due_whichever_write_it_has(is_due, ledger, name, entry):
    return name in ledger.overdue.writes


@plant(ReplicaDraft, "read_overdue_keys", "expiry", needs=["expiring keys"])
def only_clients_expire_keys(read_overdue_keys, draft, now):
    pass


@plant(CASMap, "update", "history", needs=["keys"])
def an_error_on_an_old_value_of_a_key_escapes(update, handle, key, function):
    given = []

    def failing_as_before(value):
        given.append(value)
        return [function(each) for each in given][-1]

    return update(handle, key, failing_as_before)


@plant(transfer, "listing", "history", needs=[KEYS])
def a_listing_trusts_keys_that_quorums_do_not_agree_on(listing, *arguments):
    page = listing(*arguments)
    return page._replace(agreed=page.agreed | {record.name for record in page.records})


@plant(transfer, "_latest_map", "history", "watch", needs=[KEYS, DELETION, "change feeds"])
def a_listing_of_keys_ignores_the_generation_of_their_map(latest_map, pages):
    return None


@plant(
    key_range._Bookmark,
    "is_continued_by",
    "history",
    "watch",
    needs=["erased keys | expiring keys", "change feeds", ABSENCE],
)
def a_feed_of_keys_goes_on_across_an_erasure(is_continued_by, position, page):
    return is_continued_by(position._replace(epoch=page.epoch), page)


@plant(key_range.KeyRange, "_is_known", "history", needs=[KEYS, "change feeds"])
def a_feed_takes_a_promise_on_a_key_for_its_deletion(is_known, keys, name, held):
    return not held.version or is_known(keys, name, held)


@plant(key_range.Feed, "_refresh", "history", "watch", needs=[KEYS, "change feeds", "cut off"])
def a_feed_of_keys_never_finds_that_it_is_stale(refresh, feed):
    return feed._range.refresh()


def stored_catch(name):
    seed, episodes = json.loads(CATCHES.read_text())[name]
    return evolve(draw_script(seed), episodes=tuple(Episode(*each) for each in episodes))


def suitable_scripts(name, first):
    """Those that have what the fault needs, cut down to one name's scenes where that will do."""

    def has_all(episodes):
        used = {episode.what for episode in episodes}
        return "crowds" not in used and all(used & choice for choice in NEEDS[name])

    for script in map(draw_script, count(first)):
        parts = [tuple(e for e in script.episodes if e.name == each) for each in script.uses]
        is_of_two_names = {"backup"} in NEEDS[name]
        for episodes in filter(has_all, [script.episodes] if is_of_two_names else parts):
            yield evolve(script, episodes=episodes)


def first_catch(name, first):
    """The first script that fails, shrunk, and its failure. The real code passes that script."""
    fault = PLANTS[name]
    for _, script in zip(range(RUNS), suitable_scripts(name, first), strict=False):
        with fault.planted():
            failure = run_script(script).failure
            if not failure or failure.check not in fault.checks:
                continue
            script, failure = shrink(script, failure)
        assert run_script(script).failure is None, f"seed {script.seed} fails with nothing planted"
        return script, failure
    return None


def main(first=0, *words):
    missed = False
    gc.set_threshold(50_000)  # a run keeps its history, so most collections would find nothing
    print(f"{'planted fault':<60}{'seed':>6}{'episodes':>10}  caught by")
    for name in [name for name in PLANTS if all(word in name for word in words)]:
        if not (caught := first_catch(name, int(first))):
            print(f"{name:<60}  not caught in {RUNS} runs", flush=True)
            missed = True
            continue
        script, failure = caught
        print(f"{name:<60}{script.seed:>6}{len(script.episodes):>10}  {failure.check}", flush=True)
        catches = json.loads(CATCHES.read_text()) | {name: [script.seed, script.episodes]}
        lines = [f"{json.dumps(key)}: {json.dumps(catches[key])}" for key in sorted(catches)]
        CATCHES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
