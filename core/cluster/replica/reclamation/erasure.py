"""What a replica does to its objects by itself: it expires entries, and erases void tombstones."""

from rla.core.cluster.protocol import epochs
from rla.core.cluster.protocol.epochs import DELETED
from rla.core.cluster.protocol.keys import map_of
from rla.core.cluster.replica.membership import Membership
from rla.core.cluster.replica.reclamation.ledger import Ledger
from rla.core.cluster.replica.store.objects import EntryChange, Objects, erasure
from rla.core.frozen import evolve
from rla.core.machine.effects import Write


def has_work(objects: Objects, ledger: Ledger) -> bool:
    return ledger.has_ttls or ledger.garbage.has_void(epochs.horizon(objects.epoch))


def expire(
    objects: Objects, ledger: Ledger, me: Membership, now: float, changes: list[EntryChange]
) -> tuple[Objects, Ledger]:
    """In a `Map`, an expiry is a deletion that has reached one replica, and it spreads as any
    update does. A key of a `CASMap` only becomes overdue."""
    expiry, expired = ledger.expiry.tick(now)
    due: dict[str, bytes] = {}
    by_name: dict[str, dict[bytes, bytes]] = {}
    for (name, key), write in expired:
        if map_of(name):
            due[name] = write
        else:
            by_name.setdefault(name, {})[key] = write
    for name, writes in by_name.items():
        entry = objects.entries[name]
        tombstones = entry.type.lattice.expired(writes, objects.epoch)
        objects = objects.merge(name, entry.type, tombstones, entry.generation, changes)
    overdue = ledger.overdue.adding(due, me.id, me.view) if due else ledger.overdue
    return objects, evolve(ledger, expiry=expiry, overdue=overdue)


def erase(
    objects: Objects, ledger: Ledger, writes: list[Write], changes: list[EntryChange]
) -> tuple[Objects, Ledger]:
    """Erase some of the void tombstones, if there are any."""
    horizon = epochs.horizon(objects.epoch)
    if not ledger.garbage.has_void(horizon):
        return objects, ledger
    garbage, names = ledger.garbage.taking(objects.sizes.erased_names)
    gone, purged = [], {}
    for name in names:
        if (entry := objects.entries.get(name)) is None:
            continue
        if map_of(name):
            is_void = entry.type.lattice.without_tombstones(entry.state, horizon) is None
        else:
            is_void = entry.type == DELETED and not objects.generation_of(entry)
        if is_void:
            gone.append(name)
            writes.append(erasure(name))
        else:
            purged[name] = entry.purged(name, horizon, writes)
    return objects.erasing(purged, gone, changes), evolve(ledger, garbage=garbage)
