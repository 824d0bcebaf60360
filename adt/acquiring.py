"""Waiting for a lock and taking it."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Final

from rla.adt import tenure
from rla.adt.ballots import Ballots
from rla.adt.consensus import Applied, Rewrite, transact
from rla.adt.lease import Keep, Lease, Leave
from rla.adt.remote import Remote
from rla.adt.tenure import TOKENS_PER_BLOCK, Tenure
from rla.core import RlaError
from rla.core.cluster.protocol.calls import (
    AwaitChange,
    Basis,
    Freshness,
    NewToken,
    ObjectCall,
    Versions,
    latest_versions,
)
from rla.core.cluster.protocol.object_type import INTERNAL, ObjectType
from rla.core.cluster.protocol.routines import Sleep
from rla.core.encoding.codec import PRIMITIVES
from rla.core.encoding.lattices import EncodedState
from rla.core.encoding.storable import latest

_INTS: Final = PRIMITIVES["int"]
_BLOCKS: Final = INTERNAL + "token blocks"
_BLOCKS_TYPE: Final = ObjectType.of(_BLOCKS, latest(_INTS))
_VACANCY_SECONDS: Final = 0.05  # between checks of a handle, which send nothing


class Observer:
    """Follows a lock, and times its lease: by this client's clock, or by a replica's."""

    def __init__(self, remote: Remote, freshness: Freshness | None = None) -> None:
        self._remote, self._freshness = remote, freshness
        self.tenure, self.now = Tenure(), 0.0
        self._since = math.inf  # a time by which the present lease existed
        self._seen: Versions = frozenset()
        self._covered: Versions = frozenset()

    async def look(self) -> None:
        await self.see(await self.transact(None))

    async def transact(self, rewrite: Rewrite | None) -> Applied:
        name, object_type = self._remote.name, self._remote.type
        call = transact(name, object_type, rewrite, cautious=True, freshness=self._freshness)
        fresh = self._freshness
        self._freshness = fresh and Freshness(fresh.stale_after)  # as it stays if the call fails
        applied = await self._remote.client.submit(call)
        self._freshness = fresh and Freshness(fresh.stale_after, applied.reading.at)
        if applied.error:
            raise applied.error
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

    def leadership(self) -> tuple[int, bytes | None]:
        held = self.tenure
        return (held.token, held.value[0]) if held.is_held and self.left > 0 else (0, None)

    async def wait(self, seconds: float = math.inf) -> None:
        """Until the lock may have changed, or its lease has run out."""
        seconds = min(seconds, self.left) if self.left > 0 else seconds
        if self._freshness:  # the next look then confirms the watch, or fails in time
            seconds = min(seconds, self._freshness.stale_after / 4)
        wait = AwaitChange(self._remote.name, self._seen, self._covered, patience=seconds)
        self._seen, _ = await self._remote.client.submit(wait)


async def acquire(
    remote: Remote, mine: Tenure, timeout: float, is_vacant: Callable[[], bool]
) -> tuple[Lease, int] | None:
    """Gives the lease and its token, or None after `timeout`."""
    client = remote.client
    mine = mine._replace(holder=await client.submit(NewToken()))
    lease = Lease(remote.name, remote.type, mine.holder)
    try:
        token = await _contend(remote, lease, mine, timeout, is_vacant)
    except GeneratorExit:
        raise
    except BaseException:
        with suppress(RlaError):
            await client.submit(lease.request(Leave(waits=False)))
        raise
    return None if token is None else (lease, token)


async def _contend(
    remote: Remote, lease: Lease, mine: Tenure, timeout: float, is_vacant: Callable[[], bool]
) -> int | None:
    """A waiter joins the queue only once it has seen the lock change. Until then the holder may be
    dead, and a write would restart the replicas' count of how long its lease has stood."""
    observer, me, deadline, lapsed, queues = Observer(remote), mine.holder, None, None, False
    while True:
        applied = await observer.transact(tenure.rewrite(tenure.taken, mine, lapsed, queues))
        deadline = applied.reading.at + timeout if deadline is None else deadline
        found = Tenure.of(applied.after)
        if found.holder == me and not found.is_held:
            block = await _next_block(remote, found.token // TOKENS_PER_BLOCK)
            numbering = await observer.transact(tenure.rewrite(tenure.numbered, me, block))
            found, applied = Tenure.of(numbering.after), numbering._replace(sent_at=applied.sent_at)
        if found.holder == me and await remote.client.submit(
            lease.request(Keep(applied.sent_at, mine.ttl_ms / 1000))
        ):
            if is_vacant():
                return found.token
            # Another task lost its lease, and has yet to leave. Others need not wait for that too.
            await remote.client.submit(lease.request(Leave(waits=True)))
            while not is_vacant():
                if await remote.client.submit(Sleep(_VACANCY_SECONDS)) >= deadline:
                    return None
            continue
        before = observer.tenure
        await observer.see(applied)
        if observer.left <= 0 and lapsed != found.lease:
            lapsed = found.lease
        elif observer.now >= deadline:
            if queues or found.holder == me:
                await observer.transact(tenure.rewrite(tenure.left, me))
            return None
        elif not queues and before.holder and before.lease != found.lease:
            queues = True
        elif found.holder != me:
            await observer.wait(deadline - observer.now)


async def _next_block(remote: Remote, last: int) -> int:
    """Drawn while the lock is held, and so above the block of every earlier holder."""

    def following(state: EncodedState, client: str) -> EncodedState:
        return _INTS.write(max(last, _INTS.decode(state) if type(state) is bytes else 0) + 1)

    call = ObjectCall(_BLOCKS, _BLOCKS_TYPE, following, Basis.ALL_WRITES)
    state = (await remote.client.submit(call)).state
    assert type(state) is bytes
    return int(_INTS.decode(state))
