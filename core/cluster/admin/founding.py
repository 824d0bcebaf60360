"""Forming a cluster with no operator, from a list of addresses that every replica is given.

A replica that has lost its data looks just like a new one, and must not found a second cluster.
So three rules hold:

1. *Every* founder has to answer, and be blank. One founder that has its data, or is down, is
   enough to prevent a second cluster.
2. The founders first wait for some heartbeats. If the cluster has other members, or clients, their
   messages arrive meanwhile, and a founder that has had one stores that, and never founds.
3. Members still send `Hello` to the addresses of founders that they have replaced, so that rule 2
   applies to those too.

Founders need not agree on who acts. The same replicas give the same cluster, and `enlist` keeps a
replica from joining two.
"""

from collections.abc import Callable, Iterable
from typing import Final, NoReturn

from rla.core.cluster.admin.enlistment import form_from, identify
from rla.core.cluster.protocol.calls import Poll, Statuses
from rla.core.cluster.protocol.configuration import ClusterView, addresses_of
from rla.core.cluster.protocol.messages import Status
from rla.core.cluster.protocol.routines import Sleep
from rla.core.errors import InvalidValue, MembershipError
from rla.core.frozen import frozen
from rla.core.machine.address import normal_addresses, split_address
from rla.core.machine.calls import Caller

_POLL_SECONDS: Final = 0.5
_QUIET_POLLS: Final = 6  # three heartbeats


def checked_founders(addresses: Iterable[str]) -> tuple[str, ...]:
    founders = normal_addresses(addresses, repeats=False)
    for address in founders:
        host, port = split_address(address)
        if not port or host in ("0.0.0.0", "::"):
            raise InvalidValue(f"nobody can reach a founder at {address}: give its host and port")
    return founders


@frozen
class Founding:
    """One replica's part, whether or not it is among the `founders`."""

    founders: tuple[str, ...]
    id: str
    address: str
    view: Callable[[], ClusterView | None]  # the replica's, at present
    report: Callable[[str], None]  # is told what a blank replica waits for, whenever that changes
    replaces_self: bool = False  # whether replacement.py spares the operator a command

    async def run(self, caller: Caller) -> NoReturn:
        await self._leave_blank(caller)
        while True:
            if (view := self.view()) and (replaced := self._replaced(view)):
                await caller.submit(Poll(replaced, view=view))
            await caller.submit(Sleep(2 * _POLL_SECONDS))

    def _replaced(self, view: ClusterView) -> tuple[str, ...]:
        return tuple([address for address in self.founders if address not in addresses_of(view)])

    async def _leave_blank(self, caller: Caller) -> None:
        reported, runs, quiet = None, frozenset[tuple[str, int]](), 0
        while self.view() is None:
            found = await caller.submit(Poll(self.founders))
            obstacle = self._obstacle(found)
            # A founder that restarts may have missed a message, so the wait begins again.
            quiet = quiet + 1 if obstacle is None and _runs(found) == runs else 0
            runs = _runs(found)
            if quiet >= _QUIET_POLLS:
                obstacle = await self._found(caller, runs)
            if obstacle not in (None, reported) and self.view() is None:
                self.report(reported := obstacle)
            await caller.submit(Sleep(_POLL_SECONDS))

    async def _found(self, caller: Caller, runs: frozenset[tuple[str, int]]) -> str | None:
        try:
            found = await identify(caller, self.founders)
            if _runs(found) == runs and self._obstacle(found) is None:
                await form_from(caller, found)
        except MembershipError as error:
            return f"cannot found the cluster yet: {error}"
        return None

    def _obstacle(self, found: Statuses) -> str | None:
        """Why no cluster may be founded now."""
        statuses = {at: status for at, status in found.items() if isinstance(status, Status)}
        if views := [status.view for status in statuses.values() if status.view]:
            own = next((at for at, s in statuses.items() if s.replica == self.id), self.address)
            return self._how_to_join(views[0], own)
        if any(status.has_met_cluster for status in statuses.values()):
            return (
                "founding no cluster, since a replica or a client of an earlier one has called a "
                "founder: take this replica in with `rla member`, or if that cluster is gone for "
                f"good, run `rla init {' '.join(self.founders)}`"
            )
        silent = [f"{at} ({found[at]})" for at in self.founders if at not in statuses]
        return f"waiting for the founders at {', '.join(silent)}" if silent else None

    def _how_to_join(self, view: ClusterView, own: str) -> str:
        cluster = view.committed.cluster
        if self.id in view.replicas:
            return f"about to join cluster {cluster}"
        if self.replaces_self and own in addresses_of(view):
            return f"cluster {cluster} exists already, and has a member at this address"
        command = f"replace {own} {own}" if own in addresses_of(view) else f"add {own}"
        return f"cluster {cluster} exists already: take this replica in with `rla member {command}`"


def _runs(found: Statuses) -> frozenset[tuple[str, int]]:
    return frozenset((s.replica, s.mark.run) for s in found.values() if isinstance(s, Status))
