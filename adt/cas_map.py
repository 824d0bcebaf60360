"""A key-value store with versions. Each key is a compare-and-set register of its own.

core/cluster/protocol/keys.py says how the keys are stored, and key_range.py how they are listed.
"""

from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from datetime import timedelta
from typing import Generic, TypeVar, overload

from rla.adt.cas import encoded
from rla.adt.consensus.settling import settle
from rla.adt.guard import guard
from rla.adt.key_range import Feed, KeyRange
from rla.adt.map import Changes
from rla.adt.remote import Remote
from rla.adt.ttls import entry_ttl_ms
from rla.adt.watch import Values
from rla.core import Caller, Conflict, InvalidValue
from rla.core.cluster.protocol.keys import key_name, key_of, key_type, map_type
from rla.core.codec.codec import Codec, show
from rla.core.codec.evolvable import value_codec
from rla.core.codec.hints import ValueType
from rla.core.codec.notation import readable, spell
from rla.core.codec.values import codec_for
from rla.core.frozen import frozen
from rla.core.lattices.encoded import EncodedState
from rla.core.lattices.key import KeyValue

K = TypeVar("K")
V = TypeVar("V")
D = TypeVar("D")
V_co = TypeVar("V_co", covariant=True)


@frozen
class Entry(Generic[V_co]):
    """A key's value, and its version. That is above 0, and above all that the key has had."""

    value: V_co
    version: int


class CASMap(Generic[K, V]):
    """Values by key, each with a version that a change can require, and with a ttl if you like.

    Each key is linearizable by itself, and clients on different keys do not slow each other. A
    change takes effect exactly once, or raises Unavailable to say that its outcome is unknown.
    """

    __slots__ = ("_key_type", "_keys", "_map", "_values")

    def __init__(self, client: Caller, name: str, keys: ValueType[K], values: ValueType[V]) -> None:
        self._keys: Codec[K] = codec_for(keys)
        self._values: Codec[V] = value_codec(values)
        label = spell("CASMap", readable(self._keys.notation), self._values.notation)
        self._key_type = key_type(label)
        self._map = Remote(client, name, map_type(self._key_type.text))
        guard(self, client)

    @overload
    async def get(self, key: K) -> V | None: ...

    @overload
    async def get(self, key: K, default: D) -> V | D: ...

    async def get(self, key: K, default: object = None) -> object:
        """The value at a key, or else `default`."""
        entry = self._entry((await settle(self._remote(key))).after)
        return entry.value if entry else default

    async def entry(self, key: K) -> Entry[V] | None:
        """The value at a key with its version, or None."""
        return self._entry((await settle(self._remote(key))).after)

    async def set(
        self,
        key: K,
        value: V,
        ttl: float | timedelta | None = None,
        *,
        if_version: int | None = None,
    ) -> int:
        """Set a key, and give its new version. With `ttl`, the entry goes that many seconds later,
        unless it is set or touched again.

        Raises Conflict unless the key is at `if_version`, where 0 means that it has no entry.
        """
        data, ttl_ms = self._encoded(key, value), _ttl_ms(ttl)
        _, new = await self._change(key, if_version, lambda old: _written(old, data, ttl_ms))
        return new.version

    async def delete(self, key: K, *, if_version: int | None = None) -> bool:
        """Remove a key, and give whether it had an entry. `if_version` is as for `set`."""
        old, _ = await self._change(key, if_version, _deleted)
        return old.value is not None

    async def touch(self, key: K, ttl: float | timedelta, *, if_version: int | None = None) -> bool:
        """Have an entry go `ttl` seconds from now, and give whether there was one. It keeps its
        version, and no watch or feed shows a change. `if_version` is as for `set`."""
        if not (ttl_ms := _ttl_ms(ttl)):
            raise InvalidValue("touch() takes a ttl: to keep an entry for good, set it with none")
        old, _ = await self._change(key, if_version, lambda old: _touched(old, ttl_ms))
        return old.value is not None

    async def update(
        self, key: K, function: Callable[[V | None], V], ttl: float | timedelta | None = None
    ) -> V:
        """Replace a key's value, or None, with `function` of it, and give the new value.

        `function` may be called several times, also with values that are out of date, and it runs
        within the client. So it has to be quick, and free of effects. An error that it raises comes
        out of this call only if the value was current, and the call has then had no effect.
        """
        if not callable(function):
            raise InvalidValue(f"update() takes a function of the value, not {show(function)}")
        ttl_ms = _ttl_ms(ttl)

        def updated(old: KeyValue) -> KeyValue:
            value = function(None if old.value is None else self._values.decode(old.value))
            return _written(old, self._encoded(key, value), ttl_ms)

        _, new = await self._change(key, None, updated)
        return self._values.decode(new.value or b"")

    async def entries(self, prefix: K | None = None) -> Mapping[K, Entry[V]]:
        """The entries, in the order of their keys. `prefix` is for keys that are str or bytes.

        This is no snapshot. But each entry is one that its key held during the call, and no key
        that was there throughout is missed.
        """
        found = await self._range(prefix).refresh()
        return _Decoded(self._keys, found, lambda held: Entry(self._value(held), held.version))

    def watch(self, key: K, stale_after: float | None = None) -> AsyncIterator[Entry[V] | None]:
        """What `entry` gives now, and again as the key changes, for ever.

        Changes in quick succession may come as one. With `stale_after`, it raises Unavailable once
        so many seconds pass in which no quorum has confirmed that the last entry is current. The
        iterator can then be used again.
        """
        return Values(
            self._remote(key), self._entry, stale_after, _versions_differ, is_consensus=True
        )

    def changes(
        self, prefix: K | None = None, stale_after: float | None = None
    ) -> AsyncIterator[Changes[K, V]]:
        """What was set and deleted under a prefix since the last time, for ever. The first has
        every entry. `stale_after` is as for `watch`."""

        def shown(news: dict[str, KeyValue]) -> Changes[K, V]:
            written = {name: held for name, held in news.items() if held.value is not None}
            deleted = [self._keys.decode(key_of(name)) for name in news if name not in written]
            return Changes(_Decoded(self._keys, written, self._value), frozenset(deleted))

        return Feed(self._range(prefix), shown, stale_after)

    def __repr__(self) -> str:
        return f"<CASMap {self._map.name!r}>"

    async def _change(
        self, key: K, if_version: int | None, change: Callable[[KeyValue], KeyValue]
    ) -> tuple[KeyValue, KeyValue]:
        """Gives the key as it was before, and after."""
        if if_version is not None and not (type(if_version) is int and if_version >= 0):
            raise InvalidValue(f"if_version is an entry's version, 0 or None, not {if_version!r}")

        def rewrite(data: bytes | None) -> bytes | None:
            old = KeyValue.of(data)
            if if_version is not None and if_version != _live_version(old):
                raise self._conflict(key, _live_version(old), if_version)
            new = change(old)
            return data if new is old else new.data

        applied = await settle(self._remote(key), rewrite)
        return KeyValue.of(applied.before), KeyValue.of(applied.after)

    def _conflict(self, key: K, actual: int, wanted: int) -> Conflict:
        found = f"is at version {actual}" if actual else "has no entry"
        required = f"version {wanted}" if wanted else "it to have no entry"
        return Conflict(
            f"{show(key)} in {self._map.name!r} {found}, and the call required {required}"
        )

    def _remote(self, key: K) -> Remote:
        try:
            data = self._keys.write(key)
        except InvalidValue as error:
            raise InvalidValue(f"a key of {self._map.name!r}: {error}") from None
        return Remote(self._map.client, key_name(self._map.name, data), self._key_type)

    def _range(self, prefix: K | None) -> KeyRange:
        if prefix is not None and self._keys.notation not in ("str", "bytes"):
            raise InvalidValue(f"only str and bytes keys have a prefix, not {self._keys.notation}")
        # Their encoding is their own bytes, and then two that mark the end.
        start = b"" if prefix is None else key_of(self._remote(prefix).name)[:-2]
        return KeyRange(self._map, self._key_type, key_name(self._map.name, start))

    def _encoded(self, key: K, value: V) -> bytes:
        try:
            return encoded(self._values, value)
        except InvalidValue as error:
            raise InvalidValue(f"at the key {show(key)}: {error}") from None

    def _value(self, held: KeyValue) -> V:
        return self._values.decode(held.value or b"")

    def _entry(self, data: EncodedState) -> Entry[V] | None:
        held = KeyValue.of(data if isinstance(data, bytes) else None)
        return None if held.value is None else Entry(self._value(held), held.version)


def _ttl_ms(ttl: float | timedelta | None) -> int:
    if isinstance(ttl, bool):
        raise InvalidValue(f"a ttl is a number of seconds or a timedelta, not {ttl!r}")
    return entry_ttl_ms(ttl)


def _written(old: KeyValue, value: bytes, ttl_ms: int) -> KeyValue:
    return KeyValue(old.version + 1, value, ttl_ms)


def _deleted(old: KeyValue) -> KeyValue:
    return old if old.value is None else old.deleted


def _touched(old: KeyValue, ttl_ms: int) -> KeyValue:
    return old if old.value is None else old._replace(ttl_ms=ttl_ms, touches=old.touches + 1)


def _live_version(held: KeyValue) -> int:
    return 0 if held.value is None else held.version


def _versions_differ(*states: EncodedState) -> bool:
    old, new = (KeyValue.of(each if isinstance(each, bytes) else None) for each in states)
    return _live_version(old) != _live_version(new)


class _Decoded(Mapping[K, D]):
    """An immutable mapping in the order of its keys. It decodes on access, and needs no hashes."""

    def __init__(
        self, keys: Codec[K], found: Mapping[str, KeyValue], decode: Callable[[KeyValue], D]
    ) -> None:
        self._keys, self._decode = keys, decode
        self._found = {key_of(name): held for name, held in found.items()}

    def __getitem__(self, key: K) -> D:
        try:
            held = self._found[self._keys.write(key)]
        except (InvalidValue, KeyError):
            raise KeyError(key) from None
        return self._decode(held)

    def __iter__(self) -> Iterator[K]:
        return map(self._keys.decode, self._found)

    def __len__(self) -> int:
        return len(self._found)

    def __reduce__(self) -> tuple[object, ...]:
        return dict, (tuple(self.items()),)  # a codec cannot be pickled

    def __repr__(self) -> str:
        return repr(dict(self))
