"""Which quorum a round asks, when it does not ask every replica.

All clients choose alike, by the order of the view, so that a read finds the replicas that a write
went to. A replica is passed over once it has been silent for too long, or has been too slow for
several *wide* rounds, which ask all. A wide round after each heartbeat gives it another chance.
No guarantee depends on the choice: a round still ends only with its quorums.
"""

from collections.abc import Collection
from typing import Final, NamedTuple

from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.collections.persistent import PersistentMap

_SLOW: Final = 3  # wide rounds in a row that ended without it
_SILENT: Final = _SLOW + 1
_BUSY: Final = 32  # rounds


class Choice(NamedTuple):
    asked: tuple[str, ...] = ()  # empty until the first round under a view
    spare: tuple[str, ...] = ()
    made_at: int = 0  # the number of a round
    is_due: bool = True  # for a wide round: a heartbeat has passed since the last
    misses: PersistentMap[str, int] = PersistentMap()

    def is_wide(self, number: int, narrow_rounds: int, *, updates: bool) -> bool:
        """A read that meets a spare replica may need a second round, so only a busy client's is
        ever wide."""
        since = number - self.made_at
        return since > narrow_rounds or (self.is_due and (updates or since > _BUSY))

    def after(
        self, responded: Collection[str], overdue: Collection[str], view: ClusterView, number: int
    ) -> "Choice":
        """Choose again, after a wide round. If it began narrow, it asked `overdue` first."""
        misses = {}
        for id in view.replicas:
            old = self.misses.get(id, 0)
            missed = _SILENT if id in overdue else max(old, min(old + 1, _SLOW))
            misses[id] = 0 if id in responded else missed
        return Choice(is_due=False, misses=PersistentMap(misses)).without((), view, number)

    def without(self, gone: Collection[str], view: ClusterView, number: int) -> "Choice":
        misses = self.misses.update(dict.fromkeys(gone, _SILENT))
        passed_over = {id: count for id, count in misses.items() if count >= _SLOW}
        ranked = sorted(view.replicas, key=lambda id: passed_over.get(id, 0))
        size = next(n for n in range(len(ranked) + 1) if view.has_quorums(set(ranked[:n])))
        return Choice(tuple(ranked[:size]), tuple(ranked[size:]), number, self.is_due, misses)
