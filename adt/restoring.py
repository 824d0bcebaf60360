"""Loading the objects of a backup into a cluster.

Most are simply joined in. For a lock or an election, that would bring back a holder that is gone,
could displace a live one, and would give the tokens that followed the backup a second time.
"""

from rla.adt.consensus import tenure
from rla.adt.consensus.ballots import Ballots, consensus_kind
from rla.adt.consensus.blocks import last_block, next_block
from rla.adt.consensus.proposing import settle
from rla.adt.consensus.tenure import TOKENS_PER_BLOCK, Tenure
from rla.adt.remote import Remote
from rla.core import Caller
from rla.core.cluster.admin import catalogue
from rla.core.cluster.protocol.messages import Record
from rla.core.cluster.protocol.object_type import TOKEN_BLOCKS


async def restore_object(client: Caller, record: Record) -> None:
    if record.name == TOKEN_BLOCKS:
        await next_block(client, last_block(catalogue.checked(record)[1]))
    elif consensus_kind(record.type) in ("Lock", "Election"):
        object_type, state = catalogue.checked(record)
        saved = Tenure.of(Ballots.of(state).accepted.value)
        await _restore_lock(Remote(client, record.name, object_type), saved)
    else:
        await catalogue.load(client, record)


async def _restore_lock(remote: Remote, saved: Tenure) -> None:
    """Leaves a held lock as it is. Any other goes on in a block of tokens above the saved one."""
    block = await next_block(remote.client, saved.token // TOKENS_PER_BLOCK)
    await settle(remote, tenure.rewrite(_unnumbered, block), cautious=True)


def _unnumbered(old: Tenure, block: int) -> Tenure:
    if old.holder:
        return old
    return Tenure(token=max(block, old.token // TOKENS_PER_BLOCK) * TOKENS_PER_BLOCK)
