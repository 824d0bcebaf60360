"""Three configuration lattices, one of them a user's own, and changes that any two may make."""

from attrs import evolve, frozen

from rla.core import Majorities, WeightedVotes


@frozen
class Pool:
    """The first `size` spare replicas are the members, so a removal brings in the next."""

    spare: frozenset[str]
    retired: frozenset[str] = frozenset()
    size: int = 4

    @property
    def members(self):
        return frozenset(sorted(self.spare - self.retired)[: self.size])

    def is_quorum(self, replicas):
        return 2 * len(self.members & replicas) > len(self.members)

    def join(self, other):
        size = max(self.size, other.size)
        return Pool(self.spare | other.spare, self.retired | other.retired, size)


REPLICAS = "abcdefgh"
EXPENDABLE = "d"  # every join of the changes below has a quorum without it

_majorities = Majorities.of(*"abcd")
_votes = WeightedVotes.of({"a": 2, "b": 1, "c": 1, "d": 1})
_pool = Pool(frozenset(REPLICAS))

FAMILIES = {
    "majorities": (
        _majorities,
        [_majorities.add(new).remove(old) for old, new in ("ae", "bf", "cg")],
    ),
    "weighted": (
        _votes,
        [_votes.add("e").remove("a"), _votes.weigh({"b": 5}), _votes.add("f").remove("b")],
    ),
    "own": (
        _pool,
        [evolve(_pool, size=5), *(evolve(_pool, retired=frozenset(old)) for old in ("a", "bc"))],
    ),
}
