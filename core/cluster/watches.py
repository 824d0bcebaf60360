"""Waiting for an object to change, at the client and at the replica.

A `Changed` message is only a hint to query again. Lost hints cost time and nothing else, since
the client repeats its `Watch` with every heartbeat.
"""

from collections.abc import Iterable

from attrs import frozen
from immutables import Map

from rla.core.cluster.calls import Waiter
from rla.core.cluster.effects import Return, Send
from rla.core.cluster.messages import Changed, Watch
from rla.core.cluster.objects import Objects
from rla.core.cluster.roster import ClusterView


@frozen
class Watches:
    """A client's `AwaitChange` calls."""

    waiters: Map[str, tuple[Waiter, ...]] = Map()

    def add(self, waiter: Waiter) -> "Watches":
        name = waiter.call.name
        return self._set(name, (*self.waiters.get(name, ()), waiter))

    def cancel(self, name: str, number: int) -> "Watches":
        return self._set(name, tuple(w for w in self.waiters.get(name, ()) if w.number != number))

    def requests(self, view: ClusterView, names: Iterable[str]) -> list[Send]:
        ordered = sorted(names)
        return [
            Send(view.target.directory[id], Watch(id, tuple(self._seen(n, id) for n in ordered)))
            for id in (view.replicas if ordered else ())
        ]

    def changed(self, message: Changed) -> tuple["Watches", list[Return]]:
        watches, returns = self, []
        for name, version in message.versions:
            for waiter in watches.waiters.get(name, ()):
                seen = dict(waiter.call.seen)
                if seen.get(message.replica, 0) < version:
                    seen[message.replica] = version
                    returns.append(Return(waiter.number, frozenset(seen.items())))
                    watches = watches.cancel(name, waiter.number)
        return watches, returns

    def _seen(self, name: str, replica: str) -> tuple[str, int]:
        return name, min(dict(waiter.call.seen).get(replica, 0) for waiter in self.waiters[name])

    def _set(self, name: str, waiters: tuple[Waiter, ...]) -> "Watches":
        if waiters:
            return Watches(self.waiters.set(name, waiters))
        return Watches(self.waiters.delete(name)) if name in self.waiters else self


@frozen
class Watchers:
    """The connections that a replica is to tell, once, when a name changes."""

    peers: Map[str, frozenset[int]] = Map()

    def watch(
        self, me: str, peer: int, watch: Watch, objects: Objects
    ) -> tuple["Watchers", list[Send]]:
        peers, changed = self.peers, []
        for name, seen in watch.versions:
            entry = objects.entries.get(name)
            if entry and entry.version > seen:
                changed.append((name, entry.version))
            else:
                peers = peers.set(name, peers.get(name, frozenset()) | {peer})
        return Watchers(peers), [Send(peer, Changed(me, tuple(changed)))] if changed else []

    def notify(
        self, me: str, names: Iterable[str], objects: Objects
    ) -> tuple["Watchers", list[Send]]:
        peers, sends = self.peers, []
        for name in names:
            if name in peers:
                news = Changed(me, ((name, objects.entries[name].version),))
                sends += [Send(peer, news) for peer in sorted(peers[name])]
                peers = peers.delete(name)
        return Watchers(peers), sends

    def without(self, peer: int) -> "Watchers":
        rest = {name: peers - {peer} for name, peers in self.peers.items()}
        return Watchers(Map({name: peers for name, peers in rest.items() if peers}))
