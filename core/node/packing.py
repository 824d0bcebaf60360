"""How a node's knowledge is put into messages and onto its disk."""

from collections.abc import Callable, Sequence
from typing import Any, Final, Generic, TypeVar, cast, get_args

from rla.core.codec.codec import expect, show
from rla.core.codec.hints import ValueType
from rla.core.codec.values import codec_for
from rla.core.configuration import C, ConfigurationLattice
from rla.core.errors import InvalidValue
from rla.core.frozen import frozen
from rla.core.knowledge import Knowledge, S, State
from rla.core.lattice import Lattice, PairLattice
from rla.core.lattices.encoded import WireState, items_of
from rla.core.lattices.storable import Storable, decode_state, encode_state, encoded_lattice
from rla.core.proposer import StateCodec

T = TypeVar("T")


@frozen
class Packing(Generic[T]):
    """Values in wire form and back. Nodes talk only if their `description` is the same."""

    description: str
    pack: Callable[[T], object]
    unpack: Callable[[object], T]


UNENCODED: Final = Packing[Any]("objects in memory", lambda value: value, lambda wire: wire)
"""For nodes in one process, which can share immutable values."""


def packing_for(
    lattice: Lattice[S],
    configuration: C,
    states: ValueType[S] | None,
    codec: StateCodec[S, C] | None,
) -> Packing[State[S, C]]:
    if codec is not None:
        return _by_codec(f"{_name(lattice)} under {_name(configuration)}, by a codec", codec)
    try:
        pairs = _pairs(_of_lattice(lattice, states), _of_type(type(configuration)))
    except InvalidValue as error:
        raise InvalidValue(f"cannot encode the states: {error}; or else give codec=") from None
    return Packing(
        pairs.description,
        lambda state: pairs.pack((state.object, state.configuration)),
        lambda wire: State(*pairs.unpack(wire)),
    )


def pack_knowledge(packing: Packing[State[S, C]], known: Knowledge[S, C]) -> tuple[WireState, ...]:
    """All as whole states, so that a codec needs only one pair of functions."""
    candidate = State(known.candidate, known.committed.configuration)
    pending = (State(known.lattice.bottom, proposal) for proposal in known.pending)
    return tuple(WireState(packing.pack(each)) for each in (known.committed, candidate, *pending))


def unpack_knowledge(
    packing: Packing[State[S, C]], lattice: Lattice[S], states: Sequence[object]
) -> Knowledge[S, C]:
    committed, candidate, *pending = map(packing.unpack, states)
    proposals = frozenset(each.configuration for each in pending)
    return Knowledge(lattice, committed, candidate.object, proposals)


def _name(value: object) -> str:
    return repr(value) if isinstance(value, Storable) else type(value).__name__


def _bytes(wire: object) -> bytes:
    expect(wire, bytes)
    return cast(bytes, wire)


def _by_codec(description: str, codec: StateCodec[S, C]) -> Packing[State[S, C]]:
    if not (hasattr(codec, "encode") and hasattr(codec, "decode")):
        raise InvalidValue(f"a codec has the methods encode and decode, unlike {show(codec)}")
    return Packing(
        description, lambda s: _bytes(codec.encode(s)), lambda wire: codec.decode(_bytes(wire))
    )


def _of_type(cls: type[T]) -> Packing[T]:
    codec = codec_for(cls)  # `write`, since a whole state is not held to the size of one value
    return Packing(codec.notation, codec.write, lambda wire: codec.decode(_bytes(wire)))


def _of_lattice(lattice: Lattice[Any], states: Any) -> Packing[Any]:
    """Only a lattice of the user's own needs to be told the type of its states."""
    if isinstance(lattice, Storable):
        return _of_storable(lattice)
    if isinstance(lattice, ConfigurationLattice):
        return _of_type(type(lattice.bottom))
    if isinstance(lattice, PairLattice):
        first, second = sides if len(sides := get_args(states)) == 2 else (None, None)
        return _pairs(_of_lattice(lattice.first, first), _of_lattice(lattice.second, second))
    if states is None:
        raise InvalidValue(f"give the type of the states of {_name(lattice)}, as in states=int")
    values = _of_type(states)
    return Packing(f"{_name(lattice)} of {values.description}", values.pack, values.unpack)


def _of_storable(lattice: Storable[S]) -> Packing[S]:
    encoded = encoded_lattice(lattice)

    def unpack(wire: object) -> S:
        state = encoded.load(wire)
        encoded.verify(state)
        return decode_state(lattice, state)

    return Packing(repr(lattice), lambda s: encoded.dump(encode_state(lattice, s)), unpack)


def _pairs(first: Packing[S], second: Packing[T]) -> Packing[tuple[S, T]]:
    def unpack(wire: object) -> tuple[S, T]:
        a, b = items_of(wire, 2)
        return first.unpack(a), second.unpack(b)

    description = f"({first.description}, {second.description})"
    return Packing(description, lambda pair: (first.pack(pair[0]), second.pack(pair[1])), unpack)
