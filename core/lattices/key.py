"""What the replicas hold of one key of a `CASMap`: a compare-and-set register of a `KeyValue`.

A key with no value is a tombstone, made in the epoch of its promise. So a new ballot keeps it from
being erased, and once it is erased, every later ballot is above the one that it had.
"""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import ClassVar, Final, NamedTuple

from attrs import field

from rla.core.codec.codec import PRIMITIVES, fixed_tuple
from rla.core.errors import InvalidValue
from rla.core.frozen import frozen
from rla.core.lattices import ballots
from rla.core.lattices.ballots import Accepted, Ballots
from rla.core.lattices.encoded import EncodedLattice, EncodedProduct, EncodedState, Lifetime

WHOLE: Final = b""
"""The hooks for expiry go by keys within a state. Here there is just this one."""

_INTS: Final = PRIMITIVES["int"]
_HEADER: Final = fixed_tuple([_INTS, _INTS, _INTS, _INTS, PRIMITIVES["bool"]])
_GREATEST_VERSION: Final = (1 << 63) - 1


class KeyValue(NamedTuple):
    version: int = 0  # of the last value, also once that is gone. 0 if there never was one
    value: bytes | None = None
    ttl_ms: int = 0  # 0 for no ttl
    touches: int = 0  # since the value was set, so that each touch is a change of the register
    restored_from: int = 0  # until it is set or deleted: its place among backups, if from one

    @staticmethod
    @lru_cache(maxsize=4)  # one step reads a value several times
    def of(data: bytes | None) -> "KeyValue":
        if data is None:
            return _UNWRITTEN
        try:
            (version, ttl_ms, touches, restored_from, has_value), end = _HEADER.read(data, 0)
        except (IndexError, ValueError) as error:
            raise InvalidValue("a key's entry is malformed") from error
        return KeyValue(version, data[end:] if has_value else None, ttl_ms, touches, restored_from)

    @staticmethod
    def accepted_in(state: EncodedState) -> "KeyValue":
        return KeyValue.of(Ballots.of(state).accepted.value)

    @property
    def data(self) -> bytes:
        version, value, ttl_ms, touches, restored_from = self
        header = version, ttl_ms, touches, restored_from, value is not None
        return _HEADER.write(header) + (value or b"")

    @property
    def deleted(self) -> "KeyValue":
        return KeyValue(self.version)


_UNWRITTEN: Final = KeyValue()


def write_of(accepted: Accepted) -> bytes:
    """The id of the change that gave a key its value, or last touched it."""
    return _INTS.write(accepted.changes[-1] if accepted.changes else 0)


@frozen
class EncodedKey(EncodedProduct):
    deletes_keys: ClassVar[bool] = True
    sides: tuple[EncodedLattice, ...] = field(default=ballots.SIDES, init=False)

    def verify(self, state: EncodedState) -> None:
        """To read the version is to decode the whole state, so that checks the rest too."""
        if not 0 <= KeyValue.accepted_in(state).version <= _GREATEST_VERSION:
            raise InvalidValue("a key's version is out of range")

    def deletable_keys(self, state: EncodedState) -> Iterable[bytes]:
        return () if state is None else (WHOLE,)

    def lifetimes(self, state: EncodedState, keys: Iterable[bytes]) -> Mapping[bytes, Lifetime]:
        accepted = Ballots.of(state).accepted
        ttl_ms = KeyValue.of(accepted.value).ttl_ms
        return {WHOLE: Lifetime(write_of(accepted), ttl_ms / 1000)} if ttl_ms else {}

    def tombstones(self, state: EncodedState) -> Mapping[int, int]:
        if state is None or KeyValue.accepted_in(state).value is not None:
            return {}
        return {ballots.epoch_of(Ballots.of(state).promise): 1}

    def without_tombstones(self, state: EncodedState, before: int) -> EncodedState:
        is_void = before > 0 and any(epoch < before for epoch in self.tombstones(state))
        return None if is_void else state
