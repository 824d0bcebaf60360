"""Waiting for an object to change.

A replica says when a watched object changes, as a hint to query again. Hints can be lost, so the
client also *checks*: it asks every replica whether the object is past the version that the watcher
has read there. If quorums say no, the watcher was current when the check was sent. If quorums
answer and too few of them say no, the watcher is woken.

Usually the query is sent ahead, to the replicas that the last one met (parked.py). Their answers
then take the place of the hints, and the watcher wakes with its next value.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Final, NamedTuple

from rla.core.cluster.client.parked import ParkedRead
from rla.core.cluster.client.proposal.phases import Context
from rla.core.cluster.client.rounds.peers import Addressee
from rla.core.cluster.protocol.calls import AwaitChange, Query, Reading, Wakeup, latest_versions
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.messages import BatchResponse, Changed, Outcome, Watch
from rla.core.collections.persistent import PersistentMap
from rla.core.frozen import evolve, frozen
from rla.core.machine.calls import Call
from rla.core.machine.effects import ClientEffect, Return, Send

_CHECK_SECONDS: Final = 30.0  # after which a check that has no quorums is forgotten


class Watching(NamedTuple):
    number: int
    call: AwaitChange
    confirmed_at: float | None  # for a call with `freshness`: when it was last known to be current
    parked: int | None = None  # the round of a read that was parked after the call was made

    @classmethod
    def of(cls, number: int, call: AwaitChange) -> "Watching":
        return cls(number, call, call.freshness.confirmed_at if call.freshness else None)

    @property
    def places(self) -> dict[str, int]:
        """Where its read is to be parked, and past which version. A change that it has been told of
        and that its last read did not meet must not wake it again and again."""
        seen = dict(self.call.seen)
        return {id: version and seen.get(id, version) for id, version in self.call.covered}

    def can_park(self, view: ClusterView) -> bool:
        """Every update then reaches one of the replicas at which its read would wait."""
        return self.call.query is not None and view.has_quorums(set(self.places))

    def is_pressed(self, now: float) -> bool:
        """Whether it could go stale before the next regular check has been answered."""
        freshness, at = self.call.freshness, self.confirmed_at
        return freshness is not None and (at is None or now - at > freshness.stale_after / 3)

    def version_at(self, replica: str) -> int | None:
        """What to check there. While its read is parked, other replicas' hints are of no use."""
        return dict(self.call.covered).get(replica, None if self.parked else 0)


@frozen
class OpenCheck:
    sent_at: float
    unconfirmed: tuple[tuple[str, int], ...]  # the name and the number of each call
    answers: PersistentMap[str, PersistentMap[str, int]] = PersistentMap()
    """From each replica, its versions of the names that have changed."""


@frozen
class Watches:
    """A client's `AwaitChange` calls. Every open check and parked read was sent under the present
    view, and each such read has a call that waits for it."""

    calls: PersistentMap[str, PersistentMap[int, Watching]] = PersistentMap()  # by name and number
    checks: PersistentMap[int, OpenCheck] = PersistentMap()  # by round
    checked_at: float = -math.inf  # when all calls last were
    alarm: str | None = None  # why the watches may be stale, while contact is lost
    parked: PersistentMap[str, ParkedRead] = PersistentMap()  # by name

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
        calls = self.calls.set(name, rest) if rest else self.calls.delete(name)
        is_awaited = any(each.parked for each in rest.values())
        parked = self.parked if is_awaited else self.parked.delete(name)
        return evolve(self, calls=calls, parked=parked)

    def under_new_view(self) -> "Watches":
        watches = evolve(self, checks=PersistentMap(), parked=PersistentMap())
        for each in self:
            watches = watches.add(each._replace(parked=None)) if each.parked else watches
        return watches

    def is_fresh(self, number: int, call: Call[object], now: float) -> bool:
        """Whether this is a watch whose deadline a check has put off."""
        if not (isinstance(call, AwaitChange) and call.freshness):
            return False
        watching = self._find(call.name, number)
        confirmed_at = watching.confirmed_at if watching else None
        return confirmed_at is not None and now < confirmed_at + call.freshness.stale_after

    def to_check(self, new: Iterable[Watching], now: float) -> list[Watching]:
        """The new calls that cannot wait for the next regular check."""
        calls = [self.calls[each.call.name][each.number] for each in new]
        return [each for each in calls if not each.parked or each.is_pressed(now)]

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
        calls = {(each.call.name, each.number): each for each in watchings}
        for address, id, view, marks in to:
            versions = [(each.call.name, each.version_at(id)) for each in calls.values()]
            read = {(name, version) for name, version in versions if version is not None}
            out.append(Send(address, Watch(id, tuple(sorted(read)), round, view, marks)))
        check = OpenCheck(now, tuple(sorted(calls)))
        return evolve(self, checks=self.checks.set(round, check))

    def changed(self, message: Changed, view: ClusterView, out: list[ClientEffect]) -> "Watches":
        """Take in a hint, or the answer to a check."""
        watches, replica = self, message.replica
        for name, version in message.versions:
            watches = watches._hinted(watches._on(name), replica, version, out)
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

    # Parked reads

    def park(
        self,
        reads: Iterable[ParkedRead],
        to: Iterable[Addressee],
        epoch: int,
        out: list[ClientEffect],
    ) -> "Watches":
        """The reads are of one round. Each takes the place of any earlier read of its name, and
        serves all the calls that would make the same query."""
        watches, asked = self, []
        for read in reads:
            name, query = read.proposal.name, read.proposal.waiters[0].call
            places = self.calls[name][read.proposal.waiters[0].number].places
            for each in self._on(name):
                is_served = (each.call.query, each.places) == (query, places)
                watches = watches.add(each._replace(parked=read.round if is_served else None))
            watches = evolve(watches, parked=watches.parked.set(name, read))
            asked.append((name, read, places))
        for address, id, view, marks in to:
            if here := [(name, read, at[id]) for name, read, at in asked if id in at]:
                versions = tuple([(name, version) for name, _, version in here])
                asks, round = tuple([read.ask(id) for _, read, _ in here]), here[0][1].round
                out.append(Send(address, Watch(id, versions, round, view, marks, asks, epoch)))
        return watches

    def answered(
        self, response: BatchResponse, context: Context, out: list[ClientEffect]
    ) -> "Watches":
        """Take in a response that is for no open round. To the calls that do not wait for it as
        their parked read, it is a hint."""
        watches = self
        for answer in response.answers:
            name, calls = answer.name, watches._on(answer.name)
            served = [each for each in calls if each.parked == response.round]
            others = [each for each in calls if each.parked != response.round]
            if answer.outcome in (Outcome.STALE, Outcome.DEFERRED):  # which have no version
                for each in others:
                    watches = watches._wake(each, (), out)
            else:
                watches = watches._hinted(others, response.replica, answer.version, out)
            if not served:
                continue
            read = watches.parked[name].hearing(response, answer)
            if not context.view.has_quorums(set(read.heard)):
                watches = evolve(watches, parked=watches.parked.set(name, read))
                continue
            reading = read.conclude(context)
            for each in served:
                watches = watches._wake(each, read.heard.items(), out, reading)
        return watches

    @property
    def awaits_answers(self) -> bool:
        """Whether some parked read has been answered, but not by quorums."""
        return any(read.answers for read in self.parked.values())

    def hedge(self, out: list[ClientEffect]) -> "Watches":
        """Give up the reads that have had only some answers since the last time. The change may
        have gone to other replicas, or one of ours may be down."""
        watches = self
        for name in sorted([name for name, read in self.parked.items() if read.answers]):
            if (read := self.parked[name]).is_overdue:
                for each in [each for each in self._on(name) if each.parked]:
                    watches = watches._wake(each, read.heard.items(), out)
            else:
                parked = watches.parked.set(name, read._replace(is_overdue=True))
                watches = evolve(watches, parked=parked)
        return watches

    # Waking and confirming

    def _hinted(
        self, calls: Iterable[Watching], replica: str, version: int, out: list[ClientEffect]
    ) -> "Watches":
        watches = self
        for each in calls:
            if dict(each.call.seen).get(replica, 0) < version:
                watches = watches._wake(each, [(replica, version)], out)
        return watches

    def _on(self, name: str) -> list[Watching]:
        return [each for _, each in sorted(self.calls.get(name, PersistentMap()).items())]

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
        self,
        watching: Watching,
        hints: Iterable[tuple[str, int]],
        out: list[ClientEffect],
        reading: Reading | None = None,
    ) -> "Watches":
        number, call, confirmed_at, _ = watching
        out.append(Return(number, Wakeup(latest_versions(call.seen, hints), confirmed_at, reading)))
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
