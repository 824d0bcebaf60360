"""Waiting for a lock and taking it.

A lock that is free, and that nobody waits for, is simply taken. Otherwise the client joins the
lock's queue (core/cluster/protocol/queues.py), and only the client whose turn it is touches the
register. It keeps its turn until it has released the lock, so that the next one need not look.
"""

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
from rla.core.cluster.consensus.transactions import Applied, Deferred, Role
from rla.core.cluster.protocol.calls import AwaitTurn, GetContact, LeaveQueue, NewToken, Turn
from rla.core.cluster.protocol.queues import LONGEST_LIFETIME, Ticket, Wanted
from rla.core.cluster.protocol.routines import Sleep

_VACANCY_SECONDS: Final = 0.05  # between checks of a handle, which send nothing
_SHORTEST_TICKET: Final = 0.5  # seconds. A dead waiter's ticket lasts for the ttl, within bounds
_SPARE_SECONDS: Final = 5.0  # beyond the ttl, for which a client keeps a turn that it does not use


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
    """Gives the token, or None, and the time at which `timeout` ends."""
    client, observer, me, ttl = remote.client, Observer(remote), mine.holder, mine.ttl_ms / 1000
    lifetime = min(max(ttl, _SHORTEST_TICKET), LONGEST_LIFETIME)
    ticket = Ticket(me, remote.name, Wanted.LOCK, lifetime=lifetime)
    turn: Turn | None = None  # None until it has joined the queue
    deadline, lapsed, is_overtaken = None, None, False
    while True:
        take = tenure.rewrite(tenure.taken, mine, lapsed, is_overtaken)
        role = Role.PLAIN if turn and turn.has_come else Role.NEWCOMER
        try:
            applied = await observer.transact(take, role, turn.handover if turn else 0)
        except Deferred as deferred:
            now = deferred.at
            deadline = now + timeout if deadline is None else deadline
        else:
            deadline = applied.reading.at + timeout if deadline is None else deadline
            applied = await _numbered(remote, observer, me, applied)
            found = Tenure.of(applied.after)
            keep = Keep(applied.sent_at, ttl, is_queued=turn is not None)
            if found.holder == me and await client.submit(lease.request(keep)):
                return found.token, deadline
            before = observer.tenure
            await observer.see(applied)
            now = observer.now
            if observer.left <= 0 and lapsed != found.lease:
                lapsed = found.lease
                continue
            if now >= deadline:
                if is_overtaken or found.holder == me:
                    await observer.transact(tenure.rewrite(tenure.left, me))
                break
            if found.holder == me:  # it took so long that the lease must begin again
                continue
            if role is Role.PLAIN and not is_overtaken and before.holder not in ("", found.holder):
                # Clients of an earlier release wait in the register's own queue: join that too.
                is_overtaken = True
            elif role is Role.PLAIN:
                await observer.wait(deadline - now)
        if role is Role.NEWCOMER:
            observer = Observer(remote)  # who holds the lock before our turn does not matter
        turn = await client.submit(AwaitTurn(ticket, ttl + _SPARE_SECONDS, max(deadline - now, 0)))
        if not turn.has_come:
            if not await client.submit(GetContact()):
                await observer.transact(
                    None
                )  # to raise Unavailable, unless contact is back in time
            if await client.submit(Sleep()) >= deadline:
                break
    if turn is not None:
        await client.submit(LeaveQueue(me))
    return None, deadline


async def _numbered(remote: Remote, observer: Observer, me: str, applied: Applied) -> Applied:
    """If the lock was taken and has no token to count on from, give it a new block of them."""
    found = Tenure.of(applied.after)
    if found.holder != me or found.is_held:
        return applied
    # Drawn while the lock is held, and so above the block of every earlier holder.
    block = await next_block(remote.client, found.token // TOKENS_PER_BLOCK)
    numbering = await observer.transact(tenure.rewrite(tenure.numbered, me, block), Role.HOLDER)
    return numbering._replace(sent_at=applied.sent_at)
