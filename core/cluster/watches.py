"""Waiting for an object to change, at the client and at the replica.

A `Changed` message is only a hint to query again. Lost hints cost time and nothing else, since
the client repeats its `Watch` with every heartbeat.
"""

from collections.abc import Iterable, Sequence
from typing import Final

from attrs import frozen
from immutables import Map

from rla.core.cluster.calls import AwaitChange
from rla.core.cluster.effects import Return, Send
from rla.core.cluster.messages import Changed, Watch
from rla.core.cluster.objects import Objects
from rla.core.cluster.roster import ClusterView

_GENERATION_BEATS: Final = 5


def watch_requests(view: ClusterView | None, calls: Sequence[AwaitChange]) -> list[Send]:
    if not (view and calls):
        return []
    sends = []
    for id in view.replicas:
        least: dict[str, int] = {}
        for call in calls:
            seen = dict(call.seen).get(id, 0)
            least[call.name] = min(seen, least.get(call.name, seen))
        sends.append(Send(view.target.directory[id], Watch(id, tuple(sorted(least.items())))))
    return sends


@frozen
class Watches:
    """A client's `AwaitChange` calls, by name and number."""

    calls: Map[str, Map[int, AwaitChange]] = Map()

    def add(self, number: int, call: AwaitChange) -> "Watches":
        return self._set(call.name, self.calls.get(call.name, Map()).set(number, call))

    def cancel(self, number: int, name: str) -> "Watches":
        calls = self.calls.get(name, Map())
        return self._set(name, calls.delete(number)) if number in calls else self

    def requests(self, view: ClusterView | None) -> list[Send]:
        return watch_requests(
            view, [call for each in self.calls.values() for call in each.values()]
        )

    def changed(self, message: Changed) -> tuple["Watches", list[Return]]:
        watches, returns = self, []
        for name, version in message.versions:
            for number, call in sorted(watches.calls.get(name, Map()).items()):
                seen = dict(call.seen)
                if seen.get(message.replica, 0) < version:
                    seen[message.replica] = version
                    returns.append(Return(number, frozenset(seen.items())))
                    watches = watches.cancel(number, name)
        return watches, returns

    def _set(self, name: str, calls: Map[int, AwaitChange]) -> "Watches":
        return Watches(self.calls.set(name, calls) if calls else self.calls.delete(name))


@frozen
class Watchers:
    """The connections that a replica is to tell, once, when a name changes.

    Those that do not ask again are forgotten after two generations.
    """

    young: Map[str, frozenset[int]] = Map()
    old: Map[str, frozenset[int]] = Map()
    beats: int = 0

    def __bool__(self) -> bool:
        return bool(self.young or self.old)

    def watch(
        self, me: str, peer: int, watch: Watch, objects: Objects
    ) -> tuple["Watchers", list[Send]]:
        young, changed = self.young, []
        for name, seen in watch.versions:
            entry = objects.entries.get(name)
            if entry and entry.version > seen:
                changed.append((name, entry.version))
            else:
                young = young.set(name, young.get(name, frozenset()) | {peer})
        sends = [Send(peer, Changed(me, tuple(changed)))] if changed else []
        return Watchers(young, self.old, self.beats), sends

    def notify(
        self, me: str, names: Iterable[str], objects: Objects
    ) -> tuple["Watchers", list[Send]]:
        young, old, sends = self.young.mutate(), self.old.mutate(), []
        for name in names:
            if peers := young.pop(name, frozenset()) | old.pop(name, frozenset()):
                news = Changed(me, ((name, objects.entries[name].version),))
                sends += [Send(peer, news) for peer in sorted(peers)]
        return Watchers(young.finish(), old.finish(), self.beats), sends

    def beat(self) -> "Watchers":
        if self.beats < _GENERATION_BEATS:
            return Watchers(self.young, self.old, self.beats + 1)
        return Watchers(Map(), self.young)
