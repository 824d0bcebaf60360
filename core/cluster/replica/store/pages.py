"""Reading a range of a replica's names, or what has changed in it since some version."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

from rla.core.cluster.protocol import keys
from rla.core.cluster.protocol.messages import Countdown, Record, Scan
from rla.core.cluster.replica.store.entry import StoredEntry
from rla.core.cluster.replica.store.journal import Journal
from rla.core.cluster.replica.store.objects import Objects
from rla.core.lattices.encoded import size_in_bytes

_Countdowns: TypeAlias = Callable[[str, StoredEntry, int], tuple[Countdown, ...]]


def page(
    objects: Objects, scan: Scan, countdowns: _Countdowns
) -> tuple[tuple[Record, ...], str | None]:
    """The records asked for, and the last name looked at if more may follow. The keys of a `CASMap`
    count as its contents. `countdowns` gives the timers of an entry's writes after a version."""
    records: list[Record] = []
    timed_since = 0 if scan.all_timers else scan.since
    if timed_since >= objects.version:
        return (), None
    size, looked, sizes = 0, 0, objects.sizes
    start, keys_since = max(scan.prefix, scan.after + "\0"), timed_since if scan.contents else None
    for name in _candidates(objects, scan.prefix, start, keys_since):
        entry = objects.entries[name]
        if scan.cutoff is not None and entry.created > scan.cutoff:
            continue
        looked += 1
        if entry.version > timed_since:
            is_new = entry.version > scan.since
            # Part of a key would tell a feed nothing.
            since = 0 if is_new and keys.map_of(name) else scan.since
            pieces = entry.since(since) if scan.contents else ()
            timers = countdowns(name, entry, min(since, timed_since)) if scan.contents else ()
            if is_new or timers:
                generation = objects.generation_of(entry)
                records.append(Record(name, entry.type.text, pieces, generation, timers))
                size += size_in_bytes(pieces) + sum(len(it.key + it.write) for it in timers)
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
