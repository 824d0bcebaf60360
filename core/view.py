"""What a process knows of configurations, and whom it must therefore hear from.

This is the configuration half of the paper's triple, (v.C, T). Both levels of the protocol run
on it: `propose` for one lattice, and the cluster for many names.
"""

from collections.abc import Set
from functools import cached_property, reduce
from typing import Generic

from rla.core.configuration import C, includes
from rla.core.frozen import frozen

_VERDICTS_KEPT = 64


@frozen(cache_hash=True)
class View(Generic[C]):
    """A view only grows, and `committed` includes none of the `pending` configurations."""

    committed: C  # v.C
    pending: frozenset[C] = frozenset()  # T

    def join(self, other: "View[C]") -> "View[C]":
        """Lines 18 and 20. Returns this very object if `other` brings nothing new."""
        if other is self or other == self:
            return self
        committed = self.committed.join(other.committed)
        # A proposal that is incomparable with `committed` stays: it has yet to take effect.
        pending = frozenset(u for u in self.pending | other.pending if not includes(committed, u))
        joined = View(committed, pending)
        return self if joined == self else joined

    def proposing(self, configuration: C) -> "View[C]":
        return self.join(View(self.committed, frozenset([configuration])))

    @cached_property
    def target(self) -> C:
        """The configuration in which all pending changes have taken effect."""
        return reduce(lambda a, b: a.join(b), self.pending, self.committed)

    @cached_property
    def queried(self) -> frozenset[C]:
        """Line 7, V: every join of `committed` with pending configurations."""
        joins = {self.committed}
        for proposal in self.pending:
            joins |= {known.join(proposal) for known in joins}
        return frozenset(joins)

    @cached_property
    def replicas(self) -> tuple[str, ...]:
        """Line 8: the members of all queried configurations, in an order that never varies."""
        return tuple(sorted({id for known in self.queried for id in known.members}))

    def has_quorums(self, replicas: Set[str]) -> bool:
        """Line 9: whether `replicas` hold a quorum of every queried configuration."""
        verdicts, asked = self._verdicts, frozenset(replicas)
        if (verdict := verdicts.get(asked)) is None:
            verdict = all(known.is_quorum(known.members & asked) for known in self.queried)
            if len(verdicts) < _VERDICTS_KEPT:
                verdicts[asked] = verdict
        return verdict

    @cached_property
    def _verdicts(self) -> dict[frozenset[str], bool]:
        """A memo for `has_quorums`, which is asked of the same few sets at every response."""
        return {}
