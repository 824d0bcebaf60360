"""Waiting for a lock and taking it."""

from collections.abc import Callable
from contextlib import suppress
from typing import Final

from rla.adt.consensus import tenure
from rla.adt.consensus.blocks import next_block
from rla.adt.consensus.lease import Keep, Lease, Leave
from rla.adt.consensus.observing import Observer
from rla.adt.consensus.tenure import TOKENS_PER_BLOCK, Tenure
from rla.adt.remote import Remote
from rla.core import RlaError
from rla.core.cluster.protocol.calls import NewToken
from rla.core.cluster.protocol.routines import Sleep

_VACANCY_SECONDS: Final = 0.05  # between checks of a handle, which send nothing


async def acquire(
    remote: Remote, mine: Tenure, timeout: float, is_vacant: Callable[[], bool]
) -> tuple[Lease, int] | None:
    """Gives the lease and its token, or None after `timeout`."""
    client = remote.client
    while True:
        # A holder's id is never used after it has left, since its release may still be under way.
        mine = mine._replace(holder=await client.submit(NewToken()))
        lease = Lease(remote.name, remote.type, mine.holder)
        try:
            token, deadline = await _contend(remote, lease, mine, timeout)
            if token is None:
                return None
            if is_vacant():
                return lease, token
            # Another task lost its lease, and has yet to leave. Others need not wait for that too.
            await client.submit(lease.request(Leave(waits=True)))
        except GeneratorExit:
            raise
        except BaseException:
            with suppress(RlaError):
                await client.submit(lease.request(Leave(waits=False)))
            raise
        now = await client.submit(Sleep())
        while not is_vacant():
            if (now := await client.submit(Sleep(_VACANCY_SECONDS))) >= deadline:
                return None
        timeout = max(deadline - now, 0)


async def _contend(
    remote: Remote, lease: Lease, mine: Tenure, timeout: float
) -> tuple[int | None, float]:
    """Gives the token, or None, and the time at which `timeout` ends.

    A waiter joins the queue only once it has seen the lock change. Until then the holder may be
    dead, and a write would restart the replicas' count of how long its lease has stood.
    """
    observer, me, deadline, lapsed, queues = Observer(remote), mine.holder, None, None, False
    while True:
        applied = await observer.transact(tenure.rewrite(tenure.taken, mine, lapsed, queues))
        deadline = applied.reading.at + timeout if deadline is None else deadline
        found = Tenure.of(applied.after)
        if found.holder == me and not found.is_held:
            # Drawn while the lock is held, and so above the block of every earlier holder.
            block = await next_block(remote.client, found.token // TOKENS_PER_BLOCK)
            numbering = await observer.transact(tenure.rewrite(tenure.numbered, me, block))
            found, applied = Tenure.of(numbering.after), numbering._replace(sent_at=applied.sent_at)
        if found.holder == me and await remote.client.submit(
            lease.request(Keep(applied.sent_at, mine.ttl_ms / 1000))
        ):
            return found.token, deadline
        before = observer.tenure
        await observer.see(applied)
        if observer.left <= 0 and lapsed != found.lease:
            lapsed = found.lease
        elif observer.now >= deadline:
            if queues or found.holder == me:
                await observer.transact(tenure.rewrite(tenure.left, me))
            return None, deadline
        elif not queues and before.holder and before.lease != found.lease:
            queues = True
        elif found.holder != me:
            await observer.wait(deadline - observer.now)
