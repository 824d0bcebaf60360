"""Telling a cluster that members have restarted at new addresses, with their data.

Quorums go by id, so an address has no bearing on safety, and a move needs no quorum. That is what
lets a cluster carry on when all its members have moved.
"""

from collections.abc import Iterable, Mapping
from functools import reduce

from rla.core.cluster.admin.enlistment import identify, refuse_copies
from rla.core.cluster.protocol.calls import Poll
from rla.core.cluster.protocol.configuration import ClusterView, Member, addresses_of
from rla.core.cluster.protocol.messages import EARLIER_RELEASE, Status
from rla.core.errors import MembershipError, Unavailable
from rla.core.machine.address import listed, normal_addresses
from rla.core.machine.calls import Caller
from rla.core.view import View


async def move(caller: Caller, addresses: Iterable[str]) -> tuple[Member, ...]:
    """From now on, know the members that answer at `addresses` by those addresses."""
    movers = await identify(caller, normal_addresses(addresses, repeats=False))
    view = _common_view(movers)
    others = await caller.submit(Poll(tuple(at for at in addresses_of(view) if at not in movers)))
    refuse_copies({**others, **movers})
    for address, status in others.items():
        if status == EARLIER_RELEASE:
            raise MembershipError(f"{address} could not follow a move, as {status}")
        if isinstance(status, Status) and status.view and status.cluster == view.committed.cluster:
            view = view.join(status.view)
    for address, status in movers.items():
        if status.replica not in view.replicas:
            raise MembershipError(f"{address} is not a member: start it empty, and add it")

    directory = view.target.directory
    changes = {s.replica: at for at, s in movers.items() if directory[s.replica] != at}
    view = View(view.committed.moved(changes), view.pending)
    # A replica answers only once the view is on its disk, and then tells the others by itself.
    told = await caller.submit(Poll(listed([*movers, *addresses_of(view)]), view=view))
    for address, mover in movers.items():
        status = told[address]
        if isinstance(status, str):
            raise Unavailable(f"{address} stopped answering ({status}): run the move again")
        if not status.view or status.view.target.directory.get(mover.replica) != address:
            raise MembershipError(f"another move of {mover.replica} overtook this one: try again")
    return view.committed.listing()


def _common_view(movers: Mapping[str, Status]) -> ClusterView:
    views = []
    for address, status in movers.items():
        if status.view is None:
            raise MembershipError(f"{address} is a blank replica: use `rla member replace`")
        if status.disqualified:
            raise MembershipError(
                f"{address} is disqualified, as {status.disqualified}: start it on an empty data "
                "folder, and use `rla member replace`"
            )
        views.append(status.view)
    if len({view.committed.cluster for view in views}) != 1:
        raise MembershipError("name one or more replicas, all of the same cluster")
    return reduce(View.join, views)
