"""The atomic register and the atomic snapshot, from max-registers of (sequence number, value).

This is the paper's Figure 4. Concurrent writes may take the same number; the order of the encoded
values then decides, so the values themselves need none.
"""

from collections.abc import Mapping
from functools import lru_cache
from types import GenericAlias
from typing import TypeVar, cast

from attrs import frozen

from rla.adt.handle import Handle, Remote
from rla.core import Caller, InvalidValue, MapOf, Max, Storable
from rla.core.cluster.protocol.calls import Basis
from rla.core.encoding.codec import Codec, collection, fixed_tuple
from rla.core.encoding.lattices import EncodedLatest, EncodedState
from rla.core.encoding.notation import spell
from rla.core.encoding.values import codec_for

T = TypeVar("T")

_NUMBERS = codec_for(int)
_HIGHEST = 1 << 64  # values are checked beside a number that no real one is longer than
_HIGHEST_BYTES = len(_NUMBERS.encode(_HIGHEST))


def _numbered(values: type[T]) -> Max[tuple[int, T]]:
    return Max(cast("type[tuple[int, T]]", GenericAlias(tuple, (int, values))), any_order=True)


class _Latest(Storable[tuple[int, tuple[T, ...]] | None]):
    """The maximum of (number, the value or nothing), declared to be written only after a read."""

    __slots__ = ("_codec",)

    def __init__(self, values: Codec[T]) -> None:
        self._codec: Codec[tuple[int, tuple[T, ...]]] = fixed_tuple(
            [_NUMBERS, collection(tuple, values)]
        )
        super().__init__(spell("latest", self._codec.notation), EncodedLatest(self._codec))

    def _pack(self, state: tuple[int, tuple[T, ...]] | None) -> EncodedState:
        return None if state is None else self._codec.encode(state)

    def _unpack(self, state: EncodedState) -> tuple[int, tuple[T, ...]] | None:
        return None if state is None else self._codec.decode(state)


@lru_cache(maxsize=256)  # a program with many names makes a handle for each call
def _register_type(values: Codec[T]) -> tuple[str, _Latest[T]]:
    return spell("Register", values.notation), _Latest(values)


@frozen
class _Overwrite:
    contents: bytes

    def __call__(self, state: EncodedState, client: str) -> EncodedState:
        # A pair is encoded as its items one after the other, so the value need not be decoded.
        number = 0 if state is None else _NUMBERS.read(state, 0)[0]
        return _NUMBERS.write(number + 1) + self.contents


class Register(Handle[tuple[int, tuple[T, ...]] | None, T | None]):
    """One value, which each write replaces."""

    __slots__ = ()

    def __init__(self, client: Caller, name: str, values: type[T]) -> None:
        super().__init__(Remote.at(client, name, *_register_type(codec_for(values))))

    async def write(self, value: T) -> None:
        """Replace the value."""
        await self._overwrite((value,))

    async def clear(self) -> None:
        """Make the register read None again. Its name and its type remain."""
        await self._overwrite(())

    async def read(self) -> T | None:
        """The last value written, or None."""
        return await self._read()

    async def _overwrite(self, contents: tuple[T, ...]) -> None:
        encoded = self._remote.lattice._pack((_HIGHEST, contents))[_HIGHEST_BYTES:]
        await self._remote.update(_Overwrite(encoded), Basis.ALL_WRITES)

    def _show(self, state: tuple[int, tuple[T, ...]] | None) -> T | None:
        return state[1][0] if state and state[1] else None


class Snapshot(Handle[Mapping[int, tuple[int, T] | None], tuple[T | None, ...]]):
    """`size` registers that any client may write, and that are all read at one instant."""

    __slots__ = ("_size",)

    def __init__(self, client: Caller, name: str, values: type[T], *, size: int) -> None:
        if type(size) is not int or size < 1:
            raise InvalidValue(f"a snapshot has one position or more, not {size!r}")
        kind = f"Snapshot[{codec_for(values).notation},{size}]"
        super().__init__(Remote.at(client, name, kind, MapOf(int, _numbered(values))))
        self._size = size

    async def update(self, index: int, value: T) -> None:
        """Replace the value at `index`, which counts from 0."""
        if type(index) is not int or not 0 <= index < self._size:
            raise InvalidValue(f"the positions are 0 to {self._size - 1}, and {index!r} is none")
        lattice = self._remote.lattice
        lattice._pack({index: (_HIGHEST, value)})  # refuse a wrong value before anything is sent
        # The number must come from a learnt state. One round, which does for a lone register, can
        # miss a write that a concurrent snapshot goes on to order before this one.
        last = lattice._unpack(await self._remote.learn()).get(index)
        await self._remote.join({index: (last[0] + 1 if last else 1, value)})

    async def snapshot(self) -> tuple[T | None, ...]:
        """All values, with None where none was written."""
        return await self._read()

    def _show(self, state: Mapping[int, tuple[int, T] | None]) -> tuple[T | None, ...]:
        written = {index: entry[1] for index, entry in state.items() if entry}
        return tuple(map(written.get, range(self._size)))
