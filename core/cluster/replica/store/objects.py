"""All the objects at one replica."""

from collections.abc import Collection, Iterable, Mapping
from itertools import takewhile
from typing import Final, NamedTuple, Self

from rla.core.cluster.protocol import epochs, keys
from rla.core.cluster.protocol.claims import CLAIMS
from rla.core.cluster.protocol.epochs import DELETED
from rla.core.cluster.protocol.messages import Record
from rla.core.cluster.protocol.object_type import STOCK, ObjectType, Registry
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.cluster.replica.store.entry import SNAPSHOT_BYTES, StoredEntry
from rla.core.cluster.replica.store.index import Index
from rla.core.cluster.replica.store.journal import Journal
from rla.core.collections.cache import Cache
from rla.core.collections.persistent import PersistentMap
from rla.core.errors import LawViolation, ProtocolError
from rla.core.frozen import evolve, frozen
from rla.core.lattices.encoded import EncodedState, WireState, size_in_bytes
from rla.core.lattices.key import KeyValue
from rla.core.lattices.sketch import Sketch
from rla.core.machine.effects import Write

_COMMITTED: Final = -1  # in `history`, in place of a version
_PLACEHOLDERS: Final = {DELETED.text: -2, CLAIMS.text: -1}  # in a generation, the greater prevails


def is_placeholder(text: str) -> bool:
    """Whether an entry of this type is a name's tombstone or its claims, and so no object."""
    return text in _PLACEHOLDERS


class EntryChange(NamedTuple):
    """What one merge did to a name."""

    old: StoredEntry | None
    new: StoredEntry | None  # None for a key that went with its map
    added: EncodedState  # what `new` has and `old` lacked
    write: Write
    next_generation: int = 0  # if this was a deletion, the generation that it began


@frozen
class Objects:
    """`index` has exactly the names in `entries`."""

    sizes: Sizes
    entries: PersistentMap[str, StoredEntry]
    index: Index
    version: int  # counts the replica's changes, and survives a restart
    epoch: int  # the replica's; it says which generations and tombstones are void
    count: int  # how many entries are neither the tombstones of names, nor keys
    journals: PersistentMap[str, Journal]  # for each `CASMap` whose keys have changed in this run
    started_at: int  # the version that this run found on disk
    keys_went_at: int  # no key has been erased, or dropped with its map, since this version
    history: Cache[tuple[str, int], StoredEntry]
    """Objects as they were in this epoch, by version, and as they were last committed. Only the
    speed of queries depends on this, so it is bounded and not stored."""

    sketches: Cache[str, Sketch]
    """Of the large objects that clients have compared in this epoch. A later state is sketched
    sooner from one of these."""

    @classmethod
    def recovered(cls, writes: Iterable[Write], registry: Registry, sizes: Sizes) -> Self:
        """It has yet to be `resumed`."""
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
                entries[name] = StoredEntry.recovered(registry.type(write.type), *rest)
            except LawViolation:  # see merge_all
                entries[name] = StoredEntry.recovered(STOCK.type(write.type), *rest)
        return cls(
            sizes,
            PersistentMap(entries),
            Index.of(entries, sizes.index_run),
            version=max((entry.version for entry in entries.values()), default=0),
            epoch=0,
            count=sum(map(_counts, entries.values())),
            journals=PersistentMap(),
            started_at=0,
            keys_went_at=0,
            history=Cache(sizes.history_bytes),
            sketches=Cache(sizes.object_bytes),
        )

    def resumed(self, version: int, epoch: int) -> "Objects":
        """With the version and the epoch that were stored beside the objects."""
        version = max(version, self.version)
        return evolve(self, version=version, epoch=epoch, started_at=version, keys_went_at=version)

    def entering(self, epoch: int) -> "Objects":
        """An old snapshot may hold what an erased tombstone overwrote, so none is kept."""
        history = Cache[tuple[str, int], StoredEntry](self.sizes.history_bytes)
        return evolve(self, epoch=epoch, history=history, sketches=Cache(self.sizes.object_bytes))

    def advanced(self) -> "Objects":
        """Take a version for something that is stored beside the objects."""
        return evolve(self, version=self.version + 1)

    @property
    def retired(self) -> int:
        """At least the version of every key that has gone from here: see protocol/keys.py."""
        entry = self.entries.get(keys.RETIRED)
        return keys.retired_in(entry.state) if entry else 0

    def version_of_key(self, name: str) -> int:
        """The replica's version when a key last changed, or may have. One that is absent changed
        when it went, or when its map was deleted."""
        if entry := self.entries.get(name):
            return entry.version
        map = self.entries.get(keys.shown(name))
        return max(self.keys_went_at, map.version if map else 0)

    def generation_of(self, entry: StoredEntry | None) -> int:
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
        """Join `delta` into an object or a key. Whatever that changes is added to `changes`."""
        if keys.SEPARATOR not in name:
            return self._join(name, object_type, delta, generation, changes)
        map = keys.shown(name)
        if delta is None:
            return self
        mapped = self._join(map, keys.map_type(object_type.text), True, generation, changes)
        if mapped.generation_of(mapped.entries.get(map)) > epochs.current(generation, self.epoch):
            return mapped
        objects = mapped._join(name, object_type, delta, generation, changes)
        if objects is mapped:
            return mapped
        journal = objects.journals.get(map) or Journal(self.started_at)
        journal = journal.adding(objects.version, name, self.sizes.journal_keys)
        return evolve(objects, journals=objects.journals.set(map, journal))

    def _join(
        self,
        name: str,
        object_type: ObjectType,
        delta: EncodedState,
        generation: int,
        changes: list[EntryChange],
    ) -> "Objects":
        index, history, count, lattice = self.index, self.history, self.count, object_type.lattice
        entry = old = self.entries.get(name)
        present, version = self.generation_of(old), self.version + 1
        generation = generation and epochs.current(generation, self.epoch)
        if generation < present or (not generation and object_type.text == DELETED.text):
            return self
        if not entry or generation > present or entry.type.text != object_type.text:
            if old and generation == present and not _takes_the_place(name, object_type, old.type):
                return self
            keys.check_stored_name(name, object_type.text)
            # A scan that was to find the old entry has to find what took its place.
            created = old.created if old else version
            entry = StoredEntry(
                object_type, created=created, generation=generation, complete_since=version
            )
            count += _counts(entry) - _counts(old)
        added = lattice.difference(delta, entry.state)
        if added is None:
            return self
        lattice.verify(added)
        grown, write = entry.grown(name, added, version, self.sizes.piece_bytes)
        if old is None:
            index = index.add(name, self.sizes.index_run)
        elif old is not entry:
            write = write._replace(shrinks=old.log is not None)
        elif not (lattice.ascending or keys.is_key_type(object_type.text)):
            history = history.put((name, entry.version), entry, _snapshot_cost(entry, added, write))
        is_deletion = generation > present and not keys.is_key_type(object_type.text)
        changes.append(EntryChange(old, grown, added, write, generation if is_deletion else 0))
        entries = self.entries.set(name, grown)
        if old is entry and history is self.history:  # the usual case
            return evolve(self, entries=entries, version=version)
        objects = evolve(
            self, entries=entries, index=index, version=version, count=count, history=history
        )
        return objects._without_keys_of(name, generation, changes) if is_deletion else objects

    def _without_keys_of(self, map: str, generation: int, changes: list[EntryChange]) -> "Objects":
        """A name has been deleted. If it was a `CASMap`, its keys go with it."""
        start = keys.key_name(map, b"")
        names = list(takewhile(lambda name: name.startswith(start), self.index.starting_at(start)))
        for name in names:
            changes.append(EntryChange(self.entries[name], None, None, erasure(name), generation))
        return evolve(self, journals=self.journals.delete(map)).erasing({}, names, changes)

    def retiring(self, version: int, changes: list[EntryChange]) -> "Objects":
        return self._join(keys.RETIRED, keys.RETIRED_TYPE, keys.retired_state(version), 0, changes)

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
        kept = known.lattice.without_tombstones(state, epochs.horizon(self.epoch))
        if kept is None and keys.map_of(record.name):  # its sender may leave before it erases it
            return self.retiring(KeyValue.accepted_in(state).version, changes)
        return self.merge(record.name, known, kept, record.generation, changes)

    def erasing(
        self, purged: Mapping[str, StoredEntry], gone: Collection[str], changes: list[EntryChange]
    ) -> "Objects":
        """With entries that have shed void tombstones, and without some names. No query can see
        that. But a watcher may have missed a key's deletion, so that takes a version."""
        entries, index = self.entries.update(purged, gone), self.index.without(gone)
        objects = evolve(self, entries=entries, index=index)
        if states := [self.entries[name].state for name in gone if keys.map_of(name)]:
            objects = evolve(objects, version=self.version + 1, keys_went_at=self.version + 1)
            return objects.retiring(max(KeyValue.accepted_in(it).version for it in states), changes)
        return objects

    def noting_commits(self, commits: Iterable[tuple[str, int]]) -> "Objects":
        """Each is a name, and a version at which this replica held a learnt state of it."""
        history = self.history
        for name, version in commits:
            entry, known = self.entries.get(name), history.get((name, _COMMITTED))
            if entry and entry.version != version:
                entry = history.get((name, version))
            if entry and not (known and known.version >= version):
                history = history.put((name, _COMMITTED), entry, SNAPSHOT_BYTES)
        return evolve(self, history=history)

    def committed(self, name: str) -> StoredEntry | None:
        """The paper's v.O, if this replica has lately been told of it."""
        return self.history.get((name, _COMMITTED))


def erasure(name: str) -> Write:
    return Write(name, DELETED.text, 0, (), shrinks=True)


def _counts(entry: StoredEntry | None) -> bool:
    return entry is not None and entry.type != DELETED and not keys.is_key_type(entry.type.text)


def _takes_the_place(name: str, new: ObjectType, old: ObjectType) -> bool:
    if not (is_placeholder(new.text) or is_placeholder(old.text)):
        raise ProtocolError(f"{name!r} cannot be both {old.text} and {new.text}")
    return _PLACEHOLDERS.get(new.text, 0) > _PLACEHOLDERS.get(old.text, 0)


def _snapshot_cost(entry: StoredEntry, new: EncodedState, write: Write) -> int:
    """About how much memory an old entry keeps alive that the new one does not."""
    pointers = 8 * len(entry.log.pieces) if entry.log else 0
    pointers += entry.type.lattice.bytes_copied(entry.state, new)
    return SNAPSHOT_BYTES + pointers + size_in_bytes(write.pieces[-1][1])
