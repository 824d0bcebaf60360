"""What a replica keeps track of beside its objects, so that entries expire and space comes back."""

from collections import Counter
from typing import Final

from attrs import frozen

from rla.core.cluster.protocol import epochs
from rla.core.cluster.replica.ages import Ages
from rla.core.cluster.replica.entry import SNAPSHOT_BYTES, Entry
from rla.core.cluster.replica.expiry import Expiry
from rla.core.cluster.replica.garbage import Garbage
from rla.core.collections.cache import Cache
from rla.core.collections.copying import evolve
from rla.core.lattices import cells
from rla.core.lattices.encoded import EncodedState, size_in_bytes
from rla.core.lattices.table import EncodedTable, cells_of

_NOTHING: Final = Entry(epochs.DELETED)


@frozen
class Upkeep:
    """What time does to the objects. Only the epoch is stored; the rest follows from them."""

    deleted: Cache[tuple[str, int], Entry]  # what each generation of a name took the place of
    epoch: int = 0
    garbage: Garbage = Garbage()
    expiry: Expiry = Expiry()
    ages: Ages = Ages()
    vacant: int = 0  # how many entries are the tombstones of names

    def noting(self, name: str, new: EncodedState) -> "Upkeep":
        """Take note of the tombstones and the ttls among a map's new cells."""
        entries, garbage = cells_of(new), self.garbage
        for epoch, count in Counter(map(cells.deleted_in, entries.values())).items():
            garbage = garbage if epoch is None else garbage.adding(name, epoch, count)
        ttls = ((key, cell, cells.ttl_of(cell)) for key, cell in entries.items())
        timers = {(name, key): (cells.id_of(cell), ttl) for key, cell, ttl in ttls if ttl}
        expiry = self.expiry.set(timers, ((name, key) for key in entries) if self.expiry else ())
        if garbage is self.garbage and expiry is self.expiry:
            return self
        return evolve(self, garbage=garbage, expiry=expiry)

    def replacing(self, name: str, old: Entry | None, generation: int) -> "Upkeep":
        """Take note that a name has gone from `old` to a later generation."""
        old, deleted, expiry = old or _NOTHING, self.deleted, self.expiry
        if type(old.type.lattice) is EncodedTable:
            expiry = expiry.set({}, ((name, key) for key in cells_of(old.state)) if expiry else ())
        cost = SNAPSHOT_BYTES + (old.log.size if old.log else size_in_bytes(old.since(0)))
        deleted = deleted.put((name, generation), old, cost) if cost < deleted.budget else deleted
        return evolve(self, deleted=deleted, expiry=expiry).burying(name, generation)

    def burying(self, name: str, generation: int) -> "Upkeep":
        return evolve(self, garbage=self.garbage.adding(name, epochs.made_in(generation)))

    def last_of(self, name: str, asked: int, present: int) -> Entry | None:
        """What the name last held in generation `asked`, or None if that is forgotten. If this
        replica skipped that generation, it is an entry with no object."""
        while old := self.deleted.get((name, present)):
            present = epochs.current(old.generation, self.epoch)
            if present <= asked:
                return old if present == asked else _NOTHING
        return None
