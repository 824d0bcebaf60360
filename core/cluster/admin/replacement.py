"""A replica that has lost its data takes the place of its former self, with no operator.

Its *former self* is the member at whose address it now answers. The change is an ordinary one
(reconfiguration.py), so it is safe whatever has become of that member: even one that still runs
somewhere is merely removed. What has to be decided here is whether an operator would want it.

1. The replica only ever replaces the member at its own address. Any other may just be cut off.
2. The cluster must have called it there. Otherwise the address may lead the others to the member,
   alive and well, and only this replica to itself.
3. No other change is pending. The replicas finish that by themselves, and it may settle the matter.
4. The other members hold a quorum that is fit to serve. Without one, writes may be lost, and only
   a person can accept that.

Nothing is remembered between attempts, so a crash at any point does no harm. A replica that was
enlisted just before it crashed is no longer blank, but is in no configuration, and tries again.
"""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from functools import reduce
from typing import Final, TypeAlias, assert_never

from rla.core.cluster.admin.reconfiguration import is_live, reconfigure
from rla.core.cluster.protocol.calls import GetView, Poll, Statuses
from rla.core.cluster.protocol.configuration import ClusterView, Member, addresses_of
from rla.core.cluster.protocol.messages import Status
from rla.core.cluster.protocol.routines import Sleep
from rla.core.errors import RlaError
from rla.core.frozen import frozen
from rla.core.machine.calls import Caller
from rla.core.view import View

_POLL_SECONDS: Final = 1.0
_LONGEST_PAUSE: Final = 300.0  # after attempts that fail, each of which may store a reservation


@frozen
class Replace:
    former: Member
    view: ClusterView  # on which this was decided


@frozen
class Wait:
    reason: str | None = None  # None while the replica is not known to have a former self


@frozen
class Settled:
    """The replica is a member, or was one and has been removed."""


Decision: TypeAlias = Replace | Wait | Settled


def decide(me: str, found: Statuses) -> Decision:
    """What replica `me` should do, given the answers at the founders' and members' addresses."""
    views = _views(found)
    if len({view.committed.cluster for view in views}) != 1:
        return Wait("the founders belong to different clusters" if views else None)
    view = reduce(View.join, views)
    if me in view.committed.members or me in view.committed.removed:
        return Settled()
    former = _former_self(me, view, found)
    if former is None or me in view.replicas:
        return Wait()
    if not _was_called(found[former.address]):
        return Wait(f"no member has called this replica at {former.address}")
    if view.pending:
        return Wait("another change of members is pending")
    others = [member for member in view.committed.listing() if member != former]
    live = {member.id for member in others if is_live(member.id, found.get(member.address))}
    if not view.has_quorums(live):
        absent = ", ".join(member.address for member in others if member.id not in live)
        return Wait(f"the other members have no quorum{f' without {absent}' if absent else ''}")
    return Replace(former, view)


def _views(found: Statuses) -> list[ClusterView]:
    return [status.view for status in found.values() if isinstance(status, Status) and status.view]


def _former_self(me: str, view: ClusterView, found: Statuses) -> Member | None:
    for member in view.target.listing():
        status = found.get(member.address)
        if isinstance(status, Status) and status.replica == me:
            return member
    return None


def _was_called(own: Status | str) -> bool:
    """One that has a view was enlisted: by an operator, or by itself once it had been called."""
    return isinstance(own, Status) and (own.has_met_cluster or own.view is not None)


@frozen
class Replacement:
    """The part of one replica, which finds its cluster through `founders`."""

    founders: tuple[str, ...]
    id: str
    connect: Callable[[tuple[str, ...]], AbstractAsyncContextManager[Caller]]  # gives a new client
    report: Callable[[str], None]

    async def run(self) -> None:
        """Returns once the replica is a member, however it became one."""
        reported, pause = None, _POLL_SECONDS
        # With seeds, this client would call the replica itself, and so pass for the cluster.
        async with self.connect(()) as onlooker:
            while True:
                match decide(self.id, await self._look(onlooker)):
                    case Settled():
                        return
                    case Wait(reason):
                        if reason not in (None, reported):
                            self.report(f"not replacing a former self yet, as {reason}")
                        reported = reason
                        await onlooker.submit(Sleep(_POLL_SECONDS))
                    case Replace(former, view):
                        await self._replace(former, view)
                        await onlooker.submit(Sleep(pause))
                        pause = min(2 * pause, _LONGEST_PAUSE)
                    case decision:
                        assert_never(decision)

    async def _look(self, caller: Caller) -> Statuses:
        """Each answer may bring a newer view, with more members to ask."""
        found: dict[str, Status | str] = {}
        unasked = set(self.founders)
        while unasked:
            found |= await caller.submit(Poll(tuple(sorted(unasked))))
            unasked = {at for view in _views(found) for at in addresses_of(view)} - set(found)
        return found

    async def _replace(self, former: Member, view: ClusterView) -> None:
        # By id, so that a late attempt cannot remove a successor at the same address.
        add, remove = [former.address], [former.id]
        votes = {self.id: former.votes} if former.votes != 1 else {}
        try:
            async with self.connect(tuple(addresses_of(view))) as client:
                if await _is_current(client, view):
                    self.report(f"replacing the former self, {former}, whose data is gone")
                    await reconfigure(client, add, remove, votes, None)
        except RlaError as error:
            self.report(f"could not replace {former}, and will try again: {error}")


async def _is_current(client: Caller, view: ClusterView) -> bool:
    """A poll waits seconds for a silent member, and meanwhile the former self may be removed."""
    return await client.submit(GetView()) == view
