"""Which types can be stored: enums, records and the spellings of an annotation."""

import collections
import enum
import sys
import typing
from dataclasses import dataclass, field, make_dataclass
from functools import cached_property
from typing import Annotated, ClassVar, Final, Generic, NamedTuple, NewType, TypeVar

import attrs
import pytest

from rla.core import InvalidValue, LimitExceeded
from rla.core.codec.values import codec_for

T = TypeVar("T")
U = TypeVar("U")


def round_trip(cls, value):
    back = codec_for(cls).decode(codec_for(cls).encode(value))
    assert (back, type(back), hash(back)) == (value, type(value), hash(value))
    return back


def assert_order(cls, values, ordered):
    assert codec_for(cls).ordered == ordered
    if ordered:
        assert sorted(values, key=codec_for(cls).encode) == sorted(values)


class Coded(str, enum.Enum):  # noqa: UP042
    """Its members are strings, and their values are not."""

    def __new__(cls, text, code):
        member = str.__new__(cls, text)
        member._value_ = code
        return member

    OK = "ok", 200
    GONE = "gone", 410


class Backwards(enum.IntEnum):
    A = 1
    B = 2

    def __lt__(self, other):
        return self.value > other.value


@pytest.mark.parametrize(
    ("cls", "ordered"),
    [
        (enum.Enum("WireState", {"A": [1], "B": None, "ALIAS": None}), False),
        (enum.IntEnum("Ints", {"A": 2**70, "B": -1}), True),
        (enum.StrEnum("Strings", {"A": "z", "B": ""}), True),
        (enum.Enum("Floats", {"A": 1.5, "B": -2.0}, type=float), True),
        (enum.Enum("Bytes", {"A": b"z", "B": b"a"}, type=bytes), True),
        (enum.Enum("Pairs", {"A": (1, 2), "B": (0, 1)}, type=tuple), False),
        (enum.Flag("Flags", "A B"), False),
        (enum.IntFlag("IntFlags", "A B"), True),
        (Coded, False),
        (Backwards, False),
    ],
)
def test_enums(cls, ordered):
    members = list(cls)
    if issubclass(cls, enum.Flag):
        members += [cls(0), cls.A | cls.B, ~cls.A]
    assert all(round_trip(cls, member) is member for member in members)
    assert_order(cls, members, ordered)


def test_a_plain_enum_may_be_renumbered_but_not_lose_a_stored_member():
    old, new = enum.Enum("Step", "A B"), enum.Enum("Step", "NEW B")
    assert codec_for(old).notation == codec_for(new).notation
    assert codec_for(new).decode(codec_for(old).encode(old.B)) is new.B
    with pytest.raises(InvalidValue, match=r"not a valid enum\[Step"):
        codec_for(new).decode(codec_for(old).encode(old.A))


@pytest.mark.parametrize("slots", [True, False])
@pytest.mark.parametrize("cache_hash", [True, False])
@pytest.mark.parametrize("order", [True, False])
def test_attrs_classes(slots, cache_hash, order):
    @attrs.frozen(slots=slots, cache_hash=cache_hash, order=order)
    class Thing:
        _secret: "tuple[int, ...]"
        doubled: int = attrs.field(converter=lambda number: 2 * number, kw_only=True)
        size: int = attrs.field(init=False)

        def __attrs_post_init__(self):
            object.__setattr__(self, "size", len(self._secret))

        @cached_property
        def total(self):
            return sum(self._secret)

    things = [Thing((2,), doubled=1), Thing((1, 5), doubled=3), Thing((2,), doubled=0)]
    assert [thing.total for thing in things] == [round_trip(Thing, t).total for t in things]
    assert_order(Thing, things, order)


@pytest.mark.parametrize("slots", [True, False])
@pytest.mark.parametrize("order", [True, False])
def test_dataclasses(slots, order):
    @dataclass(frozen=True, slots=slots, order=order)
    class Thing:
        class Size(enum.IntEnum):
            SMALL = 1

        shared: "ClassVar[NotImported]" = None  # noqa: F821
        name: Final[str]
        size: "Size" = Size.SMALL

    things = [round_trip(Thing, Thing(name)) for name in "ba"]
    assert_order(Thing, things, order)


class Point(NamedTuple):
    x: int
    y: "float" = 0.0


class Pair(NamedTuple, Generic[T]):
    both: tuple[T, T]


@attrs.frozen(order=True)
class Box(Generic[T]):
    item: T


@attrs.frozen
class Labelled(Box[tuple[U, ...]], Generic[T, U]):
    label: "T | None"


@dataclass(frozen=True)
class Wrapped(Generic[T]):
    box: Box[T]


@dataclass(frozen=True)
class WrappedInt(Wrapped[int]):
    pass


@attrs.frozen(init=False)
class OwnInit:
    number: int

    def __init__(self, text):
        self.__attrs_init__(int(text))


@attrs.frozen(order=False)
class Extended(Box[int]):
    more: int


@attrs.frozen(order=True)
class KeyOrdered:
    text: str = attrs.field(order=str.lower)


Untyped = attrs.make_class("Untyped", ["x"], frozen=True)
OldStyle = attrs.make_class("OldStyle", {"x": attrs.field(type=int)}, frozen=True)
Empty = attrs.make_class("Empty", [], frozen=True)


@pytest.mark.parametrize(
    ("cls", "value", "ordered"),
    [
        (Point, Point(1), True),
        (Pair[Point], Pair((Point(1), Point(2))), True),
        (Box[int], Box[int](1), True),
        (Box[Box[frozenset[str]]], Box(Box(frozenset("a"))), False),
        (Labelled[str, int], Labelled((1, 2), "a"), False),
        (WrappedInt, WrappedInt(Box(1)), False),
        (OwnInit, OwnInit("1"), False),
        (Extended, Extended(1, 2), False),
        (KeyOrdered, KeyOrdered("a"), False),
        (OldStyle, OldStyle(1), True),
        (Empty, Empty(), True),
        (NewType("Id", int), 1, True),
        (Annotated[int, ["unhashable"]], 1, True),
        (typing.Tuple[int, typing.Optional[str]], (1, None), False),  # noqa: UP006, UP045
    ],
)
def test_other_records_and_spellings(cls, value, ordered):
    round_trip(cls, value)
    assert codec_for(cls).ordered == ordered


def test_a_records_type_is_its_name_and_its_fields_and_nothing_else():
    def notation(name, **fields):
        return codec_for(make_dataclass(name, fields.items(), frozen=True)).notation

    assert notation("Point", x=int, y=float) == codec_for(Point).notation
    assert codec_for(Point).notation not in [
        notation("Spot", x=int, y=float),
        notation("Point", x=int, z=float),
        notation("Point", y=float, x=int),
        notation("Point", x=int, y=int),
        notation("Point", x=int),
    ]


def test_type_arguments_are_part_of_the_type():
    assert codec_for(Box[int]).notation != codec_for(Box[str]).notation
    with pytest.raises(InvalidValue, match=r"Box\.item: expected int, got str"):
        codec_for(Box[int]).encode(Box("1"))


_NEW_SYNTAX = """
type Twice[V] = tuple[V, V]
type Name = str

@attrs.frozen
class New[V]:
    items: "tuple[V, ...]"
    names: Twice[Name]
"""


@pytest.mark.skipif(sys.version_info < (3, 12), reason="the syntax is Python 3.12's")
def test_type_statements_and_type_parameters():
    scope = {"attrs": attrs, "__name__": __name__}
    exec(_NEW_SYNTAX, scope)
    round_trip(scope["New"][int], scope["New"]((1,), ("a", "b")))


@attrs.frozen
class Caseless:
    text: str

    def __eq__(self, other):
        return self.text.lower() == other.text.lower()


@dataclass(frozen=True)
class AlwaysEqual:
    text: str

    def __eq__(self, other):
        return True


class CloseEnough(Point):
    def __eq__(self, other):
        return self.x == other.x


@dataclass(frozen=True, eq=False)
class ComparedAsItsParent(Wrapped[int]):
    more: int


@dataclass(frozen=True)
class Uncompared:
    note: str = field(compare=False)


@dataclass(frozen=True)
class Failure(Exception):
    code: int


def holding(annotation, **options):
    return attrs.make_class("Holder", {"x": attrs.field(type=annotation, **options)}, frozen=True)


@pytest.mark.parametrize(
    ("cls", "message"),
    [
        *[(cls, "not a type that can be stored") for cls in (list, list[int], dict, set[int])],
        *[(cls, "not a type that can be stored") for cls in (object, typing.Any, None)],
        *[(cls, "not a type that can be stored") for cls in ("int", 5, [int], tuple[[]])],
        *[(cls, "say what it holds") for cls in (tuple, frozenset, typing.Tuple)],  # noqa: UP006
        (Box, r"as in Box\[int\]"),
        (holding(list[int]), "not a type that can be stored"),
        (holding("Missing"), r"Holder\.x: name 'Missing' is not defined"),
        (holding("not valid ["), r"cannot resolve the type of Holder\.x"),
        (Untyped, r"Untyped\.x needs a type annotation"),
        (collections.namedtuple("Bare", "x"), r"Bare\.x needs a type annotation"),
        (attrs.make_class("Loose", []), "Loose is mutable"),
        (dataclass(type("Loose", (), {})), "Loose is mutable"),
        (attrs.make_class("Unique", [], frozen=True, eq=False), "must compare"),
        (holding(str, eq=str.lower), "must compare"),
        *[(cls, "must compare") for cls in (Caseless, AlwaysEqual, CloseEnough, Uncompared)],
        (ComparedAsItsParent, "must compare"),
        (Failure, "extends a built-in"),
        (enum.Enum("a,b", "A"), "identifier"),
    ],
)
def test_a_type_that_would_not_come_back_equal_is_refused(cls, message):
    with pytest.raises(InvalidValue, match=message):
        codec_for(cls)


def test_a_type_may_not_contain_itself():
    @attrs.frozen
    class Tree:
        left: "Tree | None"
        right: "Tree | None"

    with pytest.raises(LimitExceeded, match="not in themselves"):
        codec_for(Tree)


def test_an_attribute_that_is_no_field_is_not_lost_in_silence():
    @dataclass(frozen=True)
    class Derived:
        text: str

        def __post_init__(self):
            object.__setattr__(self, "length", len(self.text))

    with pytest.raises(InvalidValue, match=r"Derived\.length would be lost"):
        codec_for(Derived).encode(Derived("a"))


def test_a_named_tuple_and_a_plain_one_are_different_types():
    with pytest.raises(InvalidValue, match="expected Point"):
        codec_for(Point).encode((1, 0.0))
    with pytest.raises(InvalidValue, match="expected tuple"):
        codec_for(tuple[int, float]).encode(Point(1))
