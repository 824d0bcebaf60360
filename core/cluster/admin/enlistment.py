"""Finding out who is at an address, and taking blank replicas into a cluster."""

from collections.abc import Iterable, Mapping

from rla.core.cluster.protocol.calls import Poll
from rla.core.cluster.protocol.configuration import ClusterConfiguration, ClusterView, Member
from rla.core.cluster.protocol.messages import Stage, Status
from rla.core.errors import MembershipError
from rla.core.machine.address import normal_addresses
from rla.core.machine.calls import Caller
from rla.core.view import View


async def form_cluster(caller: Caller, addresses: Iterable[str]) -> tuple[Member, ...]:
    """Form a cluster from blank replicas. If they already are one, do nothing."""
    found = await identify(caller, normal_addresses(addresses, repeats=False))
    return await form_from(caller, found)


async def form_from(caller: Caller, found: Mapping[str, Status]) -> tuple[Member, ...]:
    """`found` is what `identify` gave."""
    if not found:
        raise MembershipError("a cluster needs at least one replica")
    first = ClusterConfiguration.founding(
        {status.replica: address for address, status in found.items()}
    )
    views = [status.view for status in found.values() if status.view]
    if len(views) == len(found) and len({view.committed.cluster for view in views}) == 1:
        for view in views:
            if view.committed.members == first.members:
                return view.committed.listing()
    for address, status in found.items():
        if status.view and status.view.committed != first:
            raise MembershipError(
                f"{address} already belongs to cluster {status.cluster}: to change that cluster "
                "use `rla member`, and to form a new one start replicas with empty data folders"
            )
    await enlist(caller, View(first), first.directory)
    return first.listing()


async def identify(caller: Caller, addresses: tuple[str, ...]) -> dict[str, Status]:
    """The distinct replicas at `addresses`, each under its advertised address if it has one."""
    found = _all_answered(await caller.submit(Poll(addresses)), addresses)
    refuse_copies(found)
    seen: dict[str, str] = {}
    for address, status in found.items():
        if seen.setdefault(status.replica, address) != address:
            raise MembershipError(f"{seen[status.replica]} and {address} are the same replica")
    known_by = {status.advertise or address: status for address, status in found.items()}
    if list(known_by) != list(found):
        confirmed = await caller.submit(Poll(tuple(known_by)))
        for address, status in found.items():
            other = confirmed[status.advertise or address]
            if isinstance(other, str) or other.replica != status.replica:
                reason = other if isinstance(other, str) else "another replica answers there"
                raise MembershipError(
                    f"{address} advertises {status.advertise}, but is not found there ({reason})"
                )
    return known_by


def copies(found: Mapping[str, Status | str]) -> dict[str, list[str]]:
    """The replicas that answer from two runs at once, by id, with an address for each run."""
    runs: dict[str, dict[int, str]] = {}
    for address, status in sorted(found.items()):
        if isinstance(status, Status):
            runs.setdefault(status.replica, {})[status.mark.run] = address
    return {id: list(places.values()) for id, places in runs.items() if len(places) > 1}


def refuse_copies(found: Mapping[str, Status | str]) -> None:
    for id, addresses in copies(found).items():
        raise MembershipError(
            f"replica {id} exists twice, at {' and '.join(addresses)}: stop the copy, and never "
            "start it on that data folder again"
        )


def _all_answered(found: Mapping[str, Status | str], addresses: Iterable[str]) -> dict[str, Status]:
    statuses = {}
    for address in addresses:
        status = found[address]
        if isinstance(status, str):
            raise MembershipError(
                f"no replica answers at {address} ({status}): check the address, and that "
                "`rla serve` runs there"
            )
        statuses[address] = status
    return statuses


async def enlist(caller: Caller, view: ClusterView, replicas: Mapping[str, str]) -> None:
    """Bind blank replicas, given by id with their addresses, to the cluster of `view`.

    All are pledged before any joins, so that a cluster that loses a race for one binds none.
    """
    ids, addresses, cluster = tuple(replicas), tuple(replicas.values()), view.committed.cluster

    async def ask(stage: Stage) -> None:
        found = await caller.submit(Poll(addresses, (stage, view, ids)))
        for id, (address, status) in zip(ids, _all_answered(found, addresses).items(), strict=True):
            owner = status.cluster or (status.pledged_to if stage is Stage.PLEDGE else None)
            if status.replica != id:
                raise MembershipError(f"the replica at {address} has just been swapped: try again")
            if owner != cluster:
                raise MembershipError(f"{address} is being taken into another cluster")

    try:
        await ask(Stage.PLEDGE)
    except MembershipError:
        await caller.submit(Poll(addresses, (Stage.RELEASE, view, ids)))
        raise
    await ask(Stage.JOIN)
