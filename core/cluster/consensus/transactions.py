"""What can be asked of a compare-and-set register, and what comes back."""

import enum
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from rla.core.cluster.protocol.calls import (
    Reading,
)
from rla.core.errors import RlaError, Unavailable

Rewrite: TypeAlias = Callable[[bytes | None], bytes | None]


class OutcomeUnknown(Unavailable):
    """Quorums answer, but no longer know whether the change took effect."""


class Role(enum.Enum):
    """How a transaction stands to the other clients of a lock."""

    PLAIN = enum.auto()
    HOLDER = enum.auto()  # it renews or releases a lease, and so waits for nobody
    NEWCOMER = enum.auto()  # it would take the lock, and has no turn


class Transaction(NamedTuple):
    rewrite: Rewrite  # it may be called several times, and may raise
    cautious: bool  # whether to look first, and disturb nobody if there is nothing to change
    role: Role = Role.PLAIN
    handover: int = 0  # from the lock's last holder: see `Standing`


class Deferred(RlaError):
    """Others contend for the lock, so a `Role.NEWCOMER` must first wait for its turn."""

    def __init__(self, at: float) -> None:
        super().__init__(at)
        self.at = at  # on the client's clock


class Applied(NamedTuple):
    before: bytes | None
    after: bytes | None
    error: Exception | None  # what the function raised
    sent_at: float  # on the client's clock: no replica had `after` from this call before then
    reading: Reading  # the round that showed the value to be settled
    change: int = 0  # its id, to hand over to the next client in a queue


def unchanged(value: bytes | None) -> bytes | None:
    """The rewrite of a read."""
    return value
