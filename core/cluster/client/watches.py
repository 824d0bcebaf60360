"""Waiting for an object to change.

A `Changed` message is only a hint to query again. Lost hints cost time and nothing else, since
the client repeats its `Watch` with every heartbeat.
"""

from collections.abc import Sequence

from attrs import frozen
from immutables import Map

from rla.core.cluster.protocol.calls import AwaitChange
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.effects import ClientEffect, Return, Send
from rla.core.cluster.protocol.messages import Changed, Watch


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

    def changed(self, message: Changed, out: list[ClientEffect]) -> "Watches":
        watches = self
        for name, version in message.versions:
            for number, call in sorted(watches.calls.get(name, Map()).items()):
                seen = dict(call.seen)
                if seen.get(message.replica, 0) < version:
                    seen[message.replica] = version
                    out.append(Return(number, frozenset(seen.items())))
                    watches = watches.cancel(number, name)
        return watches

    def _set(self, name: str, calls: Map[int, AwaitChange]) -> "Watches":
        return Watches(self.calls.set(name, calls) if calls else self.calls.delete(name))
