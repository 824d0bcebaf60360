"""Loading the objects of a backup into a cluster.

Most are simply joined in. For a lock or an election, that would bring back a holder that is gone,
could displace a live one, and would give the tokens that followed the backup a second time. The
keys of a `CASMap` are likewise written by consensus, with versions well above the saved ones.
"""

from functools import partial
from typing import Final

from rla.adt.consensus import tenure
from rla.adt.consensus.blocks import last_block, next_block
from rla.adt.consensus.settling import settle
from rla.adt.consensus.tenure import TOKENS_PER_BLOCK, Tenure
from rla.adt.remote import Remote
from rla.core import Caller
from rla.core.cluster.admin import catalogue
from rla.core.cluster.consensus.types import consensus_kind
from rla.core.cluster.protocol import keys
from rla.core.cluster.protocol.calls import Constant, Update
from rla.core.cluster.protocol.messages import Record
from rla.core.cluster.protocol.object_type import TOKEN_BLOCKS
from rla.core.lattices.ballots import Accepted, Ballots
from rla.core.lattices.key import KeyValue

_VERSIONS_SKIPPED: Final = 1 << 32  # more than the saved cluster gave a key after the backup
_BALLOT_BITS: Final = 200


async def restore_object(client: Caller, record: Record) -> None:
    if record.name == TOKEN_BLOCKS:
        await next_block(client, last_block(catalogue.checked(record)[1]))
    elif record.name == keys.RETIRED:
        retired = keys.retired_in(catalogue.checked(record)[1]) + _VERSIONS_SKIPPED
        await client.submit(
            Update(record.name, keys.RETIRED_TYPE, Constant(keys.retired_state(retired)))
        )
    elif keys.is_key_type(record.type):
        object_type, state = catalogue.checked(record)
        if KeyValue.accepted_in(state).version:
            rewrite = partial(_restored_key, Ballots.of(state).accepted)
            await settle(Remote(client, record.name, object_type), rewrite)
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


def _restored_key(accepted: Accepted, data: bytes | None) -> bytes | None:
    """What this cluster has written stays. Among several backups, the latest state of a key wins,
    and a deletion is later than the value that it deleted. Two replicas may hold rival values of
    one version, and only the one with the later ballot can have taken effect."""
    held, saved = KeyValue.of(data), KeyValue.of(accepted.value)
    rank = (2 * saved.version + (saved.value is None)) << _BALLOT_BITS | accepted.ballot
    if held.version and not 0 < held.restored_from < rank:
        return data
    version = max(held.version + 1, saved.version + _VERSIONS_SKIPPED)
    return saved._replace(version=version, restored_from=rank).data
