"""All the objects at one replica."""

from collections.abc import Iterable
from typing import Final, Self

from attrs import frozen

from rla.core.cluster.protocol import epochs
from rla.core.cluster.protocol.claims import CLAIMS
from rla.core.cluster.protocol.epochs import DELETED
from rla.core.cluster.protocol.messages import Countdown, Record, Scan
from rla.core.cluster.protocol.object_type import STOCK, ObjectType, Registry
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.cluster.replica.entry import SNAPSHOT_BYTES, Entry
from rla.core.cluster.replica.index import Index
from rla.core.cluster.replica.upkeep import Upkeep
from rla.core.collections.cache import Cache
from rla.core.collections.copying import evolve
from rla.core.collections.persistent import PersistentMap
from rla.core.errors import LawViolation, ProtocolError
from rla.core.lattices import cells
from rla.core.lattices.encoded import EncodedState, WireState, size_in_bytes
from rla.core.lattices.table import EncodedTable, cells_of
from rla.core.machine.effects import Write
from rla.core.machine.names import INTERNAL, check_name

_COMMITTED: Final = -1  # in `history`, in place of a version
_PLACEHOLDERS: Final = {DELETED.text: -2, CLAIMS.text: -1}  # in a generation, the greater prevails


def is_placeholder(text: str) -> bool:
    return text in _PLACEHOLDERS


@frozen
class Objects:
    """`index` has the names in `entries`. Until it is erased, an entry only grows: in generation,
    then from a tombstone to claims to an object, and then in that object's lattice."""

    sizes: Sizes
    entries: PersistentMap[str, Entry]
    index: Index
    version: int  # counts the replica's changes, and survives a restart
    history: Cache[tuple[str, int], Entry]
    """Objects as they were in this epoch, by version, and as they were last committed. Only the
    speed of queries depends on this, so it is bounded and not stored."""

    upkeep: Upkeep

    @classmethod
    def recovered(cls, writes: Iterable[Write], registry: Registry, sizes: Sizes) -> Self:
        stored: dict[str, tuple[Write, list[tuple[int, WireState]]]] = {}
        for write in writes:
            pieces = stored[write.name][1] if write.first else []
            pieces[write.first :] = write.pieces
            stored[write.name] = write._replace(pieces=()), pieces
        entries, upkeep = {}, Upkeep(Cache(sizes.deleted_bytes))
        for name, (write, pieces) in stored.items():
            if not pieces:
                continue
            rest = pieces, sizes.piece_bytes, write.generation
            try:
                entry = entries[name] = Entry.recovered(registry.type(write.type), *rest)
            except LawViolation:  # see merge_all
                entry = entries[name] = Entry.recovered(STOCK.type(write.type), *rest)
            if entry.generation:
                upkeep = upkeep.burying(name, entry.generation)
            if type(entry.type.lattice) is EncodedTable:
                upkeep = upkeep.noting(name, entry.state)
        upkeep = evolve(upkeep, vacant=sum(entry.type == DELETED for entry in entries.values()))
        version = max((entry.version for entry in entries.values()), default=0)
        index, history = Index.of(entries, sizes.index_run), sizes.history_bytes
        return cls(sizes, PersistentMap(entries), index, version, Cache(history), upkeep)

    def entering(self, epoch: int) -> "Objects":
        """An old snapshot may hold what an erased tombstone overwrote, so none is kept."""
        upkeep = evolve(self.upkeep, epoch=epoch)
        return evolve(self, history=Cache(self.sizes.history_bytes), upkeep=upkeep)

    @property
    def count(self) -> int:
        """How many names hold something other than a tombstone."""
        return len(self.entries) - self.upkeep.vacant

    def generation_of(self, entry: Entry | None) -> int:
        generation = entry.generation if entry else 0
        return generation and epochs.current(generation, self.upkeep.epoch)

    def merge(
        self,
        name: str,
        object_type: ObjectType,
        delta: EncodedState,
        generation: int,
        writes: list[Write],
    ) -> "Objects":
        """Join `delta` into an object, and add to `writes` what that changes on disk."""
        index, history, upkeep, lattice = self.index, self.history, self.upkeep, object_type.lattice
        entry = old = self.entries.get(name)
        held, version = self.generation_of(old), self.version + 1
        generation = generation and epochs.current(generation, upkeep.epoch)
        if generation < held or (not generation and object_type.text == DELETED.text):
            return self
        if not entry or generation > held or entry.type.text != object_type.text:
            if old and generation == held and not _takes_the_place(name, object_type, old.type):
                return self
            check_name(name.removeprefix(INTERNAL))
            # A scan that was to find the old entry has to find what took its place.
            created = old.created if old else version
            entry = Entry(object_type, None, 0, None, created, generation, version)
        new = lattice.difference(delta, entry.state)
        if new is None:
            return self
        lattice.verify(new)
        grown, write = entry.grown(name, new, version, self.sizes.piece_bytes)
        if old is None:
            index = index.add(name, self.sizes.index_run)
        elif old is not entry:
            write = write._replace(shrinks=old.log is not None)
        elif not lattice.ascending:
            history = history.put((name, entry.version), entry, _snapshot_cost(entry, new, write))
        if old is not entry:
            vacated = (object_type == DELETED) - (old is not None and old.type == DELETED)
            upkeep = evolve(upkeep, vacant=upkeep.vacant + vacated) if vacated else upkeep
        if generation > held:
            upkeep = upkeep.replacing(name, old, generation)
        if type(lattice) is EncodedTable:
            upkeep = upkeep.noting(name, new)
        writes.append(write)
        return Objects(self.sizes, self.entries.set(name, grown), index, version, history, upkeep)

    def merge_all(
        self, records: Iterable[Record], registry: Registry, writes: list[Write]
    ) -> "Objects":
        """Never refuses: one object whose custom join fails must not hold up all the others. Its
        states are then kept side by side, as by a replica that does not know that join."""
        objects = self
        for record in records:
            epochs.check_generation(record.generation, self.upkeep.epoch)
            entry = objects.entries.get(record.name)
            entry = entry if entry and entry.type.text == record.type else None
            known = entry.type if entry else registry.type(record.type)
            try:
                objects = objects._merge_record(record, known, writes)
            except LawViolation:
                stock = STOCK.type(record.type)
                if entry:
                    entries = objects.entries.set(record.name, evolve(entry, type=stock))
                    objects = evolve(objects, entries=entries)
                objects = objects._merge_record(record, stock, writes)
        return objects

    def _merge_record(self, record: Record, known: ObjectType, writes: list[Write]) -> "Objects":
        name, state = record.name, known.lattice.load_all(record.pieces)
        if type(known.lattice) is not EncodedTable:
            return self.merge(name, known, state, record.generation, writes)
        # Else two replicas could hand a void tombstone back and forth for ever.
        state = known.lattice.without_tombstones(state, epochs.horizon(self.upkeep.epoch))
        objects = self.merge(name, known, state, record.generation, writes)
        entry = objects.entries.get(name)
        held = cells_of(entry.state if entry and entry.type == known else None)
        timers = {
            (name, key): (id, seconds)
            for key, id, seconds in record.timers
            if cells.ttl_of(cell := held.get(key, b"")) and cells.id_of(cell) == id
        }
        upkeep = evolve(objects.upkeep, expiry=objects.upkeep.expiry.set(timers, ()))
        return evolve(objects, upkeep=upkeep)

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
                generation, timers = self.generation_of(entry), self._timers(name, entry, pieces)
                records.append(Record(name, entry.type.text, pieces, generation, timers))
                size += size_in_bytes(pieces)
            is_full = len(records) >= sizes.page_names or size >= sizes.page_bytes
            if is_full or looked > sizes.scanned_names:
                return tuple(records), name
        return tuple(records), None

    def _timers(
        self, name: str, entry: Entry, pieces: tuple[WireState, ...]
    ) -> tuple[Countdown, ...]:
        if type(entry.type.lattice) is not EncodedTable or not self.upkeep.expiry:
            return ()
        return self.upkeep.expiry.timers(name, cells_of(entry.type.lattice.load_all(pieces)))


def _takes_the_place(name: str, new: ObjectType, old: ObjectType) -> bool:
    if not (is_placeholder(new.text) or is_placeholder(old.text)):
        raise ProtocolError(f"{name!r} cannot be both {old.text} and {new.text}")
    return _PLACEHOLDERS.get(new.text, 0) > _PLACEHOLDERS.get(old.text, 0)


def _snapshot_cost(entry: Entry, new: EncodedState, write: Write) -> int:
    """About how much memory an old entry keeps alive that the new one does not."""
    pointers = 8 * len(entry.log.pieces) if entry.log else 0
    if type(entry.type.lattice) is EncodedTable:
        pointers += cells_of(entry.state).bytes_copied(len(cells_of(new)))
    return SNAPSHOT_BYTES + pointers + size_in_bytes(write.pieces[-1][1])
