"""What a replica does to its objects by itself: it expires entries, and erases void tombstones."""

from rla.core.cluster.protocol import epochs
from rla.core.cluster.protocol.epochs import DELETED
from rla.core.cluster.replica.reclamation.ledger import Ledger
from rla.core.cluster.replica.store.objects import EntryChange, Objects
from rla.core.collections.copying import evolve
from rla.core.machine.effects import Write


def has_work(objects: Objects, ledger: Ledger) -> bool:
    return bool(ledger.expiry) or ledger.garbage.has_void(epochs.horizon(objects.epoch))


def expire(
    objects: Objects, ledger: Ledger, now: float, changes: list[EntryChange]
) -> tuple[Objects, Ledger]:
    """An expiry is a deletion that has reached one replica. It spreads as any update does."""
    expiry, expired = ledger.expiry.tick(now)
    by_name: dict[str, dict[bytes, bytes]] = {}
    for (name, key), write in expired:
        by_name.setdefault(name, {})[key] = write
    for name, writes in by_name.items():
        entry = objects.entries[name]
        tombstones = entry.type.lattice.expired(writes, objects.epoch)
        objects = objects.merge(name, entry.type, tombstones, entry.generation, changes)
    return objects, evolve(ledger, expiry=expiry)


def erase(objects: Objects, ledger: Ledger, writes: list[Write]) -> tuple[Objects, Ledger]:
    """Erase some of the void tombstones, if there are any."""
    horizon = epochs.horizon(objects.epoch)
    if not ledger.garbage.has_void(horizon):
        return objects, ledger
    garbage, names = ledger.garbage.taking(objects.sizes.erased_names)
    gone, purged = [], {}
    for name in names:
        entry = objects.entries.get(name)
        if entry and entry.type == DELETED and not objects.generation_of(entry):
            gone.append(name)
            writes.append(Write(name, DELETED.text, 0, (), shrinks=True))
        elif entry:
            purged[name] = entry.purged(name, horizon, writes)
    return objects.erasing(purged, gone), evolve(ledger, garbage=garbage)
