"""The encoding: it round-trips, is canonical, keeps order, and never changes."""

import math
import os
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rla.core import InvalidValue, LimitExceeded
from rla.core.codec import limits
from rla.core.codec.codec import described_by
from rla.core.codec.notation import parse
from rla.core.codec.values import codec_for
from tests.core.strategies import SCALARS, Colour, Level, Version, value_types


def assert_same(got, wanted):
    assert got == wanted
    assert type(got) is type(wanted)
    if isinstance(wanted, tuple):
        for pair in zip(got, wanted, strict=True):
            assert_same(*pair)
    elif isinstance(wanted, frozenset):
        twins = {item: item for item in wanted}
        for item in got:
            assert_same(item, twins[item])


def assert_faithful(typed, values):
    codec = codec_for(typed.cls)
    assert codec.ordered == typed.ordered
    stranger = described_by(parse(codec.notation))
    for a in values:
        assert_same(codec.decode(codec.encode(a)), a)
        assert stranger.encode(stranger.decode(codec.encode(a))) == codec.encode(a)
        for b in values:
            assert (codec.encode(a) == codec.encode(b)) == (a == b)
            assert codec.encode(a).startswith(codec.encode(b)) == (a == b)
            if typed.ordered:
                assert (codec.encode(a) < codec.encode(b)) == (a < b)


@pytest.mark.parametrize("typed", SCALARS, ids=lambda typed: typed.cls.__name__)
@settings(max_examples=25)
@given(data=st.data())
def test_scalars_round_trip_and_keep_their_order(typed, data):
    assert_faithful(typed, data.draw(st.lists(typed.values, min_size=5, max_size=5)))


@settings(max_examples=100)
@given(value_types, st.data())
def test_nested_values_round_trip_and_keep_their_order(typed, data):
    assert_faithful(typed, data.draw(st.lists(typed.values, min_size=3, max_size=3)))


@pytest.mark.parametrize(
    ("cls", "ascending"),
    [
        (int, [-(10**5000), -(256**126), 1 - 256**126, -256, -1, 0, 255, 256**126, 10**5000]),
        (float, [-math.inf, -1e308, -5e-324, 0.0, 5e-324, 1e308, math.inf]),
        (str, ["", "\0", "\0\0", "\1", "\ud7ff", "\ud83d", "\ud83d\ude00", "\uffff", "\U0001f600"]),
        (tuple[bytes, int], [(b"", 256**200), (b"\0", -1), (b"\0\1", -2), (b"\1", -3)]),
    ],
    ids=["int", "float", "str", "tuple"],
)
def test_extremes(cls, ascending):
    codec = codec_for(cls)
    assert [codec.decode(data) for data in sorted(set(map(codec.encode, ascending)))] == ascending


def test_the_two_zeros_are_one_value():
    assert codec_for(float).encode(-0.0) == codec_for(float).encode(0.0)


@pytest.mark.parametrize(
    ("cls", "value", "notation", "encoded"),
    [
        (bool, True, "bool", "01"),
        (int, -256, "int", "7dfeff"),
        (float, 1.0, "float", "bff0000000000000"),
        (str, "é\0", "str", "c3a900010000"),
        (tuple[int | None, ...], (None, 0), "tuple[optional[int],...]", "010001018000"),
        (frozenset[bytes], frozenset({b"b", b"a"}), "frozenset[bytes]", "016100000162000000"),
        (Level, Level.LOW, "enum[Level,int]", "7efe"),
        (Colour, Colour.RED, "enum[Colour,str]", "5245440000"),
        (Version, Version(1, "a"), "record[Version,major[int],label[str]]", "8101610000"),
    ],
)
def test_what_is_on_disk_is_the_same_under_every_python(cls, value, notation, encoded):
    codec = codec_for(cls)
    assert (codec.notation, codec.encode(value).hex()) == (notation, encoded)


_PROGRAM = """
from rla.core.codec.values import codec_for
value = frozenset(frozenset({letter, letter * 2, "x"}) for letter in "abcdefgh")
print(codec_for(frozenset[frozenset[str]]).encode(value).hex(), list(value))
"""


def test_equal_values_have_equal_bytes_in_every_process():
    def run(seed):
        environment = {**os.environ, "PYTHONHASHSEED": seed}
        output = subprocess.check_output([sys.executable, "-c", _PROGRAM], env=environment)
        return output.split(maxsplit=1)

    (encoded, order), (other_encoded, other_order) = run("1"), run("2")
    assert order != other_order
    assert encoded == other_encoded


@given(value_types, st.data())
def test_bytes_cut_short_or_run_on_are_refused(typed, data):
    codec = codec_for(typed.cls)
    encoded = codec.encode(data.draw(typed.values))
    for damaged in [encoded + b"\0", *(encoded[:end] for end in range(len(encoded))[-40:])]:
        with pytest.raises(InvalidValue, match="not a valid"):
            codec.decode(damaged)


class Text(str):
    pass


@pytest.mark.parametrize(
    ("cls", "value", "message"),
    [
        (int, True, "expected int, got bool True"),
        (int, None, "expected int, got None"),
        (int, Level.LOW, "got Level"),
        (Level, -1, "expected Level"),
        (bool, 1, "expected bool"),
        (float, 2**53 + 1, "which no float equals"),
        (float, 10**400, "which no float equals"),
        (float, True, "expected float, got bool"),
        (float, math.nan, "NaN"),
        (frozenset[tuple[float]], frozenset({(math.nan,)}), "NaN"),
        (str, Text("a"), "got Text"),
        (str, (10**5000,), "too long to show|5001 digits"),
        (bytes, bytearray(b"a"), "got bytearray"),
        (tuple[int, ...], [1], "got list"),
        (tuple[int, int], (1,), "2 items, got 1"),
        (frozenset[int], {1}, "got set"),
        (Version, Version(1, []), r"Version\.label: expected str, got list"),
    ],
    ids=lambda parameter: parameter if type(parameter) is str else "",
)
def test_a_wrong_value_is_refused(cls, value, message):
    with pytest.raises(InvalidValue, match=message):
        codec_for(cls).encode(value)


def test_a_value_has_a_limit():
    codec_for(bytes).encode(b"x" * (limits.VALUE_BYTES - 2))
    with pytest.raises(LimitExceeded, match="4,194,304"):
        codec_for(bytes).encode(b"x" * (limits.VALUE_BYTES - 1))


@pytest.mark.parametrize("text", ["", "[", "a[", "a[]", "a[b,]", "a]", "a[b]c", "a,b", "a[b[c]"])
def test_a_malformed_description_is_refused(text):
    with pytest.raises(InvalidValue, match="malformed"):
        parse(text)


@pytest.mark.parametrize("text", ["a[" * 40 + "b" + "]" * 40, "a" * 9000], ids=["deep", "long"])
def test_a_description_has_limits(text):
    with pytest.raises(LimitExceeded):
        parse(text)
