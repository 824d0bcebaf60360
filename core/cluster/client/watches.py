"""Waiting for an object to change.

A replica says when a watched object changes, as a hint to query again. Hints can be lost, so the
client also *probes*: it asks every replica whether the object is past the version that the watcher
has read there. If quorums say no, the watcher was current when the probe was sent. If quorums
answer and too few of them say no, the watcher is woken.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Final, NamedTuple

from attrs import frozen

from rla.core.cluster.client.purposes import Addressee
from rla.core.cluster.protocol.calls import AwaitChange, Wakeup, latest_versions
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.messages import Changed, Watch
from rla.core.collections.copying import evolve
from rla.core.collections.persistent import PersistentMap
from rla.core.machine.calls import Waiter
from rla.core.machine.effects import ClientEffect, Return, Send

_PROBE_SECONDS: Final = 30.0  # after which a probe that has no quorums is forgotten


class Watching(NamedTuple):
    waiter: Waiter[AwaitChange]
    confirmed_at: float | None


@frozen
class Probe:
    sent_at: float
    unconfirmed: tuple[tuple[str, int], ...]  # the name and the number of each call
    # each replica's versions of the names that changed
    answers: PersistentMap[str, PersistentMap[str, int]] = PersistentMap()


@frozen
class Watches:
    """A client's `AwaitChange` calls. Every open probe was sent under the present view."""

    calls: PersistentMap[str, PersistentMap[int, Watching]] = PersistentMap()  # by name and number
    probes: PersistentMap[int, Probe] = PersistentMap()  # by round
    probed_at: float = -math.inf  # when all calls last were
    timed: int = 0  # how many calls have a deadline

    def __iter__(self) -> Iterator[Waiter[AwaitChange]]:
        return (each.waiter for named in self.calls.values() for each in named.values())

    def add(self, waiter: Waiter[AwaitChange]) -> "Watches":
        freshness = waiter.call.freshness
        timed = evolve(self, timed=self.timed + 1) if waiter.deadline < math.inf else self
        return timed._set(Watching(waiter, freshness and freshness.confirmed_at))

    def cancel(self, number: int, name: str) -> "Watches":
        named = self.calls.get(name, PersistentMap())
        if number not in named:
            return self
        rest = named.delete(number)
        calls = self.calls.set(name, rest) if rest else self.calls.delete(name)
        was_timed = named[number].waiter.deadline < math.inf
        return evolve(self, calls=calls, timed=self.timed - was_timed)

    def is_due(self, now: float) -> bool:
        """Whether a call with `freshness` needs a probe before the next heartbeat."""
        limits = (w.call.freshness.stale_after for w in self if w.call.freshness)
        return self.timed > 0 and now - self.probed_at >= min(limits, default=math.inf) / 4

    def probe(
        self,
        waiters: Iterable[Waiter[AwaitChange]],
        round: int,
        now: float,
        to: Iterable[tuple[str, Addressee]],
        out: list[ClientEffect],
    ) -> "Watches":
        """Probe `waiters` at the replicas in `to`, each of which comes with its address."""
        calls = sorted((waiter.call.name, waiter.number, waiter.call.covered) for waiter in waiters)
        for address, (id, view, marks) in to:
            read = {(name, dict(covered).get(id, 0)) for name, _, covered in calls}
            out.append(Send(address, Watch(id, tuple(sorted(read)), round, view, marks)))
        probe = Probe(now, tuple([(name, number) for name, number, _ in calls]))
        return evolve(self, probes=self.probes.set(round, probe))

    def changed(self, message: Changed, view: ClusterView, out: list[ClientEffect]) -> "Watches":
        watches, replica = self, message.replica
        for name, version in message.versions:
            for _, each in sorted(watches.calls.get(name, PersistentMap()).items()):
                if dict(each.waiter.call.seen).get(replica, 0) < version:
                    watches = watches._wake(each, [(replica, version)], out)
        if probe := self.probes.get(message.round):
            answers = probe.answers.set(replica, PersistentMap(dict(message.versions)))
            return watches._confirm(message.round, evolve(probe, answers=answers), view)
        return watches

    def review(self, view: ClusterView, now: float, out: list[ClientEffect]) -> "Watches":
        """Wake the calls that quorums have answered without confirming, and forget their probes."""
        watches, open = self, {}
        for round, probe in sorted(self.probes.items()):
            if view.has_quorums(set(probe.answers)):
                for name, number in probe.unconfirmed:
                    if each := watches.calls.get(name, PersistentMap()).get(number):
                        watches = watches._wake(each, (), out)
            elif now - probe.sent_at < _PROBE_SECONDS:
                open[round] = probe
        return evolve(watches, probes=PersistentMap(open), probed_at=now)

    def _confirm(self, round: int, probe: Probe, view: ClusterView) -> "Watches":
        watches, unconfirmed = self, []
        if not view.has_quorums(set(probe.answers)):
            return evolve(self, probes=self.probes.set(round, probe))
        for name, number in probe.unconfirmed:
            if each := self.calls.get(name, PersistentMap()).get(number):
                if not view.has_quorums(_unchanged(each.waiter.call, probe)):
                    unconfirmed.append((name, number))
                elif freshness := each.waiter.call.freshness:
                    deadline = max(each.waiter.deadline, probe.sent_at + freshness.stale_after)
                    at = max(probe.sent_at, each.confirmed_at or probe.sent_at)
                    watches = watches._set(Watching(each.waiter._replace(deadline=deadline), at))
        if unconfirmed:
            probe = evolve(probe, unconfirmed=tuple(unconfirmed))
            return evolve(watches, probes=self.probes.set(round, probe))
        return evolve(watches, probes=self.probes.delete(round))

    def _wake(
        self, watching: Watching, hints: Iterable[tuple[str, int]], out: list[ClientEffect]
    ) -> "Watches":
        number, call, *_ = watching.waiter
        out.append(Return(number, Wakeup(latest_versions(call.seen, hints), watching.confirmed_at)))
        return self.cancel(number, call.name)

    def _set(self, watching: Watching) -> "Watches":
        number, name = watching.waiter.number, watching.waiter.call.name
        named = self.calls.get(name, PersistentMap()).set(number, watching)
        return evolve(self, calls=self.calls.set(name, named))


def _unchanged(call: AwaitChange, probe: Probe) -> set[str]:
    """The replicas that have nothing of the object that the watcher has not read. To have been
    hinted at a version is not enough, as the query that followed may not have met that replica.
    And one that no read has met cannot tell: it may have joined after a deletion was erased."""
    covered = dict(call.covered)
    return {id for id, new in probe.answers.items() if new.get(call.name, 0) <= covered.get(id, -1)}
