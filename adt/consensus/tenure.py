"""What a lock's compare-and-set register holds, and each way in which that changes."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Final, NamedTuple, TypeAlias

from rla.core.cluster.consensus.transactions import Rewrite
from rla.core.codec.codec import PRIMITIVES, collection, fixed_tuple

TOKENS_PER_BLOCK: Final = 1 << 20
"""A lock counts its tokens within a block, which it draws from a counter that is never deleted."""

_OFFER_MS: Final = 1000  # for which a released lock is kept for the first waiter
_STR, _INT = PRIMITIVES["str"], PRIMITIVES["int"]
_CODEC: Final = fixed_tuple(
    [_STR, _INT, _INT, _INT, collection(tuple, PRIMITIVES["bytes"]), collection(tuple, _STR)]
)


LeaseId: TypeAlias = tuple[str, int, int]


class Tenure(NamedTuple):
    holder: str = ""  # unique to one `acquire`; empty while the lock is free
    token: int = 0  # the last one given. A multiple of TOKENS_PER_BLOCK is never given
    ttl_ms: int = 0
    renewals: int = 0  # 0 while the lock is only offered to `holder`
    value: tuple[bytes, ...] = ()  # what the leader of an election publishes
    queue: tuple[str, ...] = ()  # as a rule, only clients of an earlier release wait here

    @staticmethod
    @lru_cache(maxsize=8)  # one change reads a value several times
    def of(data: bytes | None) -> "Tenure":
        return Tenure(*_CODEC.decode(data)) if data else Tenure()

    @property
    def lease(self) -> LeaseId:
        """Once this has stood for the ttl, the holder has given up."""
        return self.holder, self.token, self.renewals

    @property
    def is_held(self) -> bool:
        return self.renewals > 0 and self.token % TOKENS_PER_BLOCK > 0


def rewrite(change: Callable[..., Tenure], *arguments: object) -> Rewrite:
    return partial(_rewritten, change, arguments)


def _rewritten(
    change: Callable[..., Tenure], arguments: tuple[object, ...], data: bytes | None
) -> bytes | None:
    new = change(old := Tenure.of(data), *arguments)
    return data if new == old else _CODEC.write(tuple(new))


def taken(old: Tenure, mine: Tenure, lapsed: LeaseId | None, queues: bool) -> Tenure:
    """Take the lock if it is free, offered to us, or at a lease that is known to have `lapsed`."""
    me = mine.holder
    if old.holder in ("", me) or old.lease == lapsed:
        token = old.token + (old.token % TOKENS_PER_BLOCK > 0)
        renewals = old.renewals + 1 if old.holder == me else 1
        return mine._replace(token=token, renewals=renewals, queue=_without(old.queue, me))
    return old._replace(queue=(*old.queue, me)) if queues and me not in old.queue else old


def numbered(old: Tenure, me: str, block: int) -> Tenure:
    return old._replace(token=block * TOKENS_PER_BLOCK + 1) if old.holder == me else old


def renewed(old: Tenure, me: str) -> Tenure:
    return old._replace(renewals=old.renewals + 1) if old.holder == me else old


def left(old: Tenure, me: str) -> Tenure:
    """Leave the queue, or release the lock and offer it to the first waiter."""
    if old.holder != me:
        return old._replace(queue=_without(old.queue, me))
    if old.queue:
        return Tenure(old.queue[0], old.token, _OFFER_MS, queue=old.queue[1:])
    return Tenure(token=old.token)


def ended(old: Tenure, lapsed: LeaseId) -> Tenure:
    """Release the lock for a holder whose lease is known to have `lapsed`."""
    return left(old, old.holder) if old.lease == lapsed else old


def _without(queue: tuple[str, ...], me: str) -> tuple[str, ...]:
    return tuple([waiter for waiter in queue if waiter != me])
