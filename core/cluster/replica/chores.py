"""What a replica does to its objects by itself: it expires entries, and erases void tombstones."""

from rla.core.cluster.protocol import epochs
from rla.core.cluster.protocol.epochs import DELETED
from rla.core.cluster.replica.objects import Objects
from rla.core.collections.copying import evolve
from rla.core.lattices import cells
from rla.core.lattices.table import EncodedTable, table_of
from rla.core.machine.effects import SetTimer, Write

CHORES = SetTimer("chores", 0.1)  # runs only while there are some


def are_due(objects: Objects) -> bool:
    upkeep = objects.upkeep
    if upkeep.ages.now < upkeep.ages.wanted_until:
        return True
    return bool(upkeep.expiry) or upkeep.garbage.has_void(epochs.horizon(upkeep.epoch))


def note_time(objects: Objects, now: float) -> Objects:
    ages = objects.upkeep.ages.noting(objects.version, now)
    return evolve(objects, upkeep=evolve(objects.upkeep, ages=ages))


def expire(objects: Objects, now: float, writes: list[Write]) -> Objects:
    """An expiry is a deletion that has reached one replica. It spreads as any update does."""
    expiry, expired = objects.upkeep.expiry.tick(now)
    objects = evolve(objects, upkeep=evolve(objects.upkeep, expiry=expiry))
    tombstones: dict[str, dict[bytes, bytes]] = {}
    for (name, key), id in expired:
        tombstones.setdefault(name, {})[key] = cells.tombstone(id, objects.upkeep.epoch)
    for name, some in tombstones.items():
        entry = objects.entries[name]
        objects = objects.merge(name, entry.type, table_of(some), entry.generation, writes)
    return objects


def erase(objects: Objects, writes: list[Write]) -> Objects:
    """Erase some void tombstones. No query sees that, so it takes no version."""
    horizon = epochs.horizon(objects.upkeep.epoch)
    if not objects.upkeep.garbage.has_void(horizon):
        return objects
    garbage, names = objects.upkeep.garbage.taking(objects.sizes.erased_names)
    gone, purged = [], {}
    for name in names:
        entry = objects.entries.get(name)
        if entry and entry.type == DELETED and not objects.generation_of(entry):
            gone.append(name)
            writes.append(Write(name, DELETED.text, 0, (), shrinks=True))
        elif entry and type(entry.type.lattice) is EncodedTable:
            purged[name] = entry.purged(name, horizon, writes)
    entries, index = objects.entries.update(purged, gone), objects.index.without(gone)
    upkeep = evolve(objects.upkeep, garbage=garbage, vacant=objects.upkeep.vacant - len(gone))
    return evolve(objects, entries=entries, index=index, upkeep=upkeep)
