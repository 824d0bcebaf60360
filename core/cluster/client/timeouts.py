"""What to tell a caller whose time is up: who was silent, and what may still happen."""

from typing import Final

from rla.core.cluster.client.batcher import Batcher
from rla.core.cluster.client.proposal.errors import obstacle
from rla.core.cluster.client.requests import Purpose
from rla.core.cluster.client.rounds.discovery import Discovery
from rla.core.cluster.client.rounds.open_rounds import Rounds
from rla.core.cluster.client.waiting import Awaited
from rla.core.cluster.protocol.calls import (
    Advance,
    AwaitChange,
    ChangingCall,
    Delete,
    ListPage,
    ObjectCall,
    Query,
)
from rla.core.cluster.protocol.configuration import ClusterView, addresses_of
from rla.core.cluster.protocol.keys import shown
from rla.core.cluster.protocol.routines import Delegate
from rla.core.errors import Unavailable

_OUTBID: Final = "other clients kept changing it"


def silence(view: ClusterView | None, rounds: Rounds[Purpose], discovery: Discovery) -> str:
    if view is None:
        return f"no cluster was found at {discovery.explain(discovery.seeds)}"
    if oldest := [round for _, round in rounds][:1]:
        silent = discovery.explain({view.target.directory[id] for id in oldest[0].silent})
        return f"no quorum answered; silent: {silent}"
    addresses = addresses_of(view)
    troubled = [address for address in addresses if address in discovery.trouble]
    silent = discovery.explain(troubled) or f"some of {', '.join(addresses)}"
    return f"no quorum answered; silent: {silent}"


def timed_out(
    late: Awaited, cause: str, view: ClusterView | None, batcher: Batcher, *, is_answered: bool
) -> Unavailable:
    """`cause` says who is silent. `is_answered` is whether quorums have lately answered."""
    call, seconds = late.call, late.timeout
    what, outcome = "the call", ""
    if isinstance(call, Query | AwaitChange | ListPage | Delegate) and call.freshness:
        return Unavailable(
            f"the watch on {shown(call.name)!r} may be stale: nothing has confirmed it for "
            f"{call.freshness.stale_after:g} s, as {cause}."
        )
    if isinstance(call, ObjectCall | Delegate):
        what = f"the call on {shown(call.name)!r}"
        is_update = isinstance(call, ChangingCall | Delete)
        updates = call.updates if isinstance(call, Delegate) else is_update
        outcome = " The update may still take effect." if updates else ""
        if isinstance(call, Delegate) and is_answered and call.name not in batcher.queued:
            is_open = call.name in batcher.running
            cause = f"{cause}, or {_OUTBID}" if is_open else _OUTBID
        if view and (proposal := batcher.running.get(call.name)):
            cause = obstacle(proposal, view) or cause
    elif isinstance(call, Advance):
        what, outcome = "the reconfiguration", " The replicas will finish it when they can."
    return Unavailable(f"{what} timed out after {seconds:g} s: {cause}.{outcome}")


def beyond_recovery(name: str, view: ClusterView, discovery: Discovery) -> Unavailable:
    gone = discovery.explain({view.target.directory[id] for id in discovery.gone(view)})
    return Unavailable(
        f"the watch on {shown(name)!r} cannot recover, since too many replicas are gone for good: "
        f"{gone}. If the cluster was formed anew, connect again."
    )
