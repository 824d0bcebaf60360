"""The routine that renews one holder's lease, and knows when the holder can no longer be sure.

A lease is counted from before the last renewal that succeeded was sent. Others count it from after
they, or a replica, had that renewal. Wall clocks play no part.
"""

from typing import Any, Final, NamedTuple

from rla.adt.consensus import tenure
from rla.adt.consensus.tenure import Tenure
from rla.core import Unavailable
from rla.core.cluster.consensus.proposing import transact
from rla.core.cluster.consensus.transactions import Applied, OutcomeUnknown, Role
from rla.core.cluster.protocol.calls import LeaveQueue
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.cluster.protocol.routines import Delegate, Host, Sleep, post
from rla.core.frozen import frozen
from rla.core.machine.effects import Return

SURE_SHARE: Final = 0.8  # of the ttl. The rest allows for clocks that drift, and for late timers
_RENEWAL_SHARE: Final = 0.25
_RELEASE_TRIES: Final = 30  # each lasts for the client's timeout. Then the lease is left to run out


def client_of(holder: str) -> int:
    """The identity of the client whose `NewToken` this is."""
    return int(holder.partition(".")[0], 16)


class Keep(NamedTuple):
    """Start renewing. Gives whether the lease still holds, as `Check` does."""

    sent_at: float
    ttl: float
    is_queued: bool = False  # whether the holder has a turn in the lock's queue, to give up after


@frozen
class Check:
    pass


@frozen
class AwaitEnd:
    pass


class Leave(NamedTuple):
    """Stop renewing, and release the lock or leave its queue. Gives whether it held until now."""

    waits: bool  # for the replicas, if the lease still holds


class Releasing(NamedTuple):
    call: int
    asker: int | None  # the number of the `Leave` that waits for it
    tries: int = 1


class Lease(NamedTuple):
    name: str
    type: ObjectType
    holder: str
    ttl: float = 0.0
    sure_until: float | None = None  # None unless the lease holds
    sleep: int | None = None  # the numbers of its own open calls
    renewal: int | None = None
    releasing: Releasing | None = None
    watchers: tuple[int, ...] = ()
    is_queued: bool = False

    @property
    def idle_bytes(self) -> int | None:
        return 0 if self.sure_until is None and self.releasing is None else None

    def request(self, request: Keep | Check | AwaitEnd | Leave) -> Delegate[Any]:
        leaves, start = isinstance(request, Leave), self._replace
        patient = isinstance(request, AwaitEnd)
        return Delegate(
            self.name,
            self.holder,
            start,
            request,
            updates=leaves,
            patient=patient,
            insistent=leaves,
        )

    def asked(self, number: int, request: object, host: Host, /) -> "Lease":
        if client_of(self.holder) != host.identity:  # a forked child must not release it
            host.reply(Return(number, False))
            return self
        if isinstance(request, Keep):
            sure_until = request.sent_at + SURE_SHARE * request.ttl
            lease = self._replace(ttl=request.ttl, sure_until=sure_until)._checked(host)
            lease = lease._replace(is_queued=request.is_queued)
        else:
            lease = self._checked(host)
        holds = lease.sure_until is not None
        if isinstance(request, AwaitEnd) and holds:
            return lease._replace(watchers=(*self.watchers, number))
        if isinstance(request, Leave):
            asker = number if request.waits and holds else None
            if not holds:
                post(host, LeaveQueue(self.holder))
            releasing = Releasing(self._release(host, cautious=not holds), asker)
            lease = lease._ended(host)._replace(releasing=releasing)
            if asker is not None:
                return lease
        host.reply(Return(number, holds))
        return lease

    def answered(self, result: Return, host: Host, /) -> "Lease":
        applied = result.value if isinstance(result.value, Applied) else None
        is_ours = applied is not None and Tenure.of(applied.before).holder == self.holder
        if self.releasing and result.number == self.releasing.call:
            _, asker, tries = self.releasing
            if self.is_queued:
                post(host, LeaveQueue(self.holder, applied.change if applied and is_ours else 0))
            # After a deletion, the next try tells the asker that its lease is gone.
            if asker is not None and not isinstance(result.error, OutcomeUnknown):
                host.reply(Return(asker, is_ours, result.error))
                asker = None
            # A write that takes or renews the lock may yet arrive, once a quorum is back.
            if isinstance(result.error, Unavailable) and tries < _RELEASE_TRIES:
                call = self._release(host, cautious=True)
                return self._replace(releasing=Releasing(call, asker, tries + 1))
            return self._replace(releasing=None)
        if result.number == self.renewal:
            lease = self._replace(renewal=None)
            if applied and is_ours:
                return lease._replace(sure_until=applied.sent_at + SURE_SHARE * self.ttl)
            return lease._ended(host) if applied else lease
        if result.number != self.sleep:
            return self
        lease = self._replace(sleep=None)._checked(host)
        if lease.sure_until is None or lease.renewal:
            return lease
        renewal = tenure.rewrite(tenure.renewed, self.holder)
        return lease._replace(
            renewal=host.call(transact(self.name, self.type, renewal, role=Role.HOLDER))
        )

    def cancelled(self, number: int, /) -> "Lease":
        return self._replace(watchers=tuple([each for each in self.watchers if each != number]))

    def proceed(self, host: Host, /) -> "Lease":
        if self.is_queued and self.sure_until is None and self.releasing is None:
            post(host, LeaveQueue(self.holder))  # the lease was lost
        if self.sure_until is None or self.sleep:
            return self
        seconds = min(_RENEWAL_SHARE * self.ttl, self.sure_until - host.now)
        return self._replace(sleep=host.call(Sleep(seconds)))

    def _release(self, host: Host, *, cautious: bool) -> int:
        release = tenure.rewrite(tenure.left, self.holder)
        role = Role.PLAIN if cautious else Role.HOLDER
        return host.call(transact(self.name, self.type, release, cautious=cautious, role=role))

    def _checked(self, host: Host) -> "Lease":
        return (
            self._ended(host)
            if self.sure_until is not None and host.now >= self.sure_until
            else self
        )

    def _ended(self, host: Host) -> "Lease":
        """For good: a renewal that succeeds after this changes nothing."""
        for number in self.watchers:
            host.reply(Return(number, False))
        if self.sleep:
            host.cancel(self.sleep)
        return self._replace(sure_until=None, sleep=None, renewal=None, watchers=())
