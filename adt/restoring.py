"""Restoring a lock or an election from a backup.

Joining the saved state in would bring back a holder that is gone, could displace a live one, and
would give the tokens that followed the backup a second time.
"""

from rla.adt import tenure
from rla.adt.acquiring import Observer, _next_block
from rla.adt.remote import Remote
from rla.adt.tenure import TOKENS_PER_BLOCK, Tenure


async def restore_lock(remote: Remote, saved: Tenure) -> None:
    """Leaves a held lock as it is. Any other goes on in a block of tokens above the saved one."""
    block = await _next_block(remote, saved.token // TOKENS_PER_BLOCK)
    await Observer(remote).transact(tenure.rewrite(_unnumbered, block))


def _unnumbered(old: Tenure, block: int) -> Tenure:
    if old.holder:
        return old
    return Tenure(token=max(block, old.token // TOKENS_PER_BLOCK) * TOKENS_PER_BLOCK)
