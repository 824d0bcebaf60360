"""Reading a range of a replica's names, or what has changed in it since some version."""

from collections.abc import Iterator

from rla.core.cluster.protocol import keys
from rla.core.cluster.protocol.messages import Record, Scan
from rla.core.cluster.replica.store.journal import Journal
from rla.core.cluster.replica.store.objects import Objects
from rla.core.lattices.encoded import size_in_bytes


def page(objects: Objects, scan: Scan) -> tuple[tuple[Record, ...], str | None]:
    """The records asked for, and the last name looked at if more may follow. The keys of a `CASMap`
    count as its contents."""
    records: list[Record] = []
    if scan.since >= objects.version:
        return (), None
    size, looked, sizes = 0, 0, objects.sizes
    start, keys_since = max(scan.prefix, scan.after + "\0"), scan.since if scan.contents else None
    for name in _candidates(objects, scan.prefix, start, keys_since):
        entry = objects.entries[name]
        if scan.cutoff is not None and entry.created > scan.cutoff:
            continue
        looked += 1
        if entry.version > scan.since:
            since = (
                0 if keys.map_of(name) else scan.since
            )  # part of a key would tell a feed nothing
            pieces = entry.since(since) if scan.contents else ()
            records.append(Record(name, entry.type.text, pieces, objects.generation_of(entry)))
            size += size_in_bytes(pieces)
        is_full = len(records) >= sizes.page_names or size >= sizes.page_bytes
        if is_full or looked > sizes.scanned_names:
            return tuple(records), name
    return tuple(records), None


def map_before(objects: Objects, scan: Scan) -> Record | None:
    """See `Page.map`."""
    name = keys.shown(max(scan.prefix, scan.after))
    entry = objects.entries.get(name) if scan.contents else None
    return Record(name, entry.type.text, (), objects.generation_of(entry)) if entry else None


def have_keys_changed(objects: Objects, prefix: str, since: int) -> bool:
    """Whether any key under the prefix has changed after a version, or their map has."""
    names = _candidates(objects, prefix, prefix, since)
    map = objects.entries.get(keys.shown(prefix))
    is_map_new = map is not None and map.version > since
    return is_map_new or any(objects.entries[name].version > since for name in names)


def _candidates(objects: Objects, prefix: str, start: str, keys_since: int | None) -> Iterator[str]:
    """The names under a prefix, from `start` on. Keys are left out, as far as the journal shows
    that they have not changed since that version, or altogether if it is None."""
    while True:
        for name in objects.index.starting_at(start):
            if not name.startswith(prefix):
                return
            if (map := keys.map_of(name)) is not None:
                journal = objects.journals.get(map) or Journal(objects.started_at)
                changed = set[str]() if keys_since is None else journal.since(keys_since)
                if changed is not None:
                    wanted = [key for key in changed if key >= name and key.startswith(prefix)]
                    yield from sorted(key for key in wanted if key in objects.entries)
                    start = keys.after_keys(map)
                    break
            yield name
        else:
            return
