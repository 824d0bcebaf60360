"""A cluster's configuration: weighted votes, with an address for each replica.

Until someone changes the votes, its quorums are plain majorities.
"""

import hashlib
from collections.abc import Iterable, Mapping, Set
from functools import cached_property, lru_cache
from typing import Final, NewType, Self, TypeAlias

from attrs import field

from rla.core.configuration import Majorities, WeightedVotes, includes
from rla.core.errors import ProtocolError
from rla.core.frozen import evolve, frozen
from rla.core.view import View

MOST_PENDING: Final = 8
"""Reconfigurations under way at once. Each can double the configurations that a round queries."""


@frozen
class Member:
    """A replica of a cluster. Its `id` is born with its data folder; `address` is "host:port"."""

    id: str
    address: str
    votes: int = 1

    def __str__(self) -> str:
        return f"{self.address} ({self.id})"


def _digest(*parts: object) -> str:
    return hashlib.blake2b(repr(parts).encode(), digest_size=8).hexdigest()


@frozen(cache_hash=True)
class ClusterConfiguration:
    """A `Configuration`. Every replica that `voting` names has an address."""

    cluster: str
    voting: WeightedVotes
    addresses: frozenset[tuple[str, str]]  # (id, address), of removed replicas too
    moves: frozenset[tuple[str, int, str]] = frozenset()
    """The latest (id, revision, address) of each replica that has changed its address. Quorums go
    by id, so a move needs no transfer: it is joined straight into the committed configuration, and
    a pending one has none."""

    members: frozenset[str] = field(init=False, eq=False, repr=False)

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "members", self.voting.members)

    @classmethod
    def founding(cls, addresses: Mapping[str, str]) -> Self:
        """A cluster is named after its founders, so founding it twice is founding it once."""
        voting = WeightedVotes(Majorities.of(*addresses))
        return cls(_digest(sorted(addresses.items())), voting, frozenset(addresses.items()))

    def changed(
        self, add: Mapping[str, str], remove: Iterable[str], votes: Mapping[str, int]
    ) -> Self:
        voting = self.voting.add(*add).remove(*remove).weigh(votes)
        return type(self)(self.cluster, voting, self.addresses.union(add.items()), self.moves)

    def moved(self, addresses: Mapping[str, str]) -> Self:
        revision = 1 + max((revision for _, revision, _ in self.moves), default=0)
        return self.with_moves(frozenset((id, revision, at) for id, at in addresses.items()))

    def with_moves(self, moves: frozenset[tuple[str, int, str]]) -> Self:
        latest = {move[0]: move for move in sorted(self.moves | moves)}
        return evolve(self, moves=frozenset(latest.values()))

    @property
    def unmoved(self) -> Self:
        return evolve(self, moves=frozenset()) if self.moves else self

    def is_quorum(self, replicas: Set[str], /) -> bool:
        return self.voting.is_quorum(replicas)

    def join(self, other: Self, /) -> Self:
        if other.cluster != self.cluster:
            raise ProtocolError(f"clusters {self.cluster} and {other.cluster} cannot be mixed")
        voting = self.voting.join(other.voting)
        joined = type(self)(self.cluster, voting, self.addresses | other.addresses, self.moves)
        return joined if other.moves <= self.moves else joined.with_moves(other.moves)

    @cached_property
    def directory(self) -> Mapping[str, str]:
        """Each replica's address. If it was added twice at once under two, all pick the same."""
        return dict(sorted(self.addresses)) | {id: address for id, _, address in self.moves}

    @property
    def removed(self) -> frozenset[str]:
        return self.voting.replicas.removed

    @property
    def digest(self) -> str:
        return _digest(sorted(self.addresses), sorted(self.removed), sorted(self.voting.grants))

    def member(self, id: str) -> Member:
        return Member(id, self.directory[id], self.voting.votes(id))

    def listing(self) -> tuple[Member, ...]:
        return tuple(sorted(map(self.member, self.members), key=lambda m: (m.address, m.id)))


ClusterView: TypeAlias = View[ClusterConfiguration]


ViewId = NewType("ViewId", int)
"""Stands for a view in a request to a replica that has it. A view grows with every replica that
was ever a member, and this does not."""


@lru_cache(maxsize=32)
def view_id(view: ClusterView) -> ViewId:
    committed, pending = view.committed, sorted(proposal.digest for proposal in view.pending)
    digest = _digest(committed.cluster, committed.digest, sorted(committed.moves), pending)
    return ViewId(int(digest, 16))


def check_view(view: ClusterView) -> ClusterView:
    """Refuse a view that correct processes cannot come to, before it is kept or passed on."""
    most = 2 * MOST_PENDING  # changes that overlap in time can overshoot the limit a little
    if len(view.pending) > most:
        raise ProtocolError(f"a view has more than {most} pending configurations")
    if not (view.committed.members and view.target.members):
        raise ProtocolError("a view has a configuration with no members")
    if any(includes(view.committed, proposal) for proposal in view.pending):
        raise ProtocolError("a view has a pending configuration that is already committed")
    return view


def addresses_of(view: ClusterView) -> list[str]:
    """Where the replicas of every queried configuration are."""
    return sorted({view.target.directory[id] for id in view.replicas})


def replicas_at(view: ClusterView, address: str) -> list[str]:
    """There are two while a wiped replica is being replaced in place."""
    return [id for id in view.replicas if view.target.directory[id] == address]
