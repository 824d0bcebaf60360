"""Changing a cluster's members, with every check made before anything is proposed."""

from collections.abc import Callable, Iterable, Mapping, Set

from rla.core.cluster.admin import reservations
from rla.core.cluster.admin.enlistment import enlist, identify, refuse_copies
from rla.core.cluster.admin.reservations import Reservation
from rla.core.cluster.protocol.calls import Advance, GetView, NewToken, Poll, Statuses
from rla.core.cluster.protocol.configuration import (
    ClusterConfiguration,
    ClusterView,
    Member,
    addresses_of,
)
from rla.core.cluster.protocol.messages import Status
from rla.core.errors import LimitExceeded, MembershipError
from rla.core.machine.address import listed, normal_address, normal_addresses
from rla.core.machine.calls import Caller


async def members(caller: Caller) -> tuple[Member, ...]:
    return (await caller.submit(GetView())).committed.listing()


async def reconfigure(
    caller: Caller,
    add: Iterable[str],
    remove: Iterable[str],
    votes: Mapping[str, int],
    progress: Callable[[int], object] | None,
) -> tuple[Member, ...]:
    add = normal_addresses(add, repeats=False)
    remove = tuple(map(_normal, listed(remove)))
    votes = {_normal(which): count for which, count in votes.items()}
    view = await caller.submit(GetView())
    while True:
        try:
            proposal = await _prepare(caller, view, add, remove, votes)
            break
        except MembershipError:
            # The refusal may rest on a view that another change has overtaken since.
            judged, view = view, await caller.submit(GetView())
            if view == judged:
                raise
    while not (step := await caller.submit(Advance(proposal))).committed:
        if progress:
            progress(step.moved)
    # This round takes the commit to a quorum of the new members: the old ones may then stop.
    return await members(caller)


def _normal(address_or_id: str) -> str:
    return normal_address(address_or_id) if ":" in address_or_id else address_or_id


async def _prepare(
    caller: Caller,
    view: ClusterView,
    add: tuple[str, ...],
    remove: tuple[str, ...],
    votes: Mapping[str, int],
) -> ClusterConfiguration:
    """Check the change, enlist its new replicas and reserve it. Returns what to propose."""
    current = view.target
    newcomers = await identify(caller, add)
    named = [which for which in (*remove, *votes) if ":" in which]
    found = {**await caller.submit(Poll(listed([*addresses_of(view), *named]))), **newcomers}

    refuse_copies(found)
    joining = _admit(current, newcomers, found)
    leaving = _dismiss(current, remove, newcomers, found)
    proposal = current.changed(joining, leaving, {})
    weights = {id: n for which, n in votes.items() for id in _resolve(proposal, which, found)}
    proposal = proposal.changed({}, (), weights)
    if proposal == current:
        return current
    live = {id for id, address in proposal.directory.items() if is_live(id, found.get(address))}
    _check_alone(view, proposal, joining, live, found)

    # Enlist first, to keep the time between reserving and proposing short: a client that dies in
    # between leaves a reservation that holds up other removals.
    await enlist(caller, view, joining)
    token = await caller.submit(NewToken())
    grants = proposal.voting.grants - current.voting.grants
    reservation = Reservation(token, view.committed.digest, proposal.digest, leaving, grants)
    standing = await reservations.reserve(caller, reservation)
    try:
        reservations.check_reserved(view, proposal, live, standing)
    except (MembershipError, LimitExceeded):
        await reservations.withdraw(caller, reservation)
        raise
    return proposal


def _is_at(id: str, status: Status | str | None) -> bool:
    return isinstance(status, Status) and status.replica == id and not status.disqualified


def is_live(id: str, status: Status | str | None) -> bool:
    """Whether replica `id` gave this answer, and can be counted on for a quorum."""
    return isinstance(status, Status) and _is_at(id, status) and not status.unfit


def _admit(
    current: ClusterConfiguration, newcomers: Mapping[str, Status], found: Statuses
) -> dict[str, str]:
    """The addresses, by id, of those newcomers that are not members yet."""
    answers = [(id, found.get(current.directory[id])) for id in sorted(current.members)]
    statuses = [s for id, s in answers if isinstance(s, Status) and s.replica == id]
    # A custom lattice that a quorum has registered may be in use, so newcomers need it too.
    needed = {
        lattice
        for status in statuses
        for lattice in status.lattices
        if current.is_quorum({s.replica for s in statuses if lattice in s.lattices})
    }
    joining = {}
    for address, status in newcomers.items():
        if status.cluster not in (None, current.cluster):
            raise MembershipError(
                f"{address} belongs to another cluster ({status.cluster}): only a replica with an "
                "empty data folder can be added"
            )
        if status.replica in current.removed:
            raise MembershipError(
                f"{address} was removed from this cluster: start it on an empty data folder to "
                "add it again"
            )
        if status.disqualified:
            raise MembershipError(
                f"{address} is disqualified, as {status.disqualified}: start it on an empty data "
                "folder to add it"
            )
        if status.replica not in current.members:
            if missing := sorted(needed.difference(status.lattices)):
                raise MembershipError(
                    f"{address} lacks a lattice that the members have, {missing[0]}: "
                    "start it with the same ones"
                )
            joining[status.replica] = address
        elif (known := current.directory[status.replica]) != address and not _is_at(
            status.replica, found.get(known)
        ):
            raise MembershipError(
                f"{address} is the member that was at {known}: if it has moved there with its "
                f"data, use `rla member move {address}`"
            )
    return joining


def _dismiss(
    current: ClusterConfiguration,
    remove: tuple[str, ...],
    newcomers: Mapping[str, Status],
    found: Statuses,
) -> frozenset[str]:
    """The ids of the members to remove."""
    leaving = frozenset(id for which in remove for id in _resolve(current, which, found))
    for address, status in newcomers.items():
        if status.replica in leaving:
            if not any(current.directory.get(id) == address for id in current.removed):
                raise MembershipError(f"{address} cannot replace itself: it still has its data")
            leaving -= {status.replica}  # this very replacement was proposed before
    for address, status in newcomers.items():
        if leaving and status.replica in current.members:
            raise MembershipError(
                f"{address} is a member already, so it cannot take another's place: name a blank "
                "replica, or just remove the old one"
            )
    return leaving


def _resolve(known: ClusterConfiguration, which: str, found: Statuses) -> list[str]:
    """The members that an address or id stands for. Empty if it was removed already."""
    ids = [id for id, address in known.directory.items() if which in (id, address)]
    status = found.get(which)
    there = status.replica if isinstance(status, Status) else ""
    if there in known.directory and known.members.isdisjoint(ids):
        ids = [there]  # the same replica, under another spelling of its address
    if not ids:
        names = ", ".join(map(str, known.listing()))
        raise MembershipError(f"{which} is not a member of this cluster, whose members are {names}")
    members = [id for id in ids if id in known.members]
    if len(members) > 1 and known.moves:
        raise MembershipError(f"{' and '.join(members)} are both known at {which}: name one by id")
    return members


def _check_alone(
    view: ClusterView,
    proposal: ClusterConfiguration,
    joining: Mapping[str, str],
    live: Set[str],
    found: Statuses,
) -> None:
    for member in proposal.listing():
        if member.id not in joining and member.address in joining.values():
            raise MembershipError(
                f"{member.address} is the address of member {member.id}, whose data folder is "
                f"gone: use `rla member replace {member.address} {member.address}`"
            )
    if not proposal.members:
        raise MembershipError("that would leave the cluster with no members")
    if not view.proposing(proposal).has_quorums(live):
        absent = (proposal.member(id) for id in {*view.replicas, *joining} - live)
        silent = sorted(_absence(member, found.get(member.address)) for member in absent)
        raise MembershipError(
            f"that would leave no live quorum, as {', '.join(silent)}: bring "
            "them back, or remove or replace them first"
        )


def _absence(member: Member, status: Status | str | None) -> str:
    if isinstance(status, Status) and status.replica == member.id and status.disqualified:
        return f"{member} is disqualified ({status.disqualified})"
    if isinstance(status, Status) and status.replica == member.id and status.unfit:
        return f"{member} is unfit to serve ({status.unfit})"
    return f"{member} did not answer"
