"""Which connections a replica tells when an object changes, and the reads they have parked."""

from collections.abc import Iterable, Iterator
from typing import Final, NamedTuple, TypeAlias

from rla.core.cluster.protocol import keys
from rla.core.cluster.protocol.claims import CLAIMS
from rla.core.cluster.protocol.configuration import ViewId
from rla.core.cluster.protocol.messages import Ask, BatchRequest, Changed, Watch
from rla.core.cluster.replica.store.objects import Objects
from rla.core.cluster.replica.store.pages import have_keys_changed
from rla.core.collections.persistent import PersistentMap
from rla.core.frozen import evolve, frozen
from rla.core.machine.effects import Send

_PERIOD_BEATS: Final = 5

Due: TypeAlias = list[tuple[int, BatchRequest]]
"""Parked reads that are to be served now, as if they had just come on these connections."""


class Parked(NamedTuple):
    round: int
    view: ViewId  # under which it was sent
    epoch: int
    ask: Ask


@frozen
class Watchers:
    """The connections that a replica is to tell, once, when a name changes.

    A client repeats its `Watch` every heartbeat. Each period, `young` takes the place of `old`,
    so a client that stops is forgotten within two. A connection that has parked a read of a name is
    among those that watch it, and is sent the response in place of a hint.
    """

    young: PersistentMap[str, frozenset[int]] = PersistentMap()
    old: PersistentMap[str, frozenset[int]] = PersistentMap()
    beats: int = 0
    lengths: frozenset[int] = (
        frozenset()
    )  # of the prefixes of keys that are watched, or lately were
    parked: PersistentMap[str, PersistentMap[int, Parked]] = PersistentMap()

    def __bool__(self) -> bool:
        return bool(self.young or self.old)

    def watch(
        self, me: str, peer: int, watch: Watch, objects: Objects
    ) -> tuple["Watchers", list[Send]]:
        watchers, changed = self._adding(peer, watch, objects)
        answer = Send(peer, Changed(me, tuple(changed), watch.round))
        return watchers, [answer] if changed or watch.round else []

    def park(
        self, me: str, peer: int, watch: Watch, view: ViewId, objects: Objects
    ) -> tuple["Watchers", Due]:
        """A connection has one read of a name here at most: its latest."""
        watchers, changed = self._adding(peer, watch, objects)
        parked, watched, passed, due = self.parked, dict(watch.versions), dict(changed), []
        for ask in [ask for ask in watch.asks if ask.name in watched]:
            read = Parked(watch.round, view, watch.epoch, ask)
            others = parked.get(ask.name, PersistentMap())
            if ask.name in passed:
                due.append((peer, read))
            reads = others.delete(peer) if ask.name in passed else others.set(peer, read)
            parked = parked.set(ask.name, reads)
        return evolve(watchers, parked=parked), _as_requests(me, due)

    def _adding(
        self, peer: int, watch: Watch, objects: Objects
    ) -> tuple["Watchers", list[tuple[str, int]]]:
        """Also gives the names that are past their versions already, with their present ones."""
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
        return evolve(self, young=young, lengths=lengths), changed

    def notify(
        self, me: str, names: Iterable[str], objects: Objects
    ) -> tuple["Watchers", list[Send], Due]:
        young, old, parked, sends, due = self.young, self.old, self.parked, [], []
        for name in self._concerned(names):
            if (name in young or name in old) and (version := _version(objects, name)):
                peers = young.get(name, frozenset()) | old.get(name, frozenset())
                reads, hint = parked.get(name, PersistentMap()), Changed(me, ((name, version),))
                young, old, parked = young.delete(name), old.delete(name), parked.delete(name)
                sends += [Send(peer, hint) for peer in sorted(peers) if peer not in reads]
                due += [(peer, reads[peer]) for peer in sorted(reads)]
        return evolve(self, young=young, old=old, parked=parked), sends, _as_requests(me, due)

    def _concerned(self, names: Iterable[str]) -> Iterator[str]:
        """Each name, and for a key also the prefixes of it that someone may be watching."""
        for name in names:
            yield name
            if self.lengths and keys.map_of(name):
                yield from [name[:length] + keys.ANY for length in sorted(self.lengths)]

    def under_new_view(self) -> "Watchers":
        """Clients give up the reads that they parked under the old one, and rely on hints."""
        return evolve(self, parked=PersistentMap())

    def beat(self) -> "Watchers":
        if self.beats < _PERIOD_BEATS:
            return evolve(self, beats=self.beats + 1)
        lengths = frozenset(len(name) - 1 for name in self.young if name.endswith(keys.ANY))
        parked = {
            name: reads.update({}, set(reads) - peers)
            for name, reads in self.parked.items()
            if (peers := self.young.get(name))
        }
        return Watchers(PersistentMap(), self.young, 0, lengths, PersistentMap(parked))


def _as_requests(me: str, due: Iterable[tuple[int, Parked]]) -> Due:
    """The reads that came in one message go in one request."""
    asks: dict[tuple[int, int, ViewId, int], list[Ask]] = {}
    for peer, (round, view, epoch, ask) in due:
        asks.setdefault((peer, round, view, epoch), []).append(ask)
    return [
        (peer, BatchRequest(round, me, view, tuple(each), epoch=epoch))
        for (peer, round, view, epoch), each in asks.items()
    ]


def _version(objects: Objects, name: str) -> int:
    """Claims change nothing that a query could see, unless they follow a deletion."""
    if keys.map_of(name):
        return objects.version if name.endswith(keys.ANY) else objects.version_of_key(name)
    entry = objects.entries.get(name)
    return entry.version if entry and (entry.generation or entry.type != CLAIMS) else 0
