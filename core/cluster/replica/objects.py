"""All the objects at one replica."""

from collections.abc import Iterable
from typing import Final, Self

from attrs import evolve, frozen

from rla.core.cluster.protocol.cache import Cache
from rla.core.cluster.protocol.claims import CLAIMS
from rla.core.cluster.protocol.effects import Write
from rla.core.cluster.protocol.messages import Record, Scan
from rla.core.cluster.protocol.object_type import INTERNAL, STOCK, ObjectType, Registry, check_name
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.cluster.replica.entry import Entry
from rla.core.cluster.replica.index import Index
from rla.core.encoding.lattices import EncodedState, WireState, size_in_bytes
from rla.core.encoding.persistent import PersistentMap
from rla.core.errors import LawViolation, ProtocolError

_SNAPSHOT_BYTES: Final = 512
_COMMITTED: Final = -1  # in `history`, in place of a version


@frozen
class Objects:
    """`index` has the names in `entries`. An entry only grows, and keeps its type, except that an
    object takes the place of the claims on its name."""

    sizes: Sizes
    entries: PersistentMap[str, Entry]
    index: Index
    version: int  # counts the replica's changes, and survives a restart
    history: Cache[tuple[str, int], Entry]
    """Objects as they lately were, by version, and as they were last committed. Only the speed of
    queries depends on this, so it is bounded and not stored."""

    @classmethod
    def recovered(cls, writes: Iterable[Write], registry: Registry, sizes: Sizes) -> Self:
        stored: dict[str, tuple[str, list[tuple[int, WireState]]]] = {}
        for write in writes:
            pieces = stored[write.name][1] if write.first else []
            pieces[write.first :] = write.pieces
            stored[write.name] = write.type, pieces
        entries = {}
        for name, (text, pieces) in stored.items():
            try:
                entries[name] = Entry.recovered(registry.type(text), pieces, sizes.piece_bytes)
            except LawViolation:  # see merge_all
                entries[name] = Entry.recovered(STOCK.type(text), pieces, sizes.piece_bytes)
        version = max((entry.version for entry in entries.values()), default=0)
        index = Index.of(entries, sizes.index_run)
        return cls(sizes, PersistentMap(entries), index, version, Cache(sizes.history_bytes))

    def merge(
        self, name: str, object_type: ObjectType, delta: EncodedState, writes: list[Write]
    ) -> "Objects":
        """Join `delta` into an object, and add to `writes` what that changes on disk."""
        index, history, lattice = self.index, self.history, object_type.lattice
        entry, claims = self.entries.get(name), None
        if entry is None:
            check_name(name.removeprefix(INTERNAL))
            entry = Entry(object_type, created=self.version + 1)
        elif entry.type.text != object_type.text:
            if object_type == CLAIMS:
                return self
            if entry.type != CLAIMS:
                both = f"{entry.type.text} and {object_type.text}"
                raise ProtocolError(f"{name!r} cannot be both {both}")
            # A scan that was to find the claims has to find what took their place.
            entry, claims = Entry(object_type, created=entry.created), entry
        new = lattice.difference(delta, entry.state)
        if new is None:
            return self
        lattice.verify(new)
        grown, write = entry.grown(name, new, self.version + 1, self.sizes.piece_bytes)
        if claims:
            write = write._replace(shrinks=claims.log is not None)
        elif not entry.version:
            index = index.add(name, self.sizes.index_run)
        elif not lattice.ascending:
            history = history.put((name, entry.version), entry, _snapshot_cost(entry, write))
        writes.append(write)
        return Objects(self.sizes, self.entries.set(name, grown), index, grown.version, history)

    def merge_all(
        self, records: Iterable[Record], registry: Registry, writes: list[Write]
    ) -> "Objects":
        """Never refuses: one object whose custom join fails must not hold up all the others. Its
        states are then kept side by side, as by a replica that does not know that join."""
        objects = self
        for name, text, pieces in records:
            entry = objects.entries.get(name)
            entry = entry if entry and entry.type.text == text else None
            known = entry.type if entry else registry.type(text)
            try:
                objects = objects.merge(name, known, known.lattice.load_all(pieces), writes)
            except LawViolation:
                stock = STOCK.type(text)
                if entry:
                    entries = objects.entries.set(name, evolve(entry, type=stock))
                    objects = evolve(objects, entries=entries)
                objects = objects.merge(name, stock, stock.lattice.load_all(pieces), writes)
        return objects

    def note_commit(self, name: str, version: int) -> "Objects":
        entry, known = self.entries.get(name), self.committed(name)
        if entry and entry.version != version:
            entry = self.history.get((name, version))
        if entry is None or (known and known.version >= version):
            return self
        return evolve(self, history=self.history.put((name, _COMMITTED), entry, _SNAPSHOT_BYTES))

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
            if scan.horizon is not None and entry.created > scan.horizon:
                continue
            looked += 1
            if entry.version > scan.since:
                pieces = entry.since(scan.since) if scan.contents else ()
                records.append(Record(name, entry.type.text, pieces))
                size += size_in_bytes(pieces)
            is_full = len(records) >= sizes.page_names or size >= sizes.page_bytes
            if is_full or looked > sizes.scanned_names:
                return tuple(records), name
        return tuple(records), None


def _snapshot_cost(entry: Entry, write: Write) -> int:
    """About how much memory an old entry keeps alive that the new one does not."""
    pointers = 8 * len(entry.log.pieces) if entry.log else 0
    return _SNAPSHOT_BYTES + pointers + size_in_bytes(write.pieces[-1][1])
