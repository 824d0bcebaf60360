"""What holds of a replica after every step. The simulator checks this; a real replica does not.

Each check looks only at what the step wrote or sent, so that it is cheap enough for every step.
"""

from collections.abc import Iterable, Iterator

from rla.core.cluster.protocol import epochs, keys
from rla.core.cluster.protocol.epochs import DELETED
from rla.core.cluster.protocol.messages import BatchResponse, Page
from rla.core.cluster.replica.machine import ReplicaState
from rla.core.cluster.replica.reclamation.ledger import Ledger
from rla.core.cluster.replica.store.entry import StoredEntry
from rla.core.cluster.replica.store.objects import Objects, is_placeholder
from rla.core.lattices.key import KeyValue
from rla.core.machine.effects import ReplicaEffect, Send, Store
from rla.core.machine.names import LINEAGE, POSITIONS


def check_invariants(
    before: ReplicaState, after: ReplicaState, effects: Iterable[ReplicaEffect]
) -> None:
    """Raises AssertionError, in words, if the step between these two states broke an invariant."""
    if broken := [*_violations(before, after, effects)]:
        raise AssertionError("; ".join(broken))


def _violations(
    before: ReplicaState, after: ReplicaState, effects: Iterable[ReplicaEffect]
) -> Iterator[str]:
    old, new, written = before._objects, after._objects, set[str]()
    for effect in effects:
        if type(effect) is Store:
            written |= {write.name for write in effect.writes} - {LINEAGE, POSITIONS}
        elif type(effect) is Send and _shown(effect) > after._outbox.durable:
            yield "a response shows a version that is not on disk"
    view, later = before._membership.view, after._membership.view
    if view and view is not later and (later is None or later.join(view) is not later):
        yield "the view went back"
    if new.version < old.version or new.epoch < old.epoch:
        yield "the version or the epoch went back"
    if after._outbox.durable > new.version:
        yield "a version is on disk that the replica has not reached"
    if new.entries is not old.entries:
        if not written and new.entries.unlike(old.entries):
            yield "an object changed, and nothing was stored"
        for name in sorted(written):
            yield from (f"{name!r} {what}" for what in _of_name(name, old, new, after._ledger))


def _shown(send: Send) -> int:
    message = send.message
    if type(message) is BatchResponse:
        return max([answer.version for answer in message.answers], default=0)
    return message.version if type(message) is Page else 0


def _of_name(name: str, old: Objects, new: Objects, ledger: Ledger) -> Iterator[str]:
    was, entry = old.entries.get(name), new.entries.get(name)
    if not (was and entry) and (next(new.index.starting_at(name), None) == name) != bool(entry):
        yield "is in only one of the index and the entries"
    if entry is None:
        if was and keys.map_of(name):
            yield from _of_key_that_went(name, was, new)
        elif was and (was.type != DELETED or new.generation_of(was)):
            yield "was erased, and was not a void tombstone"
        return
    if was and not _includes(new, entry, was):
        yield "lost part of its state"
    if entry.log and entry.type.lattice.load_all(entry.since(0)) != entry.state:
        yield "is not the join of its pieces"
    if entry.log and entry.size != entry.type.lattice.growth(None, entry.state):
        yield "has another size than is on record"
    if (map := keys.map_of(name)) is not None:
        home = new.entries.get(map)
        is_same_type = home is not None and home.type == keys.map_type(entry.type.text)
        if not is_same_type or new.generation_of(home) != new.generation_of(entry):
            yield "is a key with another type or generation than its map"
    yield from _of_cells(name, entry, ledger)


def _of_key_that_went(name: str, was: StoredEntry, objects: Objects) -> Iterator[str]:
    map, horizon = objects.entries.get(keys.shown(name)), epochs.horizon(objects.epoch)
    is_void = was.type.lattice.without_tombstones(was.state, horizon) is None
    if not is_void and objects.generation_of(map) <= objects.generation_of(was):
        yield "was erased, and was not a void tombstone"
    if objects.retired < KeyValue.accepted_in(was.state).version:
        yield "went, and its version was not retired"


def _includes(objects: Objects, new: StoredEntry, old: StoredEntry) -> bool:
    """Whether `new` is at or above `old`, leaving out tombstones that are void."""
    if objects.generation_of(new) != objects.generation_of(old):
        return objects.generation_of(new) > objects.generation_of(old)
    if new.type != old.type:
        return is_placeholder(old.type.text)
    lattice, state = new.type.lattice, old.state
    state = lattice.without_tombstones(state, epochs.horizon(objects.epoch))
    return lattice.difference(state, new.state) is None


def _of_cells(name: str, entry: StoredEntry, ledger: Ledger) -> Iterator[str]:
    lattice, state = entry.type.lattice, entry.state
    mortal = lattice.lifetimes(state, lattice.deletable_keys(state))
    if len(ledger.expiry.timers(name, mortal)) < len(mortal) - ledger.is_due(name, entry):
        yield "has an entry with a ttl, and no timer for it"
    if not all(name in ledger.garbage.names(epoch) for epoch in lattice.tombstones(state)):
        yield "has a tombstone that is not due to be erased"
