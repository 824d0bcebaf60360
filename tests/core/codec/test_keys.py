"""Times, decimals, unions and models as elements and keys: canonical, and ordered if they are."""

import enum
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from pathlib import PurePosixPath
from typing import Annotated, Literal
from uuid import UUID

import attrs
import msgspec
import pydantic
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rla.core import InvalidValue, StoredAs
from rla.core.codec.codec import described_by
from rla.core.codec.notation import parse
from rla.core.codec.values import codec_for


class Pin(msgspec.Struct, frozen=True, order=True):
    day: date
    rank: int


class Tag(pydantic.BaseModel, frozen=True):
    name: str


ZONES = st.integers(-23, 23).map(lambda hours: timezone(timedelta(hours=hours)))
DECIMALS = st.decimals(allow_nan=False) | st.builds(
    lambda digits, power: Decimal(f"{digits}E{power}"), st.integers(-120, 120), st.integers(-40, 40)
)


@pytest.mark.parametrize(
    ("cls", "values", "ordered"),
    [
        (datetime, st.datetimes(), True),
        (datetime, st.datetimes(datetime(2, 1, 1), datetime(9998, 1, 1), timezones=ZONES), True),
        (date, st.dates(), True),
        (time, st.times(), True),
        (timedelta, st.timedeltas(), True),
        (UUID, st.uuids(), True),
        (Decimal, DECIMALS, True),
        (float, st.integers(-9, 9) | st.floats(allow_nan=False), True),
        (Literal["b", "a"], st.sampled_from("ab"), True),
        (Pin, st.builds(Pin, st.dates(), st.integers()), True),
        (Tag, st.builds(Tag, name=st.text(max_size=1)), False),
        (Literal[0, "a", None], st.sampled_from([0, "a", None]), False),
        (
            int | bool | float | str | None,
            st.sampled_from([0, -0.0, False, 1e999, "", None]),
            False,
        ),
        (bool | float, st.sampled_from([1, 1.0, True, 2, 0.5]), False),
    ],
)
@settings(max_examples=25, derandomize=True, deadline=None)
@given(data=st.data())
def test_bytes_compare_as_values_do(cls, values, ordered, data):
    codec, keys = codec_for(cls), data.draw(st.lists(values, min_size=4, max_size=4))
    assert codec.ordered == ordered
    for a in keys:
        assert codec.decode(codec.encode(a)) == a
        replicas = described_by(parse(codec.notation))
        assert replicas.encode(replicas.decode(codec.encode(a))) == codec.encode(a)
        for b in keys:
            assert (codec.encode(a) == codec.encode(b)) == (a == b)
            assert not ordered or (codec.encode(a) < codec.encode(b)) == (a < b)


@pytest.mark.parametrize(
    ("cls", "equals"),
    [
        (Decimal, [Decimal("100"), Decimal("1E+2"), Decimal("100.00")]),
        (Decimal, [Decimal("0"), Decimal("-0.0")]),
        (Decimal, [Decimal("-0." + "1" * 60), Decimal("-0." + "1" * 60 + "0")]),
        (float | int, [1, 1.0]),
        (datetime, [datetime(2030, 1, 1, tzinfo=UTC), datetime.fromisoformat("2030-01-01T02+02")]),
    ],
)
def test_equal_keys_come_back_in_one_form(cls, equals):
    codec = codec_for(cls)
    assert {repr(codec.decode(codec.encode(value))) for value in equals} == {repr(equals[0])}


@pytest.mark.parametrize(
    ("cls", "value", "notation", "encoded"),
    [
        (date, date(1, 1, 2), "record[rla.date,of[int]]", "8102"),
        (datetime, datetime(1970, 1, 1), "record[rla.datetime,of[tuple[bool,int]]]", "0080"),
        (
            Decimal,
            Decimal("-1.2"),
            "record[rla.Decimal,of[tuple[int,int,str]]]",
            "7efe8038377e0000",
        ),
        (str | int, 1, "record[rla.union,of[tuple[optional[int],optional[str]]]]", "01810100"),
    ],
)
def test_what_is_on_disk(cls, value, notation, encoded):
    assert (codec_for(cls).notation, codec_for(cls).encode(value).hex()) == (notation, encoded)


def test_annotations_that_are_no_hooks_leave_a_records_type_as_it_was():
    hint = Annotated[int | None, "note"] | None
    holder = attrs.make_class("Holder", {"x": attrs.field(type=hint)}, frozen=True)
    assert codec_for(holder).notation == "record[Holder,x[optional[int]]]"


def test_a_hook_makes_a_key():
    codec = codec_for(Annotated[PurePosixPath, StoredAs(str, str, PurePosixPath)])
    assert codec.decode(codec.encode(PurePosixPath("a/b"))) == PurePosixPath("a/b")


@pytest.mark.parametrize(
    ("cls", "message"),
    [
        (int | Decimal, "may equal"),
        (int | enum.IntEnum("Level", "LOW"), "may equal"),
        (tuple[int] | tuple[float], "may equal"),
        (Literal[1, True], "may equal"),
        (Literal["a"] | str, "may equal"),
        (msgspec.defstruct("Loose", []), "Loose is mutable"),
        (pydantic.create_model("Loose"), "Loose is mutable"),
        (msgspec.defstruct("Deep", [("x", list[int])], frozen=True), r"Deep\.x: list\[int\]"),
    ],
)
def test_a_type_with_no_canonical_form_is_refused(cls, message):
    with pytest.raises(InvalidValue, match=message):
        codec_for(cls)


@pytest.mark.parametrize(
    ("cls", "value", "message"),
    [
        (date, datetime(2030, 1, 1), "expected date, got datetime"),
        (datetime, datetime.fromisoformat("0001-01-01T00+01"), "out of range"),
        (time, time(tzinfo=UTC), "with a zone"),
        (Decimal, Decimal("sNaN"), "NaN"),
        (Literal[1], True, "expected one of"),
        (int | str, b"", r"expected union\[int,str\]"),
        (tuple[Pin, ...] | str, (Pin(date.min, "1"),), r"value\[0\]\.rank: expected int"),
    ],
)
def test_a_wrong_key_is_refused(cls, value, message):
    with pytest.raises(InvalidValue, match=message):
        codec_for(cls).encode(value)
