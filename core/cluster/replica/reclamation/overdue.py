"""The keys of a `CASMap` whose ttl has run out at this replica.

A replica cannot delete such a key by itself, since a renewal may have won at the other replicas. It
only says in its answers that the key is *due*, and whoever reads the key then deletes it by
consensus. So that this happens with no client connected, the replica's own agent reads the key.
"""

from collections.abc import Iterable, Mapping
from typing import Final
from zlib import crc32

from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.replica.reclamation.expiry import Expiry
from rla.core.collections.persistent import PersistentMap
from rla.core.frozen import evolve, frozen
from rla.core.lattices.key import WHOLE

_DELAYS: Final = 0.0, 0.7, 1.4  # seconds before the first, the second and any other replica acts
_RETRY_SECONDS: Final = 5.0


@frozen
class Overdue:
    """Each key in `writes` has a timer in `reads`. Both go when the replica has a later write."""

    writes: PersistentMap[str, bytes] = PersistentMap()  # the id of each write that is due
    reads: Expiry = Expiry()  # when the agent is next to read each key
    calls: int = 0  # how many reads it has begun

    def __bool__(self) -> bool:
        return bool(self.writes)

    def adding(self, due: Mapping[str, bytes], me: str, view: ClusterView | None) -> "Overdue":
        """The replicas share the keys out, and the others act only if the first has not."""
        reads = {(name, WHOLE): (write, _delay(name, me, view)) for name, write in due.items()}
        return evolve(self, writes=self.writes.update(due), reads=self.reads.set(reads, ()))

    def without(self, names: Iterable[str]) -> "Overdue":
        if not (gone := [name for name in names if name in self.writes]):
            return self
        reads = self.reads.set({}, [(name, WHOLE) for name in gone])
        return evolve(self, writes=self.writes.update({}, gone), reads=reads)

    def tick(self, now: float, room: int) -> tuple["Overdue", Iterable[tuple[int, str]]]:
        """Returns the new state, and up to `room` keys to read, each with a number for the call."""
        reads, ripe = self.reads.tick(now, room)
        reads = reads.set({place: (write, _RETRY_SECONDS) for place, write in ripe}, ())
        numbered = list(enumerate([name for (name, _), _ in ripe], self.calls))
        return Overdue(self.writes, reads, self.calls + len(ripe)), numbered


def _delay(name: str, me: str, view: ClusterView | None) -> float:
    replicas = view.replicas if view and me in view.replicas else (me,)
    rank = (replicas.index(me) + crc32(name.encode())) % len(replicas)
    return _DELAYS[min(rank, len(_DELAYS) - 1)]
