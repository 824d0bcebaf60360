"""What state a cluster is in, found by asking each replica. It needs no quorum."""

from collections.abc import Iterable, Mapping, Set
from functools import partial
from typing import Literal

import trio

from rla.core import Caller, Unavailable
from rla.core.cluster.admin.enlistment import copies
from rla.core.cluster.protocol.calls import GetView, Poll
from rla.core.cluster.protocol.configuration import ClusterConfiguration, ClusterView, addresses_of
from rla.core.cluster.protocol.messages import Status
from rla.core.frozen import frozen
from rla.core.machine.address import normal_addresses


@frozen
class MemberReport:
    """One member, or one replica that is about to be."""

    id: str
    address: str
    votes: int
    role: Literal["member", "joining", "leaving"]
    health: Literal["up", "down", "wiped", "other cluster", "disqualified", "duplicated"]
    reason: str | None = None
    latency_ms: float | None = None
    objects: int | None = None
    tombstones: int | None = None


@frozen
class PendingChange:
    add: list[str]
    remove: list[str]
    votes: dict[str, int]


@frozen
class Reclaiming:
    """How far the cluster is with giving back the space of what was deleted."""

    epoch: int
    tombstones: int  # at the member that has most
    waiting_for: list[str]


@frozen
class Survey:
    cluster: str
    quorum: bool
    members: list[MemberReport]
    pending: list[PendingChange]
    notes: list[str]
    reclaiming: Reclaiming


@frozen
class _Polled:
    answer: Status | str
    seconds: float = 0.0


async def survey(client: Caller, seeds: Iterable[str], timeout: float) -> Survey:
    polled: dict[str, _Polled] = {}

    async def poll(address: str) -> None:
        polled[address] = _Polled("no answer")
        with trio.move_on_after(timeout):
            for _ in range(2):  # the first also pays for the connection
                began = trio.current_time()
                answer = (await client.submit(Poll((address,))))[address]
                polled[address] = _Polled(answer, trio.current_time() - began)
                if isinstance(answer, str):
                    break

    async def poll_all(addresses: Iterable[str]) -> None:
        async with trio.open_nursery() as nursery:
            for address in addresses:
                nursery.start_soon(poll, address)

    await poll_all(normal_addresses(seeds))
    named = {address: found.answer for address, found in sorted(polled.items())}
    if not any(isinstance(answer, Status) and answer.view for answer in named.values()):
        notes = [_note(address, answer, None, set()) or "" for address, answer in named.items()]
        raise Unavailable(f"no cluster was found: {'; '.join(notes)}")
    while True:  # each answer may bring a newer view, with more replicas to ask
        view = await client.submit(GetView(confirmed=False))
        if not (unasked := set(addresses_of(view)) - set(polled)):
            break
        await poll_all(unasked)
    # Each answer told the client what that replica has seen of the others. Ask once more, so that
    # a replica that has gone back is shown that evidence.
    await poll_all([at for at, found in polled.items() if isinstance(found.answer, Status)])

    answers = {at: it.answer for at, it in polled.items() if isinstance(it.answer, Status)}
    # A copy that is disqualified takes part in nothing, so it does the original no harm.
    twice = copies({at: answer for at, answer in answers.items() if not answer.disqualified})
    members = [_judge(id, view, polled[view.target.directory[id]], twice) for id in view.replicas]
    strangers = [address for address in named if address not in addresses_of(view)]
    up = {member.id for member in members if member.health == "up"}
    notes = [note for address in strangers if (note := _note(address, named[address], view, up))]
    notes += [f"{at}: {it.warning}" for at, it in sorted(answers.items()) if it.warning]
    return Survey(
        view.committed.cluster,
        view.has_quorums(up),
        sorted(members, key=lambda member: (member.address, member.id)),
        [_change(view.committed, p) for p in sorted(view.pending, key=lambda p: p.digest)],
        notes,
        _reclaiming(view, {id: answers[view.target.directory[id]] for id in up}),
    )


def _reclaiming(view: ClusterView, up: Mapping[str, Status]) -> Reclaiming:
    tombstones = max((status.tombstones for status in up.values()), default=0)
    lagging = {id for status in up.values() for id in status.lagging}
    waiting = [id for id in view.replicas if tombstones and (id in lagging or id not in up)]
    epoch = max((status.epoch for status in up.values()), default=0)
    return Reclaiming(epoch, tombstones, sorted(waiting))


def _judge(
    id: str, view: ClusterView, polled: _Polled, twice: Mapping[str, list[str]]
) -> MemberReport:
    role: Literal["member", "joining", "leaving"] = "member"
    if id not in view.target.members:
        role = "leaving"
    elif id not in view.committed.members:
        role = "joining"
    address, answer = view.target.directory[id], polled.answer
    report = partial(MemberReport, id, address, view.target.voting.votes(id), role)
    if isinstance(answer, str):
        return report("down", answer)
    if answer.cluster not in (None, view.committed.cluster):
        return report("other cluster", f"a replica of {answer.cluster} answers there")
    if answer.replica != id:
        return report("wiped", f"replica {answer.replica} answers there")
    if answer.disqualified:
        return report("disqualified", answer.disqualified)
    if id in twice:
        return report("duplicated", f"it runs at {' and '.join(twice[id])}")
    if answer.unfit:
        return report("down", answer.unfit)
    latency = round(polled.seconds * 1000, 2)
    return report(
        "up", None, latency_ms=latency, objects=answer.objects, tombstones=answer.tombstones
    )


def _change(committed: ClusterConfiguration, proposal: ClusterConfiguration) -> PendingChange:
    after = committed.join(proposal)
    votes = {id: after.voting.votes(id) for id in sorted(after.members)}
    return PendingChange(
        sorted(after.members - committed.members),
        sorted(committed.members - after.members),
        {id: count for id, count in votes.items() if count != committed.voting.votes(id)},
    )


def _note(address: str, answer: Status | str, view: ClusterView | None, up: Set[str]) -> str | None:
    """What is amiss with an address that the user named."""
    if isinstance(answer, str):
        return f"{address} does not answer ({answer})"
    if answer.view is None:
        return f"{address} is a blank replica, new or wiped, which is in no cluster"
    if view and answer.replica in view.target.removed:
        return f"{address} was removed from the cluster: name one of the members instead"
    if view and answer.replica not in view.replicas:
        return f"{address} is not a member of this cluster"
    if answer.disqualified:
        return f"{address} is a disqualified copy of {answer.replica}: {answer.disqualified}"
    if answer.unfit:
        return f"{address} is unfit to serve, as {answer.unfit}"
    if view and answer.replica not in up:
        known = view.target.directory[answer.replica]
        return f"{address} is the member known at {known}: if it moved, `rla member move {address}`"
    return None
