"""Counts how often each path of the protocol ran. A pass says nothing of a path never taken."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Final, TypeAlias

from rla.core.cluster import Message
from rla.core.cluster.client.batcher import Batcher
from rla.core.cluster.client.parked import ParkedRead
from rla.core.cluster.client.proposal import learning, transitions
from rla.core.cluster.client.proposal.phases import Done, Proposal, Querying
from rla.core.cluster.client.rounds.open_rounds import Rounds
from rla.core.cluster.consensus.proposing import Consensus
from rla.core.cluster.protocol.calls import Reading
from rla.core.cluster.protocol.claims import Claim
from rla.core.cluster.protocol.messages import BatchRequest, BatchResponse, Merge, Outcome, Scan
from rla.core.cluster.replica.machine import ReplicaDraft
from rla.core.cluster.replica.reclamation import erasure
from rla.core.cluster.replica.store import entry
from rla.core.collections.cache import Cache

Tally: TypeAlias = Counter[str]

EVENTS: Final[Mapping[str, tuple[str, ...]]] = {
    "calls": (
        "calls returned",
        "of those, in crowds",
        "calls of unknown outcome",
        "calls cancelled",
        "values watched",
        "watches found stale",
        "calls refused for their type",
        "updates refused for their size",
        "abandoned names taken by another type",
        "listings checked",
        "listings of keys checked",
        "conditions that failed",
        "errors of functions checked",
        "silences of watches checked",
        "backups restored",
        "scans finished while names were added",
        "queries finished in a storm of updates",
    ),
    "faults": (
        "messages lost",
        "messages duplicated",
        "partitions",
        "clients cut off",
        "client crashes",
        "cold starts",
        "replica crashes",
        "unsynced writes lost",
        "replicas wiped",
        "replicas rolled back",
    ),
    "membership": (
        "configurations committed",
        "with weighted votes",
        "views with concurrent changes",
        "members moved",
        "changes refused",
        "changes abandoned",
        "pages written by a replica taking over",
        "pages after a transfer's first",
        "removed replicas switched off",
    ),
    "deletion": (
        "answers that a name was deleted",
        "entries expired",
        "expiries checked at the replicas",
        "epochs begun",
        "erasures",
        "states refused as too old",
        "old caches checked",
        "updates that outlived their epoch",
        "inquiries after a deletion",
    ),
    "consensus": (
        "ballots outbid",
        "changes that a rival finished",
        "locks taken",
        "leases lost",
        "waiters served in order",
        "waiters that died",
        "ages checked",
    ),
    "paths": (
        "proposals for several calls",
        "requests for several names",
        "one-round reads",
        "write-back reads",
        "learnt states adopted",
        "contested claims",
        "answers with a delta",
        "answers in several pieces",
        "answers deferred",
        "large objects held back",
        "answers with a patch",
        "patches that were not empty",
        "answers with a census",
        "parked reads that gave a value",
        "parked reads that gave none",
        "late responses absorbed",
        "compactions",
        "cache evictions",
        "rounds that left out a busy replica",
        "rounds that asked only a quorum",
        "rounds widened",
        "sweeps that brought news",
    ),
}


def count_message(tally: Tally, message: Message, *, from_replica: bool) -> None:
    match message:
        case BatchRequest(asks=asks):
            tally["requests for several names"] += len(asks) > 1
        case BatchResponse(answers=answers):
            for answer in answers:
                tally["answers with a census"] += bool(answer.census)
                if answer.outcome is Outcome.DEFERRED:
                    tally["large objects held back" if answer.size else "answers deferred"] += 1
                elif answer.patch:
                    tally["answers with a patch"] += 1
                    tally["patches that were not empty"] += bool(answer.patch.buckets)
                elif answer.outcome is Outcome.SUPERSEDED:
                    tally["answers that a name was deleted"] += 1
                elif answer.outcome is Outcome.STALE:
                    tally["states refused as too old"] += 1
                elif answer.pieces:
                    tally["answers with a delta"] += answer.since > 0
                    tally["answers in several pieces"] += len(answer.pieces) > 1
        case Scan(round=round, after=after, contents=True):  # anti-entropy's rounds are negative
            tally["pages after a transfer's first"] += bool(after and round > 0)
        case Merge():
            tally["pages written by a replica taking over"] += from_replica


def _is_one_round_read(verdict: object, before: Proposal, *_: object) -> bool:
    first = isinstance(before.phase, Querying)
    values = [each.value for each in verdict.returns] if isinstance(verdict, Done) else []
    return first and any(isinstance(value, Reading) and value.state for value in values)


def _evicts(after: Cache[object, object], before: Cache[object, object], *put: object) -> bool:
    return isinstance(put[0], str) and bool(before.old) and after.old is not before.old


def _leaves_out(started: tuple[Rounds[object], object], *_: object) -> bool:
    return bool(started[0].open[started[0].number].unasked)


# Paths that no message reveals are counted by wrapping the function that takes them. Each
# predicate is given that function's result, and then its arguments.
_PATHS: Final[tuple[tuple[str, object, str, Callable[..., object]], ...]] = (
    ("proposals for several calls", transitions, "begin", lambda _, __, calls, *___: calls[1:]),
    ("one-round reads", transitions, "conclude", _is_one_round_read),
    ("write-back reads", learning, "_written_back", lambda returns, *_: returns),
    ("learnt states adopted", learning, "_adopted", lambda learnt, *_: learnt),
    ("contested claims", Claim, "contest", lambda claim, *_: claim and claim.rival),
    ("late responses absorbed", Batcher, "absorb_late", lambda new, old, *_: new is not old),
    ("compactions", entry, "_compacted", lambda new, _, old, *__: new.size < old.size),
    ("cache evictions", Cache, "put", _evicts),
    ("rounds that left out a busy replica", Rounds, "start", _leaves_out),
    ("entries expired", erasure, "expire", lambda new, old, *_: new[0].version > old.version),
    ("erasures", erasure, "erase", lambda new, old, *_: new[0] is not old),
    ("parked reads that gave a value", ParkedRead, "conclude", lambda reading, *_: reading),
    ("parked reads that gave none", ParkedRead, "conclude", lambda reading, *_: not reading),
    ("old caches checked", learning, "_validated", lambda *_: True),
    ("inquiries after a deletion", transitions, "_inquire", lambda end, *_: type(end) is not Done),
    ("ballots outbid", Consensus, "_outbid", lambda *_: True),
    ("changes that a rival finished", Consensus, "_adopted", lambda found, *_: found),
    ("rounds that asked only a quorum", Rounds, "start_narrow", lambda narrow, *_: narrow),
    ("rounds widened", Rounds, "widen", lambda widened, *_: widened[1]),
    ("sweeps that brought news", ReplicaDraft, "catch_up", lambda _, draft, *__: draft.writes),
)


@contextmanager
def counting_paths(tally: Tally) -> Iterator[None]:
    """Count into `tally` until the block ends. The wrapped functions behave as before."""

    def counted(event: str, function: Callable[..., object], test: Callable[..., object]) -> object:
        def counted(*arguments: object, **options: object) -> object:
            result = function(*arguments, **options)
            if test(result, *arguments):
                tally[event] += 1
            return result

        return counted

    with ExitStack() as patches:
        for event, owner, name, test in _PATHS:
            patches.callback(setattr, owner, name, original := getattr(owner, name))
            setattr(owner, name, counted(event, original, test))
        yield
