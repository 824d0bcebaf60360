"""What consensus does to a key of a `CASMap`, beside the transactions that it is given.

Whoever finds that a key's value has stood for its ttl deletes it, before any transaction sees it.
So an expiry is a change like any other, and of an expiry and a renewal exactly one comes first.
"""

import math
from typing import NamedTuple

from rla.core.cluster.protocol.calls import Reading
from rla.core.cluster.protocol.keys import is_key_type
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.lattices.ballots import Accepted
from rla.core.lattices.key import KeyValue


class KeyRules(NamedTuple):
    """What one round found of a key."""

    is_due: bool
    retired: int

    @staticmethod
    def of(object_type: ObjectType, reading: Reading) -> "KeyRules | None":
        return KeyRules(reading.is_due, reading.retired) if is_key_type(object_type.text) else None

    def expired(self, found: bytes | None) -> bytes | None:
        return KeyValue.of(found).deleted.data if self.is_due else found

    def numbered(self, before: bytes | None, after: bytes | None) -> bytes | None:
        """If a transaction gave the key a new version, put that above the retired ones too."""
        new = KeyValue.of(after)
        if KeyValue.of(before).version < new.version <= self.retired:
            return new._replace(version=self.retired + 1).data
        return after

    def current_until(self, settled: Accepted, sent_at: float) -> float:
        """For how long the client that settled a value can be sure that it is not due."""
        ttl_ms = KeyValue.of(settled.value).ttl_ms
        if not ttl_ms:
            return math.inf
        return sent_at + ttl_ms / 1000 if settled.is_change else -math.inf
