"""Random value types and lattices, each with a strategy for its values and a plain model."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

from attrs import frozen
from hypothesis import strategies as st

from rla.core import Custom, Flag, Flat, MapOf, Max, Product, SetOf, Top


class Level(enum.IntEnum):
    HIGH = 300
    LOW = -1
    NONE = 0


class Colour(enum.Enum):
    RED = enum.auto()
    GREEN = enum.auto()


@frozen(order=True)
class Version:
    major: int
    label: str


class Typed(NamedTuple):
    cls: Any
    values: st.SearchStrategy
    ordered: bool = True


# Around the points where an int's length, or the form of that length, changes.
_edges = st.builds(
    lambda sign, size, offset: sign * (256**size + offset),
    st.sampled_from([1, -1]),
    st.sampled_from([0, 1, 8, 125, 126, 127, 255, 256]),
    st.integers(-1, 1),
)
_text = st.lists(st.sampled_from("\0\1a\xff\ud7ff\ud83d\ude00\uffff\U0001f600")).map("".join)
_bytes = st.lists(st.sampled_from([0, 1, 2, 255])).map(bytes)

SCALARS = [
    Typed(bool, st.booleans()),
    Typed(int, st.integers() | _edges),
    Typed(float, st.floats(allow_nan=False)),
    Typed(str, _text),
    Typed(bytes, _bytes),
    Typed(Level, st.sampled_from(Level)),
    Typed(Version, st.builds(Version, st.integers(-2, 2), _text)),
    Typed(Colour, st.sampled_from(Colour), ordered=False),
]


def _fixed(items):
    values = st.tuples(*(item.values for item in items))
    return Typed(tuple[*(item.cls for item in items)], values, all(i.ordered for i in items))


def _sequence(item):
    return Typed(tuple[item.cls, ...], st.lists(item.values, max_size=3).map(tuple), item.ordered)


def _frozenset(item):
    return Typed(frozenset[item.cls], st.frozensets(item.values, max_size=3), ordered=False)


def _optional(item):
    return Typed(item.cls | None, st.none() | item.values, ordered=False)


value_types = st.recursive(
    st.sampled_from(SCALARS),
    lambda inner: st.one_of(
        st.lists(inner, max_size=3).map(_fixed),
        inner.map(_sequence),
        inner.map(_frozenset),
        inner.map(_optional),
    ),
    max_leaves=4,
)


class Modelled(NamedTuple):
    """A lattice, its states, and its join as written in plain Python."""

    lattice: Any
    states: st.SearchStrategy
    join: Callable[[Any, Any], Any]


def _greater(a, b):
    return b if a is None else a if b is None else max(a, b)


def _same(a, b):
    return b if a is None else a if b is None or a == b else Top.CONFLICT


def map_of(inner):
    def join(a, b):
        bottom = inner.lattice.bottom
        return {key: inner.join(a.get(key, bottom), b.get(key, bottom)) for key in {*a, *b}}

    def without_bottoms(state):
        return {key: part for key, part in state.items() if part != inner.lattice.bottom}

    states = st.dictionaries(st.sampled_from("abc"), inner.states).map(without_bottoms)
    return Modelled(MapOf(str, inner.lattice), states, join)


def product_of(first, second):
    return Modelled(
        Product(first.lattice, second.lattice),
        st.tuples(first.states, second.states),
        lambda a, b: (first.join(a[0], b[0]), second.join(a[1], b[1])),
    )


_small = st.integers(-2, 2)
MAX = Modelled(Max(int), st.none() | _small, _greater)
SET = Modelled(SetOf(int), st.frozensets(_small), lambda a, b: frozenset({*a, *b}))
FLAG = Modelled(Flag(), st.booleans(), bool.__or__)
FLAT = Modelled(Flat(bool), st.sampled_from([None, False, True, Top.CONFLICT]), _same)
CUSTOM = Modelled(Custom("bits", int, 0, int.__or__), st.integers(0, 15), int.__or__)
UNIT = Modelled(Max(tuple[()]), st.sampled_from([None, ()]), _greater)  # () is encoded as b""
LEAVES = [MAX, SET, FLAG, FLAT, CUSTOM, UNIT]

compositions = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: inner.map(map_of) | st.builds(product_of, inner, inner),
    max_leaves=4,
)


@st.composite
def with_states(draw, lattices, count):
    model = draw(lattices)
    return model, [draw(model.states) for _ in range(count)]
