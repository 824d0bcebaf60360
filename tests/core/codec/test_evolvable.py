"""Values that are only stored: what comes back, what is refused, and how classes may change."""

import enum
import math
import subprocess
import sys
import types
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, make_dataclass
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, Generic, Literal, NamedTuple, NotRequired, TypedDict, TypeVar
from uuid import UUID
from zoneinfo import ZoneInfo

import attrs
import msgspec
import pydantic
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rla.cli.described import value_as_json
from rla.core import InvalidValue, StoredAs
from rla.core.codec.codec import PRIMITIVES
from rla.core.codec.evolvable import for_lattice, register_codec, value_codec
from rla.core.codec.values import codec_for
from tests.core.strategies import Colour, Version, value_types

T = TypeVar("T")
Ratio = Annotated[Fraction, StoredAs(str, str, Fraction)]
PARIS = ZoneInfo("Europe/Paris")


@dataclass
class Tree:
    weight: float = 0.0
    children: "list[Tree]" = field(default_factory=list)
    share: "Ratio | None" = None


@attrs.define
class Box(Generic[T]):
    _item: T
    doubled: int = attrs.field(default=1, converter=lambda number: 2 * number)


class Row(TypedDict):
    id: int
    note: "NotRequired[str]"


class Event(msgspec.Struct, Generic[T], rename="camel", kw_only=True):
    event_data: T
    count: int | msgspec.UnsetType = msgspec.UNSET


class Site(pydantic.BaseModel, extra="allow", use_enum_values=True):
    home_page: pydantic.HttpUrl = pydantic.Field(alias="home")
    folder: Path = Path("/srv")
    since: pydantic.AwareDatetime | None = None
    at: datetime | None = None
    port: pydantic.PositiveInt = 80
    token: pydantic.SecretStr = pydantic.SecretStr("hush")
    colour: Colour | None = None
    share: Ratio = Fraction(1, 3)
    more: pydantic.JsonValue = None
    mirrors: "list[Site]" = []
    _visits: int = 0

    @pydantic.field_validator("port")
    @classmethod
    def shifted(cls, port):
        return port + 1


class Page(pydantic.BaseModel, Generic[T]):
    items: list[T]


def site(**fields):
    return Site(home="https://example.com/a", **fields)


@pytest.mark.parametrize(
    ("cls", "value"),
    [
        (dict[str, list[int]], {"b": [2**70, -(2**63)], "a": []}),
        (dict[Version, set[int]], {Version(1, "a"): {1}}),
        (dict[str, float], {"\ud800": -0.0, "": math.inf}),
        (dict, {"a": (1, [2.0], {3}, frozenset(), None), 4: {"b": date.max}, (): b"\0"}),
        (list[bool | float | int | None], [1, 1.0, True, None]),
        (list[list[float] | list[int]], [[1], [1.0]]),
        (list[Tree | Row | str], [Tree(), {"id": 1}, "text"]),
        (list[Literal["a", 1, Colour.RED, None]], ["a", 1, Colour.RED, None]),
        (Mapping[str, Sequence[int]], {"a": [1], "b": (2,)}),
        (datetime, datetime(2030, 10, 27, 2, 30, tzinfo=PARIS, fold=1)),
        (datetime, datetime(2030, 3, 31, 2, 30, tzinfo=PARIS)),  # an hour that never was
        (tuple[datetime, time, timedelta], (datetime.min, time(1, tzinfo=UTC), timedelta.min)),
        (tuple[UUID, Decimal, bytearray], (UUID(int=7), Decimal("1.50"), bytearray(b"a"))),
        (Tree, Tree(1.5, [Tree(share=Fraction(1, 3))])),
        (Box[list[str]], Box(["a"], 4)),
        (list[Row], [{"id": 1}, {"id": 2, "note": "n"}]),
        (Event[set[int]], Event(event_data={1})),
        (Site, site(port=1, colour=Colour.RED, more={"a": [1, None]}, extra=[1], mirrors=[site()])),
        (Page[int], Page[int](items=[1])),
        (pydantic.RootModel[list[int]], pydantic.RootModel[list[int]]([1])),
        (Version, Version(1, "a")),
    ],
)
def test_a_value_comes_back_as_a_copy(cls, value):
    codec = value_codec(cls)
    back = codec.decode(codec.encode(value))
    assert (back, type(back), repr(back)) == (value, type(value), repr(value))
    assert back is not value
    assert for_lattice(codec).notation == "bytes"
    assert PRIMITIVES["bytes"].decode(codec.encode(value))  # as a replica checks it


def test_times_that_pydantic_parsed_come_back():
    value, codec = site(since="2030-01-01T00:00+02:00", at="2030-01-01T00:00Z"), value_codec(Site)
    assert codec.decode(codec.encode(value)) == value


_leaves = st.one_of(
    *(st.none(), st.booleans(), st.integers(), st.floats(allow_nan=False), st.text(), st.binary()),
    *(st.dates(), st.timedeltas(), st.uuids(), st.decimals(allow_nan=False)),
)
_anything = st.recursive(
    _leaves,
    lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(_leaves, inner),
    max_leaves=8,
)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(_anything, st.sampled_from([Tree, Site, Row, dict[int, set[str]], list[int | timedelta]]))
def test_any_built_in_value_comes_back_and_a_reader_of_another_type_is_not_fooled(value, other):
    data = value_codec(Any).encode(value)
    assert repr(value_codec(Any).decode(data)) == repr(value)
    try:
        misread = value_codec(other).decode(data)
    except InvalidValue:
        return
    assert value_codec(other).decode(value_codec(other).encode(misread)) == misread


@settings(max_examples=40, derandomize=True, deadline=None)
@given(value_types, st.data())
def test_what_registers_always_held_keeps_its_codec_and_has_an_evolvable_one(typed, data):
    assert register_codec(typed.cls).notation == codec_for(typed.cls).notation
    codec, value = value_codec(typed.cls), data.draw(typed.values)
    assert codec.decode(codec.encode(value)) == value
    assert "record[" not in codec.notation


def test_an_int_is_taken_for_a_float():
    assert repr(value_codec(Tree).decode(value_codec(Tree).encode(Tree(0))).weight) == "0.0"


def test_what_is_on_disk():
    codec = value_codec(dict[str, Version | date])
    assert codec.notation == "dict[str,union[Version,date]]"
    assert PRIMITIVES["bytes"].decode(codec.encode({"k": date(2030, 1, 2)})) == (
        b"\x81\xa1k\x92\xc7\x05\0|date\x92\xd6\0date\xaa2030-01-02"
    )


def visited():
    model = site()
    model._visits = 1
    return model


def cyclic():
    tree = Tree()
    tree.children.append(tree)
    return tree


@pytest.mark.parametrize(
    ("cls", "value", "message"),
    [
        (Tree, Tree(0, [Tree(), Tree("1")]), r"^Tree\.children\[1\]\.weight: expected float"),
        (Tree, Tree(math.nan), r"Tree\.weight: NaN"),
        (Tree, Tree(share=0.5), r"Tree\.share: expected Fraction"),
        (Tree, cyclic(), "contains itself"),
        (dict[str, int], {"a": True}, r"value\['a'\]: expected int, got bool"),
        (dict[str, int], {1: 1}, r"value\.keys\(\): expected str"),
        (dict[str, int], OrderedDict(), "got OrderedDict"),
        (dict[str, Any], {"a": [Tree()]}, r"value\['a'\]\[0\]: a Tree would not come back"),
        (Row, {}, r"Row\.id: it is missing"),
        (Row, {"id": 1, "x": 2}, r"Row\.x: it is not declared"),
        (Row | Tree, Tree("1"), r"Tree\.weight"),
        (Event[int], Event(event_data="1"), r"Event\.event_data: expected int"),
        (Site, visited(), r"Site\._visits: a private attribute would be lost"),
        (Site, Site.model_construct(), r"Site\.home_page: it was never set"),
        (Literal["a"], "b", "expected one of"),
        (Decimal, Decimal("NaN"), "NaN"),
        (Annotated[Fraction, StoredAs(int, int, Fraction)], Fraction(1, 2), "is not equal"),
        (Annotated[Fraction, StoredAs(int, len, Fraction)], Fraction(1, 2), "cannot convert"),
    ],
    ids=lambda parameter: parameter if type(parameter) is str else "",
)
def test_a_value_that_would_not_come_back_is_refused(cls, value, message):
    with pytest.raises(InvalidValue, match=message):
        value_codec(cls).encode(value)


@pytest.mark.parametrize(
    ("cls", "message"),
    [
        (make_dataclass("Job", [("at", list[Path])]), r"Job\.at: .*StoredAs"),
        (make_dataclass("Job", [], eq=False), "must compare"),
        (make_dataclass("Job", []) | make_dataclass("Job", []), "different names"),
        (Box, r"as in Box\[int\]"),
        *[(cls, "not a type that can be stored") for cls in ("int", 5, [int], None)],
    ],
)
def test_a_type_that_cannot_be_stored_is_refused(cls, message):
    with pytest.raises(InvalidValue, match=message):
        value_codec(cls)


def declared(kind, **fields):
    """A class named Job. Each field is a type, or a type and a default."""
    body = {name: spec[1] for name, spec in fields.items() if type(spec) is tuple}
    hints = {name: spec[0] if type(spec) is tuple else spec for name, spec in fields.items()}
    body |= {"__annotations__": hints, "__module__": __name__}
    if kind is NamedTuple or isinstance(kind, type):
        return types.new_class("Job", (kind,), exec_body=lambda namespace: namespace.update(body))
    return kind(type("Job", (), body))


KINDS = [dataclass, dataclass(frozen=True), attrs.define, attrs.frozen, NamedTuple]
KINDS += [msgspec.Struct, pydantic.BaseModel]


@pytest.mark.parametrize("kind", KINDS)
def test_a_class_may_gain_and_lose_fields(kind):
    old = declared(kind, id=int, lost=(str, "default"))
    new = declared(kind, id=int | str, gained=(date, date.min))
    before, after = value_codec(list[old]), value_codec(list[new])
    assert before.notation == after.notation == "list[Job]"
    assert after.decode(before.encode([old(id=1, lost="x")])) == [new(id=1)]
    same = declared(kind, id=int, gained=(date, date.min))
    assert before.decode(value_codec(list[same]).encode([same(id=1, gained=date.max)])) == [
        old(id=1)
    ]
    for cls, message in [
        (declared(kind, id=int, needed=str), r"\[0\]\.needed: .*give the field a default"),
        (declared(kind, id=str), r"\[0\]\.id: expected str, got int"),
    ]:
        with pytest.raises(InvalidValue, match=message):
            value_codec(list[cls]).decode(before.encode([old(id=1)]))


def test_defaults_are_made_afresh_and_converted():
    codec, empty = value_codec(Tree), value_codec(dict).encode({})
    assert codec.decode(empty).children is not codec.decode(empty).children
    assert value_codec(Box[int]).decode(value_codec(dict).encode({"_item": 1})) == Box(1)


def test_an_enum_member_that_the_reader_lacks_is_named():
    old, new = enum.Enum("Step", "A"), enum.Enum("Step", "A B")
    with pytest.raises(InvalidValue, match="Step has no member 'B'"):
        value_codec(list[old]).decode(value_codec(list[new]).encode([new.B]))


@pytest.mark.parametrize("make", [value_codec, codec_for])
@pytest.mark.parametrize(
    ("cls", "value", "shown"),
    [
        (str, "a", "a"),
        (Version, Version(2**70, "a"), {"major": 2**70, "label": "a"}),
        (datetime, datetime(2030, 1, 2, tzinfo=UTC), "2030-01-02T00:00:00+00:00"),
        (tuple[timedelta, Decimal], (timedelta(minutes=1), Decimal("-1.5")), [60.0, "-1.5"]),
        (tuple[int | bytes | None, ...], (0, b"a", None), [0, {"hex": "61"}, None]),
        (tuple[Literal["a"], Ratio, float], ("a", Fraction(1, 2), math.inf), ["a", "1/2", "inf"]),
    ],
)
def test_a_value_is_shown_without_its_class(make, cls, value, shown):
    assert value_as_json(make(cls).notation, make(cls).encode(value)) == shown


def test_libraries_are_loaded_only_for_values_that_need_them():
    program = """
import sys
from rla.core.codec.evolvable import value_codec
value_codec(str | None)
assert "msgspec" not in sys.modules
value_codec(dict).encode({"a": [1]})
print("pydantic" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"
