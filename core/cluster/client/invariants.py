"""What holds of a client after every step. The simulator checks this; a real client does not.

Each check looks only at the parts that the step replaced, to be cheap enough for every step.
"""

from collections.abc import Iterator

from rla.core.cluster.client.batcher import Batch
from rla.core.cluster.client.machine import ClientState
from rla.core.cluster.client.proposal.phases import Proposal
from rla.core.cluster.client.routines import Routines
from rla.core.cluster.protocol.calls import SingleRoundCall


def check_invariants(before: ClientState, after: ClientState) -> None:
    """Raises AssertionError, in words, if the step between these two states broke an invariant."""
    if broken := [*_violations(before, after)]:
        raise AssertionError("; ".join(broken))


def routines_of(client: ClientState) -> Routines:
    return client._routines


def _violations(before: ClientState, after: ClientState) -> Iterator[str]:
    if after._peers is not before._peers:
        yield from _of_peers(before, after)
    if after._rounds is not before._rounds:
        yield from _of_rounds(before, after)
    if after._waiting.needs_ticks and not after._waiting.is_ticking:
        yield "a call waits, and no timer will end it"
    if after._batcher is not before._batcher:
        yield from _of_names(after)
        for name, proposal in after._batcher.running.unlike(before._batcher.running).items():
            if after._batcher.cache.get(name):
                yield f"{name!r} is both running and cached"
            yield from _of_proposal(proposal, after)
    if after._routines.busy is not before._routines.busy:
        routines = after._routines
        if any(routines.idle.get(key) for key in routines.busy):
            yield "a routine is both busy and idle"


def _of_peers(before: ClientState, after: ClientState) -> Iterator[str]:
    old, new = before._peers.view, after._peers.view
    if old and old is not new and (new is None or new.join(old) is not new):
        yield "the view went back"
    if after._peers.epoch < before._peers.epoch:
        yield "the epoch went back"


def _of_rounds(before: ClientState, after: ClientState) -> Iterator[str]:
    if after._rounds.number < before._rounds.number:
        yield "a round's number will be used again"
    for number, round in after._rounds.open.items():
        if after._peers.view is None or number <= after._rounds.before_view:
            yield "a round is open that was not begun under the present view"
        if len(round.responses) > 1 and len(round.responded) < len(round.responses):
            yield "a replica is counted twice in one round"
        if not after._waiting.is_ticking:
            yield "a round is open, and no timer will repeat its requests"


def _of_names(client: ClientState) -> Iterator[str]:
    batcher, placed = client._batcher, [*client._batcher.ready, *client._batcher.paused]
    for round in client._rounds.open.values():
        placed += round.purpose.names if isinstance(round.purpose, Batch) else ()
    names = {*batcher.queued, *batcher.running}
    if len(placed) != len(names) or not names.issubset(placed):
        yield f"the names {sorted(names)} have calls, but {sorted(placed)} are scheduled"


def _of_proposal(proposal: Proposal, client: ClientState) -> Iterator[str]:
    name, lattice, progress = proposal.name, proposal.type.lattice, proposal.progress
    if proposal.origin.born > client._peers.epoch:
        yield f"the candidate of {name!r} is born in an epoch that has not begun"
    for waiter in proposal.waiters:
        if waiter.call.name != name:
            yield f"the proposal on {name!r} has a call on another name"
        if waiter.number not in client._waiting.calls:
            yield f"the proposal on {name!r} has a call that nobody waits for"
        if isinstance(waiter.call, SingleRoundCall) and len(proposal.waiters) > 1:
            yield f"a single-round call on {name!r} shares its proposal"
    for replica in progress.replicas:
        if lattice.difference(replica.unacknowledged, progress.candidate) is not None:
            yield f"the candidate of {name!r} lacks what is yet to be sent to a replica"
