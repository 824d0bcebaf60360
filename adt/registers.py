"""The atomic register and the atomic snapshot, from max-registers of (sequence number, value).

This is the paper's Figure 4. Concurrent writes may take the same number; the order of the encoded
values then decides, so the values themselves need none.
"""

from functools import lru_cache
from types import GenericAlias
from typing import Any, TypeVar, cast

from attrs import evolve

from rla.adt.evolved import Evolution, evolution
from rla.adt.handle import Handle
from rla.core import Caller, InvalidValue, MapOf, Max
from rla.core.cluster.protocol.calls import Basis, Constant
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.codec.codec import Codec, check_size, collection, fixed_tuple
from rla.core.codec.evolvable import for_lattice, register_codec, remembered
from rla.core.codec.hints import ValueType
from rla.core.codec.notation import spell
from rla.core.codec.values import codec_for
from rla.core.frozen import frozen
from rla.core.lattices.encoded import EncodedState
from rla.core.lattices.storable import decode_state, encode_state, latest

T = TypeVar("T")

_NUMBERS = codec_for(int)
_HIGHEST = 1 << 64  # a value's size is checked with this number, as no real one is longer
_HIGHEST_BYTES = len(_NUMBERS.encode(_HIGHEST))


@lru_cache(maxsize=256)  # a program with many names makes a handle for each call
def _register_type(values: Codec[object]) -> tuple[ObjectType, Codec[Any]]:
    """A register's type and codec. Its state is (sequence number, a tuple of one value or none)."""
    numbered = fixed_tuple([_NUMBERS, collection(tuple, for_lattice(values))])
    object_type = ObjectType.of(spell("Register", values.notation), latest(numbered))
    return object_type, evolve(numbered, notation=values.notation)  # which errors name


@frozen
class _Overwrite:
    contents: bytes

    def __call__(self, state: EncodedState, client: str) -> EncodedState:
        # A pair is encoded as its items one after the other, so the value need not be decoded.
        number = _NUMBERS.read(state, 0)[0] if type(state) is bytes else 0
        return _NUMBERS.write(number + 1) + self.contents


class Register(Handle[T | None]):
    """One value, which each write replaces.

    A register of a frozen class of simple fields is tied to those fields. To change them, pass as
    `was` the earlier class, or its description as the TypeMismatch gives it. The register keeps its
    value, and old code goes on reading and writing the fields that it knows.
    """

    __slots__ = ("_codec", "_evolution", "_values")

    def __init__(
        self, client: Caller, name: str, values: ValueType[T], *, was: object = None
    ) -> None:
        how = register_codec(values) if was is None else remembered(evolution, values, was)
        self._evolution = how if isinstance(how, Evolution) else None
        self._values: Codec[T] = how.old if isinstance(how, Evolution) else how
        object_type, codec = _register_type(self._values)
        self._codec: Codec[tuple[int, tuple[T, ...]]] = codec
        super().__init__(client, name, object_type)

    async def write(self, value: T) -> None:
        """Replace the value. If the name is deleted meanwhile, the value may go with it."""
        change = self._evolution.overwrite(value) if self._evolution else self._overwrite(value)
        await self._remote.update(change, Basis.ALL_WRITES)

    async def clear(self) -> None:
        """Make the register read None again. Its name and its type remain."""
        await self._remote.update(_Overwrite(b"\0"), Basis.ALL_WRITES)

    async def read(self) -> T | None:
        """The last value written, or None."""
        return await self._read()

    def _overwrite(self, value: T) -> _Overwrite:
        contents = b"\1" + self._values.write(value) + b"\0"  # a tuple of one
        check_size(_HIGHEST_BYTES + len(contents))
        return _Overwrite(contents)

    def _show(self, state: EncodedState) -> T | None:
        number, contents = self._codec.decode(state) if type(state) is bytes else (0, ())
        if self._evolution and contents:
            contents = (self._evolution.read(number, contents[0]),)
        return contents[0] if contents else None


class Snapshot(Handle[tuple[T | None, ...]]):
    """`size` registers that any client may write, and that are all read at one instant."""

    __slots__ = ("_lattice", "_size", "_values")

    def __init__(self, client: Caller, name: str, values: ValueType[T], *, size: int) -> None:
        if type(size) is not int or size < 1:
            raise InvalidValue(f"a snapshot has one position or more, not {size!r}")
        self._values = register_codec(values)
        label = f"Snapshot[{self._values.notation},{size}]"
        numbered = cast(
            "type[tuple[int, T]]", GenericAlias(tuple, (int, for_lattice(self._values)))
        )
        self._lattice = MapOf(int, Max(numbered, any_order=True))
        super().__init__(client, name, ObjectType.of(label, self._lattice))
        self._size = size

    async def update(self, index: int, value: T) -> None:
        """Replace the value at `index`, which counts from 0."""
        if type(index) is not int or not 0 <= index < self._size:
            raise InvalidValue(f"the positions are 0 to {self._size - 1}, and {index!r} is none")
        lattice = self._lattice
        value = self._values.decode(self._values.encode(value))  # the caller may change its own
        encode_state(lattice, {index: (_HIGHEST, value)})  # refuses a wrong value up front
        # The number must come from a learnt state. One round is enough for a lone register, but
        # can miss a write that a concurrent snapshot goes on to order before this one.
        reading = await self._remote.read()
        last = decode_state(lattice, reading.state).get(index)
        delta = encode_state(lattice, {index: (last[0] + 1 if last else 1, value)})
        await self._remote.follow_up(reading, Constant(delta))

    async def snapshot(self) -> tuple[T | None, ...]:
        """All values, with None where none was written."""
        return await self._read()

    def _show(self, state: EncodedState) -> tuple[T | None, ...]:
        entries = decode_state(self._lattice, state)
        written = {index: entry[1] for index, entry in entries.items() if entry}
        return tuple(map(written.get, range(self._size)))
