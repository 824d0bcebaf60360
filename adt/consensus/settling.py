"""Transactions on a compare-and-set register, as a handle makes them."""

from rla.adt.remote import Remote
from rla.core.cluster.consensus.proposing import transact
from rla.core.cluster.consensus.transactions import Applied, Rewrite, Role
from rla.core.cluster.protocol.calls import Freshness, Reading


async def settle(
    remote: Remote,
    rewrite: Rewrite | None = None,
    *,
    cautious: bool = False,
    freshness: Freshness | None = None,
    role: Role = Role.PLAIN,
    handover: int = 0,
) -> Applied:
    """Make a transaction, and raise what `rewrite` raised."""
    call = transact(
        remote.name,
        remote.type,
        rewrite,
        cautious=cautious,
        freshness=freshness,
        role=role,
        handover=handover,
    )
    applied = await remote.client.submit(call)
    if applied.error:
        raise applied.error
    return applied


async def read_settled(remote: Remote, freshness: Freshness | None) -> Reading:
    """A read for a watch, with the register's value in place of the replicas' state."""
    applied = await settle(remote, freshness=freshness)
    return applied.reading._replace(state=applied.after)
