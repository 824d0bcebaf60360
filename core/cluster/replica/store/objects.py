"""All the objects at one replica."""

from collections.abc import Collection, Iterable, Mapping
from typing import Final, NamedTuple, Self

from attrs import frozen

from rla.core.cluster.protocol import epochs
from rla.core.cluster.protocol.claims import CLAIMS
from rla.core.cluster.protocol.epochs import DELETED
from rla.core.cluster.protocol.messages import Record, Scan
from rla.core.cluster.protocol.object_type import STOCK, ObjectType, Registry
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.cluster.replica.store.entry import SNAPSHOT_BYTES, Entry
from rla.core.cluster.replica.store.index import Index
from rla.core.collections.cache import Cache
from rla.core.collections.copying import evolve
from rla.core.collections.persistent import PersistentMap
from rla.core.errors import LawViolation, ProtocolError
from rla.core.lattices.encoded import EncodedState, WireState, size_in_bytes
from rla.core.machine.effects import Write
from rla.core.machine.names import INTERNAL, check_name

_COMMITTED: Final = -1  # in `history`, in place of a version
_PLACEHOLDERS: Final = {DELETED.text: -2, CLAIMS.text: -1}  # in a generation, the greater prevails


def is_placeholder(text: str) -> bool:
    """Whether an entry of this type is a name's tombstone or its claims, and so no object."""
    return text in _PLACEHOLDERS


class EntryChange(NamedTuple):
    """What one merge did to a name."""

    old: Entry | None
    new: Entry
    added: EncodedState  # what `new` has and `old` lacked
    write: Write
    is_deletion: bool  # whether the name went on to a later generation


@frozen
class Objects:
    """`index` has exactly the names in `entries`."""

    sizes: Sizes
    entries: PersistentMap[str, Entry]
    index: Index
    version: int  # counts the replica's changes, and survives a restart
    epoch: int  # the replica's; it says which generations and tombstones are void
    vacant: int  # how many entries are the tombstones of names
    history: Cache[tuple[str, int], Entry]
    """Objects as they were in this epoch, by version, and as they were last committed. Only the
    speed of queries depends on this, so it is bounded and not stored."""

    @classmethod
    def recovered(cls, writes: Iterable[Write], registry: Registry, sizes: Sizes) -> Self:
        stored: dict[str, tuple[Write, list[tuple[int, WireState]]]] = {}
        for write in writes:
            pieces = stored[write.name][1] if write.first else []
            pieces[write.first :] = write.pieces
            stored[write.name] = write._replace(pieces=()), pieces
        entries = {}
        for name, (write, pieces) in stored.items():
            if not pieces:
                continue
            rest = pieces, sizes.piece_bytes, write.generation
            try:
                entries[name] = Entry.recovered(registry.type(write.type), *rest)
            except LawViolation:  # see merge_all
                entries[name] = Entry.recovered(STOCK.type(write.type), *rest)
        return cls(
            sizes,
            PersistentMap(entries),
            Index.of(entries, sizes.index_run),
            version=max((entry.version for entry in entries.values()), default=0),
            epoch=0,
            vacant=sum(entry.type == DELETED for entry in entries.values()),
            history=Cache(sizes.history_bytes),
        )

    def entering(self, epoch: int) -> "Objects":
        """An old snapshot may hold what an erased tombstone overwrote, so none is kept."""
        return evolve(self, epoch=epoch, history=Cache(self.sizes.history_bytes))

    def advanced(self) -> "Objects":
        """Take a version for something that is stored beside the objects."""
        return evolve(self, version=self.version + 1)

    @property
    def count(self) -> int:
        """How many names hold something other than a tombstone."""
        return len(self.entries) - self.vacant

    def generation_of(self, entry: Entry | None) -> int:
        generation = entry.generation if entry else 0
        return generation and epochs.current(generation, self.epoch)

    def merge(
        self,
        name: str,
        object_type: ObjectType,
        delta: EncodedState,
        generation: int,
        changes: list[EntryChange],
    ) -> "Objects":
        """Join `delta` into an object. If that changes it, say so in `changes`."""
        index, history, vacant, lattice = self.index, self.history, self.vacant, object_type.lattice
        entry = old = self.entries.get(name)
        present, version = self.generation_of(old), self.version + 1
        generation = generation and epochs.current(generation, self.epoch)
        if generation < present or (not generation and object_type.text == DELETED.text):
            return self
        if not entry or generation > present or entry.type.text != object_type.text:
            if old and generation == present and not _takes_the_place(name, object_type, old.type):
                return self
            check_name(name.removeprefix(INTERNAL))
            # A scan that was to find the old entry has to find what took its place.
            created = old.created if old else version
            entry = Entry(
                object_type, created=created, generation=generation, complete_since=version
            )
            vacant += (object_type == DELETED) - (old is not None and old.type == DELETED)
        added = lattice.difference(delta, entry.state)
        if added is None:
            return self
        lattice.verify(added)
        grown, write = entry.grown(name, added, version, self.sizes.piece_bytes)
        if old is None:
            index = index.add(name, self.sizes.index_run)
        elif old is not entry:
            write = write._replace(shrinks=old.log is not None)
        elif not lattice.ascending:
            history = history.put((name, entry.version), entry, _snapshot_cost(entry, added, write))
        changes.append(EntryChange(old, grown, added, write, generation > present))
        entries = self.entries.set(name, grown)
        return evolve(
            self, entries=entries, index=index, version=version, vacant=vacant, history=history
        )

    def merge_all(
        self, records: Iterable[Record], registry: Registry, changes: list[EntryChange]
    ) -> "Objects":
        """Never refuses: one object whose custom join fails must not hold up all the others. Its
        states are then kept side by side, as by a replica that does not know that join."""
        objects = self
        for record in records:
            epochs.check_generation(record.generation, self.epoch)
            entry = objects.entries.get(record.name)
            entry = entry if entry and entry.type.text == record.type else None
            known = entry.type if entry else registry.type(record.type)
            try:
                objects = objects._merge_record(record, known, changes)
            except LawViolation:
                stock = STOCK.type(record.type)
                if entry:
                    entries = objects.entries.set(record.name, evolve(entry, type=stock))
                    objects = evolve(objects, entries=entries)
                objects = objects._merge_record(record, stock, changes)
        return objects

    def _merge_record(
        self, record: Record, known: ObjectType, changes: list[EntryChange]
    ) -> "Objects":
        state = known.lattice.load_all(record.pieces)
        # Else two replicas could hand a void tombstone back and forth for ever.
        state = known.lattice.without_tombstones(state, epochs.horizon(self.epoch))
        return self.merge(record.name, known, state, record.generation, changes)

    def erasing(self, purged: Mapping[str, Entry], gone: Collection[str]) -> "Objects":
        """With entries that have shed void tombstones, and without the names that were nothing
        else. No query can see that, so it takes no version."""
        entries, index = self.entries.update(purged, gone), self.index.without(gone)
        return evolve(self, entries=entries, index=index, vacant=self.vacant - len(gone))

    def note_commit(self, name: str, version: int) -> "Objects":
        entry, known = self.entries.get(name), self.committed(name)
        if entry and entry.version != version:
            entry = self.history.get((name, version))
        if entry is None or (known and known.version >= version):
            return self
        return evolve(self, history=self.history.put((name, _COMMITTED), entry, SNAPSHOT_BYTES))

    def committed(self, name: str) -> Entry | None:
        """The paper's v.O, if this replica has lately been told of it."""
        return self.history.get((name, _COMMITTED))

    def page(self, scan: Scan) -> tuple[tuple[Record, ...], str | None]:
        """The records asked for, and the last name looked at if more may follow."""
        records: list[Record] = []
        if scan.since >= self.version:
            return (), None
        size, looked, sizes = 0, 0, self.sizes
        for name in self.index.starting_at(max(scan.prefix, scan.after + "\0")):
            if not name.startswith(scan.prefix):
                break
            entry = self.entries[name]
            if scan.cutoff is not None and entry.created > scan.cutoff:
                continue
            looked += 1
            if entry.version > scan.since:
                pieces = entry.since(scan.since) if scan.contents else ()
                records.append(Record(name, entry.type.text, pieces, self.generation_of(entry)))
                size += size_in_bytes(pieces)
            is_full = len(records) >= sizes.page_names or size >= sizes.page_bytes
            if is_full or looked > sizes.scanned_names:
                return tuple(records), name
        return tuple(records), None


def _takes_the_place(name: str, new: ObjectType, old: ObjectType) -> bool:
    if not (is_placeholder(new.text) or is_placeholder(old.text)):
        raise ProtocolError(f"{name!r} cannot be both {old.text} and {new.text}")
    return _PLACEHOLDERS.get(new.text, 0) > _PLACEHOLDERS.get(old.text, 0)


def _snapshot_cost(entry: Entry, new: EncodedState, write: Write) -> int:
    """About how much memory an old entry keeps alive that the new one does not."""
    pointers = 8 * len(entry.log.pieces) if entry.log else 0
    pointers += entry.type.lattice.bytes_copied(entry.state, new)
    return SNAPSHOT_BYTES + pointers + size_in_bytes(write.pieces[-1][1])
