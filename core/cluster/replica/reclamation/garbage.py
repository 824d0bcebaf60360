"""The tombstones that a replica holds, by the epoch in which they were made."""

from collections.abc import Collection, Iterable
from itertools import islice
from typing import NamedTuple

from rla.core.collections.persistent import PersistentMap
from rla.core.frozen import frozen


class _Vintage(NamedTuple):
    names: PersistentMap[str, None]  # that were deleted, or are maps with deleted keys
    tombstones: int


@frozen
class Garbage:
    """It has every tombstone, and also those that have since been overwritten."""

    by_epoch: PersistentMap[int, _Vintage] = PersistentMap()

    def __len__(self) -> int:
        return sum(batch.tombstones for batch in self.by_epoch.values())

    def adding(self, name: str, epoch: int, count: int = 1) -> "Garbage":
        names, tombstones = self.by_epoch.get(epoch) or (PersistentMap[str, None](), 0)
        return Garbage(
            self.by_epoch.set(epoch, _Vintage(names.set(name, None), tombstones + count))
        )

    def without(self, keys: Iterable[str], epoch: int) -> "Garbage":
        """For keys, whose one tombstone is all that is under their names."""
        names, tombstones = self.by_epoch.get(epoch) or (PersistentMap[str, None](), 0)
        if not (gone := [key for key in keys if key in names]):
            return self
        if rest := names.update({}, gone):
            return Garbage(self.by_epoch.set(epoch, _Vintage(rest, tombstones - len(gone))))
        return Garbage(self.by_epoch.delete(epoch))

    def names(self, epoch: int) -> Collection[str]:
        """The names with tombstones that were made in that epoch."""
        vintage = self.by_epoch.get(epoch)
        return vintage.names if vintage else ()

    def has_void(self, horizon: int) -> bool:
        return bool(self.by_epoch) and min(self.by_epoch) < horizon

    def awaits_epochs(self, horizon: int) -> bool:
        return max(self.by_epoch, default=horizon - 1) >= horizon

    def taking(self, most: int) -> tuple["Garbage", list[str]]:
        """Returns the rest, and some of the names with the oldest tombstones."""
        epoch = min(self.by_epoch)
        names, tombstones = self.by_epoch[epoch]
        # Sorted where that is cheap, so that a small run is the same in every process.
        taken = (sorted(names) if len(names) < 1000 else list(islice(names, most)))[:most]
        if rest := names.update({}, taken):
            return Garbage(self.by_epoch.set(epoch, _Vintage(rest, tombstones - len(taken)))), taken
        return Garbage(self.by_epoch.delete(epoch)), taken
