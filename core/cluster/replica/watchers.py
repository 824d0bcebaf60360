"""Which connections a replica tells when an object changes."""

from collections.abc import Iterable, Iterator
from typing import Final

from attrs import frozen

from rla.core.cluster.protocol import keys
from rla.core.cluster.protocol.claims import CLAIMS
from rla.core.cluster.protocol.messages import Changed, Watch
from rla.core.cluster.replica.store.objects import Objects
from rla.core.cluster.replica.store.pages import have_keys_changed
from rla.core.collections.persistent import PersistentMap
from rla.core.machine.effects import Send

_PERIOD_BEATS: Final = 5


@frozen
class Watchers:
    """The connections that a replica is to tell, once, when a name changes.

    A client repeats its `Watch` every heartbeat. Each period, `young` takes the place of `old`,
    so a client that stops is forgotten within two.
    """

    young: PersistentMap[str, frozenset[int]] = PersistentMap()
    old: PersistentMap[str, frozenset[int]] = PersistentMap()
    beats: int = 0
    lengths: frozenset[int] = (
        frozenset()
    )  # of the prefixes of keys that are watched, or lately were

    def __bool__(self) -> bool:
        return bool(self.young or self.old)

    def watch(
        self, me: str, peer: int, watch: Watch, objects: Objects
    ) -> tuple["Watchers", list[Send]]:
        young, lengths, changed = self.young, self.lengths, []
        for name, read in watch.versions:
            young = young.set(name, young.get(name, frozenset()) | {peer})
            if keys.map_of(name) and name.endswith(keys.ANY):
                lengths |= {len(prefix := name.removesuffix(keys.ANY))}
                changed += [(name, objects.version)] * have_keys_changed(objects, prefix, read)
            elif (version := _version(objects, name)) > read:
                changed.append((name, version))
            elif read and not version:  # it was deleted, and even its tombstone is gone
                changed.append((name, objects.version + 1))
        answer = Send(peer, Changed(me, tuple(changed), watch.round))
        return Watchers(young, self.old, self.beats, lengths), [
            answer
        ] if changed or watch.round else []

    def notify(
        self, me: str, names: Iterable[str], objects: Objects
    ) -> tuple["Watchers", list[Send]]:
        young, old, sends = self.young, self.old, []
        for name in self._concerned(names):
            if (name in young or name in old) and (version := _version(objects, name)):
                peers = young.get(name, frozenset()) | old.get(name, frozenset())
                young, old = young.delete(name), old.delete(name)
                sends += [Send(peer, Changed(me, ((name, version),))) for peer in sorted(peers)]
        return Watchers(young, old, self.beats, self.lengths), sends

    def _concerned(self, names: Iterable[str]) -> Iterator[str]:
        """Each name, and for a key also the prefixes of it that someone may be watching."""
        for name in names:
            yield name
            if self.lengths and keys.map_of(name):
                yield from [name[:length] + keys.ANY for length in sorted(self.lengths)]

    def beat(self) -> "Watchers":
        if self.beats < _PERIOD_BEATS:
            return Watchers(self.young, self.old, self.beats + 1, self.lengths)
        lengths = frozenset(len(name) - 1 for name in self.young if name.endswith(keys.ANY))
        return Watchers(PersistentMap(), self.young, 0, lengths)


def _version(objects: Objects, name: str) -> int:
    """Claims change nothing that a query could see, unless they follow a deletion."""
    if keys.map_of(name):
        return objects.version if name.endswith(keys.ANY) else objects.version_of_key(name)
    entry = objects.entries.get(name)
    return entry.version if entry and (entry.generation or entry.type != CLAIMS) else 0
