"""Waiting for an object to change.

A replica says when a watched object changes, as a hint to query again. Hints can be lost, so the
client also *checks*: it asks every replica whether the object is past the version that the watcher
has read there. If quorums say no, the watcher was current when the check was sent. If quorums
answer and too few of them say no, the watcher is woken.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Final, NamedTuple

from attrs import frozen

from rla.core.cluster.client.rounds.peers import Addressee
from rla.core.cluster.protocol.calls import AwaitChange, Query, Wakeup, latest_versions
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.messages import Changed, Watch
from rla.core.collections.copying import evolve
from rla.core.collections.persistent import PersistentMap
from rla.core.machine.calls import Call
from rla.core.machine.effects import ClientEffect, Return, Send

_CHECK_SECONDS: Final = 30.0  # after which a check that has no quorums is forgotten


class Watching(NamedTuple):
    number: int
    call: AwaitChange
    confirmed_at: float | None  # for a call with `freshness`: when it was last known to be current

    @classmethod
    def of(cls, number: int, call: AwaitChange) -> "Watching":
        return cls(number, call, call.freshness.confirmed_at if call.freshness else None)


@frozen
class OpenCheck:
    sent_at: float
    unconfirmed: tuple[tuple[str, int], ...]  # the name and the number of each call
    answers: PersistentMap[str, PersistentMap[str, int]] = PersistentMap()
    """From each replica, its versions of the names that have changed."""


@frozen
class Watches:
    """A client's `AwaitChange` calls. Every open check was sent under the present view."""

    calls: PersistentMap[str, PersistentMap[int, Watching]] = PersistentMap()  # by name and number
    checks: PersistentMap[int, OpenCheck] = PersistentMap()  # by round
    checked_at: float = -math.inf  # when all calls last were
    alarm: str | None = None  # why the watches may be stale, while contact is lost

    def __iter__(self) -> Iterator[Watching]:
        return (each for named in self.calls.values() for each in named.values())

    def add(self, watching: Watching) -> "Watches":
        name = watching.call.name
        named = self.calls.get(name, PersistentMap()).set(watching.number, watching)
        return evolve(self, calls=self.calls.set(name, named))

    def cancel(self, number: int, name: str) -> "Watches":
        named = self.calls.get(name, PersistentMap())
        if number not in named:
            return self
        rest = named.delete(number)
        return evolve(self, calls=self.calls.set(name, rest) if rest else self.calls.delete(name))

    def is_fresh(self, number: int, call: Call[object], now: float) -> bool:
        """Whether this is a watch whose deadline a check has put off."""
        if not (isinstance(call, AwaitChange) and call.freshness):
            return False
        watching = self._find(call.name, number)
        confirmed_at = watching.confirmed_at if watching else None
        return confirmed_at is not None and now < confirmed_at + call.freshness.stale_after

    def is_due(self, now: float) -> bool:
        """Whether a call with `freshness` needs a check before the next heartbeat."""
        limits = [each.call.freshness.stale_after for each in self if each.call.freshness]
        return bool(limits) and now - self.checked_at >= min(limits) / 4

    def check(
        self,
        watchings: Iterable[Watching],
        round: int,
        now: float,
        to: Iterable[Addressee],
        out: list[ClientEffect],
    ) -> "Watches":
        calls = sorted((each.call.name, each.number, each.call.covered) for each in watchings)
        for address, id, view, marks in to:
            read = {(name, dict(covered).get(id, 0)) for name, _, covered in calls}
            out.append(Send(address, Watch(id, tuple(sorted(read)), round, view, marks)))
        check = OpenCheck(now, tuple([(name, number) for name, number, _ in calls]))
        return evolve(self, checks=self.checks.set(round, check))

    def changed(self, message: Changed, view: ClusterView, out: list[ClientEffect]) -> "Watches":
        """Take in a hint, or the answer to a check."""
        watches, replica = self, message.replica
        for name, version in message.versions:
            for _, each in sorted(watches.calls.get(name, PersistentMap()).items()):
                if dict(each.call.seen).get(replica, 0) < version:
                    watches = watches._wake(each, [(replica, version)], out)
        if check := self.checks.get(message.round):
            answers = check.answers.set(replica, PersistentMap(dict(message.versions)))
            return watches._confirm(message.round, evolve(check, answers=answers), view)
        return watches

    def review(self, view: ClusterView, now: float, out: list[ClientEffect]) -> "Watches":
        """Wake the calls that quorums have answered without confirming, and forget their checks."""
        watches, open = self, {}
        for round, check in sorted(self.checks.items()):
            if view.has_quorums(set(check.answers)):
                for name, number in check.unconfirmed:
                    if each := watches._find(name, number):
                        watches = watches._wake(each, (), out)
            elif now - check.sent_at < _CHECK_SECONDS:
                open[round] = check
        return evolve(watches, checks=PersistentMap(open), checked_at=now)

    def _confirm(self, round: int, check: OpenCheck, view: ClusterView) -> "Watches":
        watches, unconfirmed = self, []
        if not view.has_quorums(set(check.answers)):
            return evolve(self, checks=self.checks.set(round, check))
        for name, number in check.unconfirmed:
            if each := self._find(name, number):
                if not view.has_quorums(_unchanged(each.call, check)):
                    unconfirmed.append((name, number))
                elif each.call.freshness:
                    at = max(check.sent_at, each.confirmed_at or check.sent_at)
                    watches = watches.add(each._replace(confirmed_at=at))
        if unconfirmed:
            check = evolve(check, unconfirmed=tuple(unconfirmed))
            return evolve(watches, checks=self.checks.set(round, check))
        return evolve(watches, checks=self.checks.delete(round))

    def _wake(
        self, watching: Watching, hints: Iterable[tuple[str, int]], out: list[ClientEffect]
    ) -> "Watches":
        number, call, confirmed_at = watching
        out.append(Return(number, Wakeup(latest_versions(call.seen, hints), confirmed_at)))
        return self.cancel(number, call.name)

    def _find(self, name: str, number: int) -> Watching | None:
        return self.calls.get(name, PersistentMap()).get(number)


def watched_by(call: Call[object]) -> str | None:
    """The name, if the call is part of a watch."""
    if isinstance(call, AwaitChange) or (isinstance(call, Query) and call.for_watch):
        return call.name
    return None


def _unchanged(call: AwaitChange, check: OpenCheck) -> set[str]:
    """The replicas that have nothing of the object that the watcher has not read. To have been
    hinted at a version is not enough, as the query that followed may not have met that replica.
    And one that no read has met cannot tell: it may have joined after a deletion was erased."""
    covered = dict(call.covered)
    return {id for id, new in check.answers.items() if new.get(call.name, 0) <= covered.get(id, -1)}
