"""Following a lock from outside: who holds it, and for how much longer."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, Self, TypeVar

from rla.adt.consensus import tenure
from rla.adt.consensus.settling import settle
from rla.adt.consensus.tenure import Tenure
from rla.adt.remote import Remote
from rla.adt.watch import freshness_for
from rla.core import Unavailable
from rla.core.cluster.consensus.transactions import Applied, OutcomeUnknown, Rewrite, Role
from rla.core.cluster.protocol.calls import AwaitChange, Freshness, Versions, latest_versions
from rla.core.cluster.protocol.routines import Sleep
from rla.core.lattices.ballots import Ballots

V = TypeVar("V")


class Observer:
    """Follows a lock, and times its lease: by this client's clock, or by a replica's."""

    def __init__(self, remote: Remote, freshness: Freshness | None = None) -> None:
        self._remote, self._freshness = remote, freshness
        self.tenure, self.now = Tenure(), 0.0
        self._since = math.inf  # a time by which the present lease existed
        self._seen: Versions = frozenset()
        self._covered: Versions = frozenset()

    async def find_holder(self) -> Tenure | None:
        """Read the lock. Gives None if it is free.

        A lease that has run out is first ended in the register. Otherwise whoever counted it
        afresh, as a new replica does, would find its holder again.
        """
        await self.see(await self.transact(None))
        while self.tenure.is_held and self.left <= 0:
            await self.see(await self.transact(tenure.rewrite(tenure.ended, self.tenure.lease)))
        return self.tenure if self.tenure.is_held else None

    async def transact(
        self, rewrite: Rewrite | None, role: Role = Role.PLAIN, handover: int = 0
    ) -> Applied:
        """Every change of a lock may be made twice, so one of unknown outcome is repeated. With a
        `handover` the lock has just been released, and there is no need to look first."""
        while True:
            with suppress(OutcomeUnknown):
                return await self._transact(rewrite, role, handover)

    async def _transact(self, rewrite: Rewrite | None, role: Role, handover: int) -> Applied:
        fresh = self._freshness
        self._freshness = fresh and Freshness(fresh.stale_after)  # as it stays if the call fails
        applied = await settle(
            self._remote,
            rewrite,
            cautious=not handover,
            freshness=fresh,
            role=role,
            handover=handover,
        )
        self._freshness = fresh and Freshness(fresh.stale_after, applied.reading.at)
        return applied

    async def see(self, applied: Applied) -> None:
        self.now, reading = await self._remote.client.submit(Sleep()), applied.reading
        old, self.tenure = self.tenure, Tenure.of(applied.after)
        # The age is that of the whole state, which may have gone on to another lease.
        found = Tenure.of(Ballots.of(reading.state).accepted.value)
        since = self.now - (reading.age if found.lease == self.tenure.lease else 0)
        self._since = min(since, self._since) if old.lease == self.tenure.lease else since
        self._covered = frozenset(reading.covers)
        self._seen = latest_versions(self._seen, reading.covers)

    @property
    def left(self) -> float:
        """For how many more seconds the holder may believe in its lease."""
        return self._since + self.tenure.ttl_ms / 1000 - self.now

    async def wait(self, seconds: float = math.inf) -> None:
        """Until the lock may have changed, or its lease has run out."""
        seconds = min(seconds, self.left) if self.left > 0 else seconds
        if self._freshness:  # the next look then confirms the watch, or fails in time
            seconds = min(seconds, self._freshness.stale_after / 4)
        wait = AwaitChange(self._remote.name, self._seen, self._covered, patience=seconds)
        self._seen = (await self._remote.client.submit(wait)).seen


class Holders(Generic[V]):
    """A watch on a lock. It shows the holder, or None, and then each new one, but no renewal."""

    def __init__(
        self, remote: Remote, show: Callable[[Tenure | None], V], stale_after: float | None
    ) -> None:
        self._observer, self._show = Observer(remote, freshness_for(stale_after)), show
        self._shown: int | None = None  # the holder's token, or 0 for no holder

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> V:
        try:
            while True:
                holder = await self._observer.find_holder()
                if (token := holder.token if holder else 0) != self._shown:
                    self._shown = token
                    return self._show(holder)
                await self._observer.wait()
        except Unavailable:
            self._shown = None  # the next value tells that the watch is current again
            raise
