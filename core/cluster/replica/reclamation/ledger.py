"""What a replica keeps track of beside its objects, so that entries expire and space comes back."""

from collections.abc import Iterable, Mapping
from typing import Final

from rla.core.cluster.protocol import epochs
from rla.core.cluster.protocol.keys import map_of, shown
from rla.core.cluster.protocol.messages import Countdown, Record
from rla.core.cluster.replica.reclamation.expiry import Expiry
from rla.core.cluster.replica.reclamation.garbage import Garbage
from rla.core.cluster.replica.reclamation.overdue import Overdue
from rla.core.cluster.replica.store.entry import SNAPSHOT_BYTES, StoredEntry
from rla.core.cluster.replica.store.objects import EntryChange, Objects
from rla.core.collections.cache import Cache
from rla.core.frozen import evolve, frozen
from rla.core.lattices.ballots import Ballots
from rla.core.lattices.encoded import EncodedLattice, EncodedState, Lifetime, size_in_bytes
from rla.core.lattices.key import WHOLE, write_of

_NOTHING: Final = StoredEntry(epochs.DELETED)


@frozen
class Ledger:
    """It is told of every `EntryChange`, so `garbage` has all tombstones and every ttl is in
    `expiry` or `overdue`."""

    deleted: Cache[tuple[str, int], StoredEntry]
    """What each generation of a name took the place of. From this a client may learn that its
    change came too late to have any effect. It is bounded, and a client can do without it."""

    garbage: Garbage = Garbage()
    expiry: Expiry = Expiry()
    overdue: Overdue = Overdue()

    @property
    def has_ttls(self) -> bool:
        return bool(self.expiry or self.overdue)

    @staticmethod
    def of(objects: Objects) -> "Ledger":
        """For a replica that has just started."""
        ledger = Ledger(Cache(objects.sizes.deleted_bytes))
        for name, entry in objects.entries.items():
            if map_of(name):
                ledger = ledger._with_key(name, None, entry)
                continue
            if entry.generation:
                ledger = ledger._burying(name, entry.generation)
            if entry.type.lattice.deletes_keys:
                ledger = ledger._with_cells(name, entry.type.lattice, entry.state)
        return ledger

    def noting(self, changes: Iterable[EntryChange]) -> "Ledger":
        ledger, dropped = self, list[EntryChange]()
        for change in changes:
            old, new, added, write, next_generation = change
            if new is None:
                dropped.append(change)
                continue
            if dropped:  # before any of those keys is set again
                ledger, dropped = ledger._without_keys(dropped), []
            if not (next_generation or new.type.lattice.deletes_keys):
                continue
            name = write.name
            if map_of(name):
                ledger = ledger._with_key(name, old, new)
                continue
            if next_generation:
                ledger = ledger._keeping(name, old or _NOTHING, next_generation)
                ledger = ledger._without_cells(name, old or _NOTHING)._burying(
                    name, next_generation
                )
            if new.type.lattice.deletes_keys:
                ledger = ledger._with_cells(name, new.type.lattice, added)
        return ledger._without_keys(dropped) if dropped else ledger

    def _without_keys(self, dropped: list[EntryChange]) -> "Ledger":
        """For the keys that went with one `CASMap`. There may be very many, so none is decoded."""
        names, generation = [it.write.name for it in dropped], dropped[0].next_generation
        garbage = self.garbage
        for epoch in self.garbage.by_epoch:
            garbage = garbage.without(names, epoch)
        expiry = self.expiry.set({}, ((name, WHOLE) for name in names) if self.expiry else ())
        ledger = Ledger(self.deleted, garbage, expiry, self.overdue.without(names))
        if len(names) * SNAPSHOT_BYTES > 2 * self.deleted.budget:  # more than the cache holds
            return ledger._forgetting(names[0], generation)
        for name, change in zip(names, dropped, strict=True):
            ledger = ledger._keeping(name, change.old or _NOTHING, generation)
        return ledger

    def _with_key(self, name: str, old: StoredEntry | None, new: StoredEntry) -> "Ledger":
        """Take note of a change to one key of a `CASMap`. Its timer goes on through new ballots,
        until the value is set, touched or deleted."""
        (was_dead, had), (is_dead, has) = _fate(old), _fate(new)
        if was_dead == is_dead and had == has:
            return self
        garbage, expiry, overdue = self.garbage, self.expiry, self.overdue
        for epoch in was_dead:
            garbage = garbage.without([name], epoch)
        for epoch in is_dead:
            garbage = garbage.adding(name, epoch)
        if had != has:
            expiry = expiry.set({(name, key): it for key, it in has.items()}, [(name, WHOLE)])
            overdue = overdue.without([name])
        return Ledger(self.deleted, garbage, expiry, overdue)

    def is_due(self, name: str, entry: StoredEntry) -> bool:
        """Whether the value that a key has in `entry` has stood for its ttl."""
        write = self.overdue.writes.get(name)
        return write is not None and write == write_of(Ballots.of(entry.state).accepted)

    def _with_cells(self, name: str, lattice: EncodedLattice, added: EncodedState) -> "Ledger":
        """Take note of the new tombstones and ttls in one object."""
        garbage, keys = self.garbage, lattice.deletable_keys(added)
        for epoch, count in lattice.tombstones(added).items():
            garbage = garbage.adding(name, epoch, count)
        timers = {(name, key): it for key, it in lattice.lifetimes(added, keys).items()}
        expiry = self.expiry.set(timers, ((name, key) for key in keys) if self.expiry else ())
        if garbage is self.garbage and expiry is self.expiry:
            return self
        return evolve(self, garbage=garbage, expiry=expiry)

    def _without_cells(self, name: str, old: StoredEntry) -> "Ledger":
        keys = old.type.lattice.deletable_keys(old.state) if self.expiry else ()
        return evolve(self, expiry=self.expiry.set({}, ((name, key) for key in keys)))

    def _keeping(self, name: str, old: StoredEntry, generation: int) -> "Ledger":
        """Remember what a name held before that generation."""
        cost = SNAPSHOT_BYTES + (old.log.size if old.log else size_in_bytes(old.since(0)))
        if cost >= self.deleted.budget:
            return self._forgetting(name, generation)
        return evolve(self, deleted=self.deleted.put((name, generation), old, cost))

    def _forgetting(self, name: str, generation: int) -> "Ledger":
        """If a key is not remembered, its map must not stand in for it: see `last_of`."""
        return evolve(self, deleted=self.deleted.without((shown(name), generation), 0))

    def _burying(self, name: str, generation: int) -> "Ledger":
        return evolve(self, garbage=self.garbage.adding(name, epochs.made_in(generation)))

    def last_of(self, name: str, asked: int, present: int, epoch: int) -> StoredEntry | None:
        """What the name last held in generation `asked`, or None if that is forgotten. If this
        replica skipped that generation or lacked that key, it is an entry with no object. A map is
        forgotten before its keys, so while it is remembered, so is each key that it had."""
        while old := self.deleted.get((shown(name), present)):
            earlier = epochs.current(old.generation, epoch)
            if earlier <= asked:  # for a key, `old` was its map
                return (earlier == asked and self.deleted.get((name, present))) or _NOTHING
            present = earlier
        return None

    # Timers travel with the pages of transfers and of anti-entropy: see expiry.py.

    def countdowns(self, name: str, entry: StoredEntry, since: int) -> tuple[Countdown, ...]:
        """What is left of the timers of an entry's writes after that version."""
        lattice = entry.type.lattice
        if not (lattice.deletes_keys and self.has_ttls):
            return ()
        if write := self.overdue.writes.get(name):
            return (Countdown(WHOLE, write, 0.0),)
        writes = lattice.load_all(entry.since(since)) if since else entry.state
        return self.expiry.timers(name, lattice.deletable_keys(writes))

    def shortened(self, records: Iterable[Record], objects: Objects) -> "Ledger":
        """Once a page is merged: take on its timers, for the writes that we have."""
        expiry = self.expiry
        for name, text, _, _, countdowns in records:
            entry = objects.entries.get(name)
            if countdowns and entry and entry.type.text == text and name not in self.overdue.writes:
                ours = entry.type.lattice.lifetimes(entry.state, [it.key for it in countdowns])
                same = [
                    it for it in countdowns if it.key in ours and ours[it.key].write == it.write
                ]
                expiry = expiry.set({(name, it.key): (it.write, it.seconds) for it in same}, ())
        return self if expiry is self.expiry else evolve(self, expiry=expiry)


def _fate(key: StoredEntry | None) -> tuple[Mapping[int, int], Mapping[bytes, Lifetime]]:
    """Whether a key is a tombstone, and whether it has a ttl."""
    if key is None:
        return {}, {}
    return key.type.lattice.tombstones(key.state), key.type.lattice.lifetimes(key.state, [WHOLE])
