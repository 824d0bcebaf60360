"""What holds of a client after every step. The simulator checks this; a real client does not.

Each check looks only at the parts that the step replaced, to be cheap enough for every step.
"""

from collections.abc import Iterator

from rla.core.cluster.client.batcher import Batch
from rla.core.cluster.client.machine import ClientState
from rla.core.cluster.client.phases import Proposal
from rla.core.cluster.client.routines import Routines


def client_violations(before: ClientState, after: ClientState) -> Iterator[str]:
    """The invariants that a step broke, in words."""
    if after._view is not before._view or after._session is not before._session:
        yield from _of_growth(before, after)
    if after._rounds is not before._rounds:
        yield from _of_rounds(after)
    if after._batcher is not before._batcher:
        yield from _of_names(after)
        for name, proposal in after._batcher.running.unlike(before._batcher.running).items():
            if after._batcher.cache.get(name):
                yield f"{name!r} is both running and cached"
            yield from _of_proposal(proposal, after._session.epoch)
    if after._routines.busy is not before._routines.busy:
        routines = after._routines
        if any(routines.idle.get(key) for key in routines.busy):
            yield "a routine is both busy and idle"


def routines_of(client: ClientState) -> Routines:
    return client._routines


def _of_growth(before: ClientState, after: ClientState) -> Iterator[str]:
    old, new = before._view, after._view
    if old and (new is None or new.join(old) is not new):
        yield "the view went back"
    if after._session.epoch < before._session.epoch:
        yield "the epoch went back"
    if after._rounds.number < before._rounds.number:
        yield "a round's number will be used again"


def _of_rounds(client: ClientState) -> Iterator[str]:
    session, view = client._session, client._view
    for number, round in client._rounds.open.items():
        if view is None or number <= session.first_round:
            yield "a round is open that was not begun under the present view"
        if len(round.responses) > 1 and len(round.responded) < len(round.responses):
            yield "a replica is counted twice in one round"
        if not session.retrying:
            yield "a round is open, and no timer will repeat its requests"


def _of_names(client: ClientState) -> Iterator[str]:
    batcher, placed = client._batcher, [*client._batcher.ready, *client._batcher.paused]
    for round in client._rounds.open.values():
        placed += round.purpose.names if type(round.purpose) is Batch else ()
    names = {*batcher.waiting, *batcher.running}
    if len(placed) != len(names) or not names.issubset(placed):
        yield f"the names {sorted(names)} have calls, but {sorted(placed)} are scheduled"


def _of_proposal(proposal: Proposal, epoch: int) -> Iterator[str]:
    name, lattice, progress = proposal.name, proposal.type.lattice, proposal.progress
    if proposal.origin.born > epoch:
        yield f"the candidate of {name!r} is born in an epoch that has not begun"
    if any(waiter.call.name != name for waiter in proposal.waiters):
        yield f"the proposal on {name!r} has a call on another name"
    for replica in progress.replicas:
        if lattice.difference(replica.unacknowledged, progress.candidate) is not None:
            yield f"the candidate of {name!r} lacks what is yet to be sent to a replica"
