"""A replica's part in sending a large object only once: see client/proposal/fetching.py."""

from rla.core.cluster.protocol.messages import DEFER_IF_LARGE, Answer, Ask, Patch
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.cluster.replica.store.entry import StoredEntry
from rla.core.cluster.replica.store.objects import Objects
from rla.core.frozen import evolve
from rla.core.lattices.encoded import EncodedCollection
from rla.core.lattices.sketch import Sketch, buckets_in, census_of, id_of


def since_for(ask: Ask, entry: StoredEntry) -> int:
    """The version from which the sender is brought up to date. From 0, it gets the whole state."""
    return 0 if ask.outdated and ask.since < entry.complete_since else ask.since


def must_defer(ask: Ask, entry: StoredEntry, sizes: Sizes) -> bool:
    return ask.sketch == DEFER_IF_LARGE and _is_bulky(ask, entry, sizes)


def _is_bulky(ask: Ask, entry: StoredEntry, sizes: Sizes) -> bool:
    """Whether the answer would be the whole of a large collection."""
    is_large = entry.size > sizes.large_bytes and isinstance(entry.type.lattice, EncodedCollection)
    return is_large and not since_for(ask, entry)


def abridged(
    objects: Objects, ask: Ask, entry: StoredEntry, answer: Answer
) -> tuple[Objects, Answer]:
    """The answer with the patch or the census that was asked for, where that is of use."""
    lattice = entry.type.lattice
    if ask.census and lattice.deletes_keys and isinstance(lattice, EncodedCollection):
        is_incomplete = 0 < ask.since < entry.complete_since
        return objects, answer._replace(census=census_of(entry.state)) if is_incomplete else answer
    if not (ask.sketch and _is_bulky(ask, entry, objects.sizes)):
        return objects, answer
    count, last = buckets_in(ask.sketch), objects.sketches.get(ask.name)
    sketch = last if last and len(last.keys) == count else Sketch.empty(count)
    sketch = sketch.toward(entry.state).advanced()
    objects = evolve(objects, sketches=objects.sketches.put(ask.name, sketch, entry.size))
    patch = Patch(id_of(ask.sketch), sketch.unlike(ask.sketch))
    pieces = (lattice.dump(sketch.within(patch.buckets)),)
    return objects, answer._replace(pieces=pieces, patch=patch)
