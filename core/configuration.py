"""Configurations: who the replicas are, and which sets of them are quorums.

They form a lattice, so that concurrent changes merge rather than compete. Quorums know nothing
of messages.
"""

from collections.abc import Iterator, Mapping, Set
from itertools import combinations
from typing import Generic, Protocol, Self, TypeVar

from rla.core.errors import InvalidValue
from rla.core.frozen import frozen


class Configuration(Protocol):
    """An element of a configuration lattice: immutable, hashable and compared with `==`.

    Within one configuration, and within any join of them, every two quorums must intersect.
    """

    # With a bare `self`, pyright refuses aliases such as `Message[int, Majorities]`.
    @property
    def members(self: object) -> frozenset[str]:
        """The identifiers of the replicas."""
        ...

    def is_quorum(self, replicas: Set[str], /) -> bool:
        """Whether `replicas` contain a quorum. Those that are not members count for nothing."""
        ...

    def join(self, other: Self, /) -> Self:
        """The least configuration that has the changes of both."""
        ...


C = TypeVar("C", bound=Configuration)


@frozen
class ConfigurationLattice(Generic[C]):
    bottom: C

    def join(self, a: C, b: C, /) -> C:
        return a.join(b)


def includes(configuration: C, other: C) -> bool:
    """Whether other ⊑ configuration."""
    return configuration.join(other) == configuration


def quorums(configuration: Configuration) -> Iterator[frozenset[str]]:
    """Every quorum of a configuration, smallest first. There are exponentially many."""
    return filter(configuration.is_quorum, subsets(configuration.members))


def subsets(replicas: Set[str]) -> Iterator[frozenset[str]]:
    for size in range(len(replicas) + 1):
        yield from map(frozenset, combinations(sorted(replicas), size))


def _ids(replicas: tuple[str, ...]) -> frozenset[str]:
    if not all(isinstance(id, str) for id in replicas):
        raise InvalidValue(f"give each replica's id as a string of its own, not {replicas}")
    return frozenset(replicas)


@frozen(cache_hash=True)
class Majorities:
    """The paper's (In, Out) configuration. A removed replica never comes back under its old id."""

    added: frozenset[str] = frozenset()
    removed: frozenset[str] = frozenset()

    @classmethod
    def of(cls, *replicas: str) -> Self:
        """A first configuration."""
        return cls(_ids(replicas))

    def add(self, *replicas: str) -> Self:
        """This configuration with more replicas."""
        return type(self)(self.added | _ids(replicas), self.removed)

    def remove(self, *replicas: str) -> Self:
        """This configuration without some replicas."""
        return type(self)(self.added, self.removed | _ids(replicas))

    @property
    def members(self) -> frozenset[str]:
        """The replicas that were added and not removed."""
        return self.added - self.removed

    def is_quorum(self, replicas: Set[str], /) -> bool:
        """Whether `replicas` hold more than half of the members."""
        members = self.members
        return 2 * len(members.intersection(replicas)) > len(members)

    def join(self, other: Self, /) -> Self:
        """All additions and removals of both."""
        return type(self)(self.added | other.added, self.removed | other.removed)


MOST_VOTES = 1000


@frozen(cache_hash=True)
class WeightedVotes:
    """A quorum holds more than half of the votes. A member has one until it is given more."""

    replicas: Majorities = Majorities()
    grants: frozenset[tuple[str, int, int]] = frozenset()
    """(replica, revision, votes). The last revision holds; between concurrent ones, most votes."""

    @classmethod
    def of(cls, votes: Mapping[str, int]) -> Self:
        """A first configuration."""
        return cls(Majorities.of(*votes)).weigh(votes)

    def add(self, *replicas: str) -> Self:
        """This configuration with more replicas, of one vote each."""
        return type(self)(self.replicas.add(*replicas), self.grants)

    def remove(self, *replicas: str) -> Self:
        """This configuration without some replicas."""
        return type(self)(self.replicas.remove(*replicas), self.grants)

    def weigh(self, votes: Mapping[str, int]) -> Self:
        """This configuration with other votes for some replicas."""
        # Never zero: concurrent changes could otherwise join to members with no votes among them.
        if not all(type(count) is int and 1 <= count <= MOST_VOTES for count in votes.values()):
            raise InvalidValue(f"a replica has 1 to {MOST_VOTES} votes, not {dict(votes)}")
        grants = {(id, latest_grant(self, id)[0] + 1, count) for id, count in votes.items()}
        return type(self)(self.replicas, self.grants | grants)

    def votes(self, replica: str) -> int:
        """How many votes a replica has while it is a member."""
        return latest_grant(self, replica)[1]

    @property
    def members(self) -> frozenset[str]:
        """The replicas that were added and not removed."""
        return self.replicas.members

    def is_quorum(self, replicas: Set[str], /) -> bool:
        """Whether `replicas` hold more than half of the members' votes."""
        if not self.grants:
            return self.replicas.is_quorum(replicas)
        return sum(self.votes(id) * (1 if id in replicas else -1) for id in self.members) > 0

    def join(self, other: Self, /) -> Self:
        """All additions, removals and grants of both."""
        return type(self)(self.replicas.join(other.replicas), self.grants | other.grants)


def latest_grant(votes: WeightedVotes, replica: str) -> tuple[int, int]:
    """The (revision, votes) that holds for a replica."""
    return max((grant[1:] for grant in votes.grants if grant[0] == replica), default=(0, 1))
