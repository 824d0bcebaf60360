"""All the objects at one replica."""

from collections.abc import Iterable
from typing import Final, Self

from attrs import evolve, field, frozen
from immutables import Map

from rla.core.cluster.protocol.cache import Cache
from rla.core.cluster.protocol.claims import CLAIMS
from rla.core.cluster.protocol.effects import Write
from rla.core.cluster.protocol.messages import Record, Scan
from rla.core.cluster.protocol.object_type import (
    INTERNAL,
    STOCK,
    ObjectType,
    Registry,
    check_name,
    label_of,
)
from rla.core.cluster.replica.entry import Entry
from rla.core.cluster.replica.index import Index
from rla.core.encoding.lattices import EncodedState, WireState, size_in_bytes
from rla.core.errors import LawViolation, ProtocolError

PAGE_NAMES: Final = 400
PAGE_BYTES: Final = 1 << 19  # a page ends with the object that takes it past this
_SKIPPED_NAMES: Final = 4000  # looked at for one page, however few of them changed

_PAST_BYTES: Final = 1 << 21
_SNAPSHOT_BYTES: Final = 512
_LEARNT: Final = -1


@frozen
class Objects:
    entries: Map[str, Entry] = Map()
    index: Index = Index()
    version: int = 0  # counts the replica's changes, and survives a restart
    past: Cache[tuple[str, int], Entry] = field(factory=lambda: Cache(_PAST_BYTES))
    """Objects as they lately were, by version, and as they were last learnt. Only queries' speed
    depends on this, so it is bounded and not stored."""

    @classmethod
    def recovered(cls, writes: Iterable[Write], registry: Registry) -> Self:
        stored: dict[str, tuple[str, list[tuple[int, WireState]]]] = {}
        for write in writes:
            pieces = stored[write.name][1] if write.first else []
            pieces[write.first :] = write.pieces
            stored[write.name] = write.kind, pieces
        entries = {}
        for name, (kind, pieces) in stored.items():
            try:
                entries[name] = Entry.recovered(registry.kind(kind), pieces)
            except LawViolation:  # see merge_all
                entries[name] = Entry.recovered(STOCK.kind(kind), pieces)
        version = max((entry.version for entry in entries.values()), default=0)
        return cls(Map(entries), Index.of(entries), version)

    def merge(
        self, name: str, kind: ObjectType, delta: EncodedState, writes: list[Write]
    ) -> "Objects":
        """Join `delta` into an object, and add to `writes` what that changes on disk."""
        index, past = self.index, self.past
        entry = self.entries.get(name)
        claims = None
        if entry is None:
            check_name(name.removeprefix(INTERNAL))
            entry = Entry(kind)
        elif entry.kind.text != kind.text:
            if kind == CLAIMS:
                return self
            if entry.kind != CLAIMS:
                kinds = f"{label_of(entry.kind.text)} and {label_of(kind.text)}"
                raise ProtocolError(f"{name!r} cannot be both {kinds}")
            entry, claims = Entry(kind), entry
        gain = kind.shape.difference(delta, entry.state)
        if gain is None:
            return self
        kind.shape.verify(gain)
        grown, write = entry.grown(name, gain, self.version + 1)
        if claims:
            write = write._replace(shrinks=claims.log is not None)
        elif not entry.version:
            index = index.add(name)
        elif not kind.shape.ascending:
            past = past.put((name, entry.version), entry, _snapshot_cost(entry, write))
        writes.append(write)
        return Objects(self.entries.set(name, grown), index, grown.version, past)

    def merge_all(
        self, records: Iterable[Record], registry: Registry, writes: list[Write]
    ) -> "Objects":
        """Never refuses: one object whose custom join fails must not hold up all the others. Its
        states are then kept side by side, as by a replica that does not know that join."""
        objects = self
        for name, text, pieces in records:
            entry = objects.entries.get(name)
            entry = entry if entry and entry.kind.text == text else None
            kind = entry.kind if entry else registry.kind(text)
            try:
                objects = objects.merge(name, kind, kind.shape.load_all(pieces), writes)
            except LawViolation:
                kind = STOCK.kind(text)
                if entry:
                    entries = objects.entries.set(name, evolve(entry, kind=kind))
                    objects = evolve(objects, entries=entries)
                objects = objects.merge(name, kind, kind.shape.load_all(pieces), writes)
        return objects

    def note_learnt(self, name: str, version: int) -> "Objects":
        entry = self.entries.get(name)
        if entry and entry.version != version:
            entry = self.past.get((name, version))
        known = self.learnt(name)
        if entry is None or (known and known.version >= version):
            return self
        return evolve(self, past=self.past.put((name, _LEARNT), entry, _SNAPSHOT_BYTES))

    def learnt(self, name: str) -> Entry | None:
        """The paper's v.O, if this replica has lately been told of it."""
        return self.past.get((name, _LEARNT))

    def page(self, scan: Scan) -> tuple[tuple[Record, ...], str | None]:
        """The records asked for, and the last name looked at if more may follow."""
        records: list[Record] = []
        if scan.since >= self.version:
            return (), None
        weight = 0
        for looked, name in enumerate(self.index.starting_at(max(scan.prefix, scan.after + "\0"))):
            if not name.startswith(scan.prefix):
                break
            entry = self.entries[name]
            if entry.version > scan.since:
                pieces = entry.since(scan.since) if scan.contents else ()
                records.append(Record(name, entry.kind.text, pieces))
                weight += size_in_bytes(pieces)
            if len(records) >= PAGE_NAMES or weight >= PAGE_BYTES or looked >= _SKIPPED_NAMES:
                return tuple(records), name
        return tuple(records), None


def _snapshot_cost(entry: Entry, write: Write) -> int:
    """About how much memory an old entry keeps alive that the new one does not."""
    pointers = 8 * len(entry.log.pieces) if entry.log else 0
    return _SNAPSHOT_BYTES + pointers + size_in_bytes(write.pieces[-1][1])
