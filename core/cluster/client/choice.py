"""Which quorum a round asks, when it does not ask every replica.

All clients choose alike, by the order of the view, so that a read finds the replicas that a write
went to. A replica is passed over once it has been silent for too long, or has been too slow for
several *wide* rounds, which ask all. One wide round after each heartbeat gives it another chance.
No guarantee depends on the choice: a round still ends only with its quorums.
"""

from collections.abc import Collection
from typing import Final, NamedTuple

from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.encoding.persistent import PersistentMap

_SLOW: Final = 3  # wide rounds in a row that ended without it
_SILENT: Final = _SLOW + 1


class Choice(NamedTuple):
    asked: tuple[str, ...] = ()
    spare: tuple[str, ...] = ()
    until: int = 0  # the last round that may be narrow
    misses: PersistentMap[str, int] = PersistentMap()

    def after(
        self, responded: Collection[str], overdue: Collection[str], view: ClusterView, until: int
    ) -> "Choice":
        """Choose again, after a wide round. If it began narrow, it asked `overdue` first."""
        misses = {}
        for id in view.replicas:
            old = self.misses.get(id, 0)
            missed = _SILENT if id in overdue else max(old, min(old + 1, _SLOW))
            misses[id] = 0 if id in responded else missed
        ranked = sorted(view.replicas, key=lambda id: misses[id] if misses[id] >= _SLOW else 0)
        size = next(n for n in range(len(ranked) + 1) if view.has_quorums(set(ranked[:n])))
        return Choice(tuple(ranked[:size]), tuple(ranked[size:]), until, PersistentMap(misses))

    def without(self, replicas: Collection[str]) -> "Choice":
        """These cannot be reached, or with none, it is time for a wide round."""
        return Choice(misses=self.misses.update(dict.fromkeys(replicas, _SILENT)))
