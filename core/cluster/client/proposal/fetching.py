"""Getting a large set, map or counter from quorums, at the cost of one copy or less.

A replica that would have to send such an object whole defers its answer. The proposal then makes a
detour. It asks one replica for what it lacks, and makes of that a *guess* at the object. In the
next round it sends a sketch of the guess (lattices/sketch.py), and each replica answers with a
patch: only the buckets in which its own state differs.

    None ──a replica defers──> Fetching ──> Comparing

A guess is never joined into the candidate. The guess with a replica's patch is exactly the whole
state that the replica would have sent, and is taken as that. So a bad guess costs only bytes, and
no other part of the protocol knows of any of this.
"""

from typing import NamedTuple, TypeAlias

from rla.core.cluster.client.proposal.progress import Progress
from rla.core.cluster.protocol.messages import DEFER_IF_LARGE, Answer, Outcome
from rla.core.lattices.encoded import EncodedLattice, EncodedState, Loaded, WireState
from rla.core.lattices.sketch import Sketch, buckets_for, survivors


class Fetching(NamedTuple):
    """The next round is the detour. It carries no change, and counts toward no quorum."""

    others: frozenset[str]  # all replicas but the one to ask
    size: int  # of the object
    sketch: Sketch  # of the last guess, or of nothing


class Comparing(NamedTuple):
    sketch: Sketch
    is_fresh: bool  # whether this proposal made the guess. If so, no replica defers again.


Fetch: TypeAlias = Fetching | Comparing | None


def offer(fetch: Fetch, since: int) -> bytes:
    """The `sketch` of an ask that may be answered with the whole state. A replica that we have a
    version from most likely will not, and so is not sent an old sketch."""
    is_useful = type(fetch) is Comparing and (fetch.is_fresh or not since)
    return fetch.sketch.digests if fetch and is_useful else DEFER_IF_LARGE


def after_round(
    fetch: Fetch,
    progress: Progress,
    answers: tuple[tuple[str, Answer], ...],
    replicas: tuple[str, ...],
    bucket_bytes: int,
) -> Fetch:
    """Begin the detour if a replica has deferred. It goes to one that can send a delta, if any."""
    sizes = {id: it.size for id, it in answers if it.outcome is Outcome.DEFERRED and it.size}
    if not sizes:
        return fetch
    able = [id for id, it in answers if id in sizes or it.outcome is Outcome.MERGED]
    source = [*sizes, *[it.id for it in progress.replicas if it.id in able and it.version]][-1]
    size = max(sizes.values())
    buckets = buckets_for(size, bucket_bytes)
    sketch = fetch.sketch if fetch and len(fetch.sketch.keys) == buckets else Sketch.empty(buckets)
    return Fetching(frozenset(replicas) - {source}, size, sketch)


def guess(lattice: EncodedLattice, candidate: EncodedState, answer: Answer) -> EncodedState:
    """From the detour's answer."""
    if answer.outcome is not Outcome.MERGED:
        return candidate
    if not answer.since:
        return lattice.load_all(answer.pieces)
    state = lattice.join(candidate, lattice.load_all(answer.pieces))
    return survivors(state, answer.census) if answer.census else state


def with_sketch(answer: Answer, sketch: Sketch) -> Answer:
    """What stands in for the detour's answer once its guess has been sketched, which takes several
    steps (client/loading.py). As it is DEFERRED, nothing can take it for a replica's state."""
    return Answer(answer.name, Outcome.DEFERRED, pieces=(WireState(sketch),))


def after_detour(fetch: Fetching, answer: Answer) -> Fetch:
    sketch = answer.pieces[0] if answer.pieces else None
    return Comparing(sketch, True) if isinstance(sketch, Sketch) else fetch


def whole(fetch: Fetch, lattice: EncodedLattice, answer: Answer) -> Answer:
    """An answer with the whole state in place of its patch. A patch for some other sketch, as in a
    late response, is no answer."""
    if answer.patch is None:
        return answer
    if fetch is None or fetch.sketch.id != answer.patch.sketch:
        return Answer(answer.name, Outcome.DEFERRED)
    state = fetch.sketch.patched(answer.patch.buckets, lattice.load_all(answer.pieces))
    return answer._replace(pieces=(WireState(Loaded(state)),), patch=None)
