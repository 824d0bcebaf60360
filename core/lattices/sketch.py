"""Comparing two large collections without sending either.

A *sketch* spreads a collection's keys over buckets, and has a digest of each bucket. One side sends
its digests. The other sends back what it has in the buckets whose digests differ from its own. From
those and its other buckets, the first side builds exactly the state of the second.

A *census* is a checksum of each key. It shows which keys have gone, but may miss a few.

The buckets, the digests and the checksums are part of the wire format.
"""

import struct
from collections.abc import Iterable, Mapping, Sequence
from hashlib import blake2b
from itertools import groupby
from typing import Final
from zlib import crc32

from attrs import field

from rla.core.collections.persistent import PersistentMap
from rla.core.errors import InvalidValue
from rla.core.frozen import frozen
from rla.core.lattices.encoded import EncodedParts, EncodedState, parts_of

DIGEST_BYTES: Final = 16
_MOST_BUCKETS: Final = 1 << 16
_ABSENT: Final = False  # which is no state
_KINDS: Final[Mapping[type, int]] = {type(None): 0, bool: 1, bytes: 2, tuple: 3}
_MAP: Final = 4


@frozen
class Sketch:
    """`keys` has each key of `state` in its bucket, and `digests` has a digest of each bucket. That
    holds but for the `pending` keys, so a sketch is of use only once it has none."""

    state: EncodedParts = field(repr=False)
    keys: tuple[tuple[bytes, ...], ...] = field(eq=False, repr=False)
    digests: bytes = field(repr=False)
    pending: Sequence[bytes] = field(default=(), eq=False, repr=False)  # in the order of buckets

    @staticmethod
    def empty(buckets: int) -> "Sketch":
        return Sketch(PersistentMap(), ((),) * buckets, _digest({}) * buckets)

    @property
    def id(self) -> bytes:
        return id_of(self.digests)

    def toward(self, state: EncodedState) -> "Sketch":
        """An unfinished sketch of another state. What is left to do depends on how they differ."""
        parts, old = parts_of(state), self.state
        changed = {**parts.unlike(old), **old.unlike(parts)} if old else parts
        return Sketch(parts, self.keys, self.digests, sorted([*self.pending, *changed], key=crc32))

    def advanced(self, most: int | None = None) -> "Sketch":
        """With so many of the pending keys taken in, or else all."""
        now, state, count = self.pending[:most], self.state, len(self.keys)
        keys, digests = list(self.keys), bytearray(self.digests)
        for at, changed in groupby(now, lambda key: crc32(key) * count >> 32):
            held = {key: state.get(key, _ABSENT) for key in sorted({*keys[at], *changed})}
            bucket = {key: part for key, part in held.items() if part is not _ABSENT}
            keys[at] = tuple(bucket)
            digests[at * DIGEST_BYTES : (at + 1) * DIGEST_BYTES] = _digest(bucket)
        return Sketch(state, tuple(keys), bytes(digests), self.pending[len(now) :])

    def unlike(self, digests: bytes) -> tuple[int, ...]:
        """The buckets in which another sketch with as many buckets differs."""
        if digests == self.digests:
            return ()
        ours, theirs = _each(self.digests), _each(digests)
        return tuple([at for at, digest in enumerate(ours) if digest != theirs[at]])

    def within(self, buckets: Iterable[int]) -> EncodedState:
        return PersistentMap({key: self.state[key] for key in self._keys_in(buckets)}) or None

    def patched(self, buckets: Sequence[int], contents: EncodedState) -> EncodedState:
        """The state, with `contents` in place of what is in these buckets."""
        if not all(0 <= at < len(self.keys) for at in buckets):
            raise InvalidValue("a patch names a bucket that the sketch does not have")
        return self.state.update(parts_of(contents), self._keys_in(buckets)) or None

    def _keys_in(self, buckets: Iterable[int]) -> list[bytes]:
        return [key for at in buckets for key in self.keys[at]]


def buckets_for(size: int, bucket_bytes: int) -> int:
    """A power of two, so that clients choose alike and a replica can use its sketch again."""
    return min(1 << max(0, (size // bucket_bytes).bit_length() - 1), _MOST_BUCKETS)


def buckets_in(digests: bytes) -> int:
    count, rest = divmod(len(digests), DIGEST_BYTES)
    if rest or not 0 < count <= _MOST_BUCKETS:
        raise InvalidValue("a sketch does not have a permitted number of digests")
    return count


def id_of(digests: bytes) -> bytes:
    return blake2b(digests, digest_size=DIGEST_BYTES).digest()


def census_of(state: EncodedState) -> bytes:
    parts = parts_of(state)
    return struct.pack(f">{len(parts)}I", *map(crc32, parts))


def survivors(state: EncodedState, census: bytes) -> EncodedState:
    """The state, less the keys that are surely not in the census."""
    parts, counted = parts_of(state), set(struct.unpack_from(f">{len(census) // 4}I", census))
    return parts.update({}, [key for key in parts if crc32(key) not in counted]) or None


def _each(digests: bytes) -> list[bytes]:
    return [digests[at : at + DIGEST_BYTES] for at in range(0, len(digests), DIGEST_BYTES)]


def _digest(ordered: Mapping[bytes, EncodedState]) -> bytes:
    return id_of(_spelled([*ordered, *ordered.values()]))


def _spelled(states: Sequence[EncodedState]) -> bytes:
    """Bytes that only equal states have: their number, a kind and a length for each, and then their
    contents. Most are values or bottom, and those are spared a call each."""
    kinds = bytes([_KINDS.get(type(it), _MAP) for it in states])
    contents = [it if type(it) is bytes else _contents(it) if it else b"" for it in states]
    lengths = struct.pack(f">{len(states) + 1}I", len(states), *map(len, contents))
    return b"".join([lengths, kinds, *contents])


def _contents(state: EncodedState) -> bytes:
    if isinstance(state, PersistentMap):
        return _digest({key: state[key] for key in sorted(state)})
    return _spelled(state) if isinstance(state, tuple) else b""
