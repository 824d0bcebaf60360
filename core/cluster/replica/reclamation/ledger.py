"""What a replica keeps track of beside its objects, so that entries expire and space comes back."""

from collections.abc import Iterable
from typing import Final

from attrs import frozen

from rla.core.cluster.protocol import epochs
from rla.core.cluster.protocol.messages import Record
from rla.core.cluster.replica.reclamation.expiry import Expiry
from rla.core.cluster.replica.reclamation.garbage import Garbage
from rla.core.cluster.replica.store.entry import SNAPSHOT_BYTES, Entry
from rla.core.cluster.replica.store.objects import EntryChange, Objects
from rla.core.collections.cache import Cache
from rla.core.collections.copying import evolve
from rla.core.lattices.encoded import EncodedLattice, EncodedState, size_in_bytes

_NOTHING: Final = Entry(epochs.DELETED)


@frozen
class Ledger:
    """It is told of every `EntryChange`, so `garbage` has all tombstones and `expiry` all ttls."""

    deleted: Cache[tuple[str, int], Entry]
    """What each generation of a name took the place of. From this a client may learn that its
    change came too late to have any effect. It is bounded, and a client can do without it."""

    garbage: Garbage = Garbage()
    expiry: Expiry = Expiry()

    @staticmethod
    def of(objects: Objects) -> "Ledger":
        """For a replica that has just started."""
        ledger = Ledger(Cache(objects.sizes.deleted_bytes))
        for name, entry in objects.entries.items():
            if entry.generation:
                ledger = ledger._burying(name, entry.generation)
            if entry.type.lattice.deletes_keys:
                ledger = ledger._with_keys(name, entry.type.lattice, entry.state)
        return ledger

    def noting(self, changes: Iterable[EntryChange]) -> "Ledger":
        ledger = self
        for old, new, added, write, is_deletion in changes:
            if is_deletion:
                ledger = ledger._deleting(write.name, old or _NOTHING, new.generation)
            if new.type.lattice.deletes_keys:
                ledger = ledger._with_keys(write.name, new.type.lattice, added)
        return ledger

    def _with_keys(self, name: str, lattice: EncodedLattice, added: EncodedState) -> "Ledger":
        """Take note of the new tombstones and ttls in one object."""
        garbage, keys = self.garbage, lattice.deletable_keys(added)
        for epoch, count in lattice.tombstones(added).items():
            garbage = garbage.adding(name, epoch, count)
        timers = {(name, key): it for key, it in lattice.lifetimes(added, keys).items()}
        expiry = self.expiry.set(timers, ((name, key) for key in keys) if self.expiry else ())
        if garbage is self.garbage and expiry is self.expiry:
            return self
        return evolve(self, garbage=garbage, expiry=expiry)

    def _deleting(self, name: str, old: Entry, generation: int) -> "Ledger":
        """Take note that a name has gone from `old` to a later generation."""
        keys = old.type.lattice.deletable_keys(old.state) if self.expiry else ()
        deleted, expiry = self.deleted, self.expiry.set({}, ((name, key) for key in keys))
        cost = SNAPSHOT_BYTES + (old.log.size if old.log else size_in_bytes(old.since(0)))
        deleted = deleted.put((name, generation), old, cost) if cost < deleted.budget else deleted
        return evolve(self, deleted=deleted, expiry=expiry)._burying(name, generation)

    def _burying(self, name: str, generation: int) -> "Ledger":
        return evolve(self, garbage=self.garbage.adding(name, epochs.made_in(generation)))

    def last_of(self, name: str, asked: int, present: int, epoch: int) -> Entry | None:
        """What the name last held in generation `asked`, or None if that is forgotten. If this
        replica skipped that generation, it is an entry with no object."""
        while old := self.deleted.get((name, present)):
            present = epochs.current(old.generation, epoch)
            if present <= asked:
                return old if present == asked else _NOTHING
        return None

    # Timers travel with the pages of transfers and of anti-entropy: see expiry.py.

    def with_countdowns(self, records: tuple[Record, ...], objects: Objects) -> tuple[Record, ...]:
        """A page's records, each with what is left of the timers of the writes in it."""

        def timed(record: Record) -> Record:
            lattice = objects.entries[record.name].type.lattice
            if not lattice.deletes_keys:
                return record
            keys = lattice.deletable_keys(lattice.load_all(record.pieces))
            return record._replace(timers=self.expiry.timers(record.name, keys))

        return tuple(map(timed, records)) if self.expiry else records

    def shortened(self, records: Iterable[Record], objects: Objects) -> "Ledger":
        """Once a page is merged: take on its timers, for the writes that we have."""
        expiry = self.expiry
        for name, text, _, _, countdowns in records:
            entry = objects.entries.get(name)
            if countdowns and entry and entry.type.text == text:
                ours = entry.type.lattice.lifetimes(entry.state, [it.key for it in countdowns])
                same = [
                    it for it in countdowns if it.key in ours and ours[it.key].write == it.write
                ]
                expiry = expiry.set({(name, it.key): (it.write, it.seconds) for it in same}, ())
        return self if expiry is self.expiry else evolve(self, expiry=expiry)
