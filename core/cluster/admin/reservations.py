"""Keeping concurrent changes from joining to a configuration that cannot work.

Two removals may each leave members, and together leave none; and a proposed configuration cannot
be taken back. So a change is first proposed to an internal object. It goes on only if a live
quorum remains whichever of the other reservations in the learnt state take effect. Learnt states
are ordered, so the last of any group of changes that go on has seen all the others.
"""

from collections.abc import Mapping, Set
from typing import Final, NamedTuple

from rla.core.cluster.protocol.calls import Constant, Update, UpdateAndQuery
from rla.core.cluster.protocol.configuration import MOST_PENDING, ClusterConfiguration, ClusterView
from rla.core.cluster.protocol.object_type import RESERVATIONS, ObjectType
from rla.core.configuration import latest_grant
from rla.core.errors import LimitExceeded, MembershipError
from rla.core.lattices.storable import MapOf, Max, decode_state, encode_state
from rla.core.machine.calls import Caller


class Reservation(NamedTuple):
    token: str
    base: str  # the digest of the committed configuration that the change was made under
    proposal: str  # the digest of the proposed configuration
    leaving: frozenset[str]
    grants: frozenset[tuple[str, int, int]] = frozenset()  # of votes, as in WeightedVotes


_LATTICE = MapOf(Reservation, Max(bool))  # True once withdrawn
_TYPE: Final = ObjectType.of("reservations", _LATTICE)


async def reserve(caller: Caller, reservation: Reservation) -> list[Reservation]:
    """Record a reservation. Returns all that are not withdrawn, this one among them."""
    learnt = await caller.submit(
        UpdateAndQuery(RESERVATIONS, _TYPE, Constant(encode_state(_LATTICE, {reservation: False})))
    )
    withdrawals: Mapping[Reservation, bool | None] = decode_state(_LATTICE, learnt.state)
    return [reservation for reservation, withdrawn in withdrawals.items() if not withdrawn]


async def withdraw(caller: Caller, reservation: Reservation) -> None:
    change = Constant(encode_state(_LATTICE, {reservation: True}))
    await caller.submit(Update(RESERVATIONS, _TYPE, change))


def check_reserved(
    view: ClusterView, proposal: ClusterConfiguration, live: Set[str], standing: list[Reservation]
) -> None:
    base = view.committed.digest
    under_way = {other.proposal for other in standing if other.base == base}
    if len(under_way | {pending.digest for pending in view.pending}) > MOST_PENDING:
        raise LimitExceeded(
            f"at most {MOST_PENDING} membership changes can be under way: wait for them to end"
        )
    going = {id for other in standing for id in other.leaving} & proposal.members & live
    grants = {grant for other in standing for grant in other.grants}
    worst = {id: _worst_votes(proposal, id, grants, id in live) for id in proposal.members}
    # The worst case: every reserved removal of a live replica happens, and none of a dead one.
    if not proposal.changed({}, going, worst).is_quorum(live):
        others = ", ".join(sorted(str(proposal.member(id)) for id in going))
        raise MembershipError(
            f"another change has reserved {f'the removal of {others}' if going else 'other votes'}"
            ", and the two together could leave no live quorum: add replicas first, or if that "
            "change was interrupted, run it again"
        )


def _worst_votes(
    proposal: ClusterConfiguration, replica: str, grants: Set[tuple[str, int, int]], is_live: bool
) -> int:
    """Of the votes that a member may end up with, those that help a live quorum least."""
    own = latest_grant(proposal.voting, replica)
    winning = [votes for id, revision, votes in grants if id == replica and (revision, votes) > own]
    return (min if is_live else max)([own[1], *winning])
