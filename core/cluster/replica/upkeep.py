"""What a replica keeps track of beside its objects, so that entries expire and space comes back."""

from collections import Counter

from attrs import evolve, frozen

from rla.core.cluster.protocol import epochs
from rla.core.cluster.protocol.cache import Cache
from rla.core.cluster.protocol.claims import CLAIMS
from rla.core.cluster.replica.ages import Ages
from rla.core.cluster.replica.entry import SNAPSHOT_BYTES, Entry
from rla.core.cluster.replica.expiry import Expiry
from rla.core.cluster.replica.garbage import Garbage
from rla.core.encoding import cells
from rla.core.encoding.lattices import EncodedState, EncodedTable, cells_of


@frozen
class Upkeep:
    """What time does to the objects. Only the epoch is stored; the rest follows from them."""

    deleted: Cache[tuple[str, int], Entry]  # by generation, objects as they last were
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
        """Take note that a name has reached a later generation."""
        deleted, expiry = self.deleted, self.expiry
        if old and type(old.type.lattice) is EncodedTable:
            expiry = expiry.set({}, ((name, key) for key in cells_of(old.state)) if expiry else ())
        elif old and not (old.type.lattice.totally_ordered or old.type == CLAIMS):
            cost = SNAPSHOT_BYTES + (old.log.size if old.log else 0)
            key = name, epochs.current(old.generation, self.epoch)
            deleted = deleted.put(key, old, cost) if cost < deleted.budget else deleted
        garbage = self.garbage.adding(name, epochs.made_in(generation))
        return evolve(self, deleted=deleted, garbage=garbage, expiry=expiry)
