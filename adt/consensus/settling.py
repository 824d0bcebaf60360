"""Transactions on a compare-and-set register, as a handle makes them."""

from rla.adt.remote import Remote
from rla.core.cluster.consensus.proposing import transact
from rla.core.cluster.consensus.transactions import Applied, Rewrite, Role
from rla.core.cluster.protocol.calls import Freshness, Reading
from rla.core.lattices.ballots import Ballots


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


def if_settled(look: Reading) -> Reading | None:
    """What `read_settled` gives, if this round was enough. A key that is due must first expire."""
    found = Ballots.of(look.state)
    is_settled = found.is_settled(agreed=look.is_learnt) and not look.is_due
    return look._replace(state=found.accepted.value) if is_settled else None
