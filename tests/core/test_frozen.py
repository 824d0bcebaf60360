"""Classes from our `frozen` behave as those from attrs, before and after they get their methods."""

import subprocess
import sys

import attrs
import pytest

from rla.core.frozen import frozen, is_stand_in

either = pytest.mark.parametrize("decorate", [attrs.frozen, frozen], ids=["attrs", "ours"])


def point_class(decorate):
    @decorate
    class Point:
        x: int
        _name: str = attrs.field(default="a", eq=str.lower)
        note: str = attrs.field(default="", eq=False, repr=False)

    return Point


@either
@pytest.mark.parametrize(
    "holds",
    [
        lambda cls: cls(1, "a", "one note") == cls(1, "A", "another"),
        lambda cls: cls(1) != cls(2) and cls(1, "a") != cls(1, "b"),
        lambda cls: cls(1) != point_class(attrs.frozen)(1),
        lambda cls: len({cls(1, "a", "one note"), cls(1, "A", "another"), cls(2)}) == 2,
        lambda cls: repr(cls(1, note="hidden")) == "Point(x=1, _name='a')",
    ],
    ids=["equal", "unequal", "other class", "hash", "repr"],
)
def test_the_first_use_and_later_ones_agree_with_attrs(decorate, holds):
    cls = point_class(decorate)
    assert holds(cls) and holds(cls)


def test_one_use_replaces_every_stand_in_and_keeps_the_hash():
    cls = point_class(frozen)
    stand_ins = cls.__eq__, cls.__hash__, cls.__repr__
    assert all(map(is_stand_in, stand_ins))
    first = hash(cls(1))
    assert not any(map(is_stand_in, (cls.__eq__, cls.__hash__, cls.__repr__)))
    assert first == hash(cls(1)) == stand_ins[1](cls(1))  # as from a thread that was too late


@either
def test_a_subclass_compares_its_own_fields_too(decorate):
    base = point_class(decorate)

    @decorate
    class Deep(base):
        z: int = 0

    assert base(1) == base(1)
    assert Deep(1, z=1) == Deep(1, z=1) != Deep(1, z=2)


@either
def test_a_class_keeps_the_methods_that_it_defines(decorate):
    @decorate
    class Own:
        x: int

        def __repr__(self):
            return "mine"

    assert Own(1) == Own(1) and repr(Own(1)) == "mine"


@either
def test_options_go_to_attrs(decorate):
    cls = point_class(decorate(eq=False))
    assert cls(1) != cls(1)


def test_one_of_our_classes_can_be_an_element_before_it_was_ever_compared():
    code = "from rla.core import Member, SetOf; print(SetOf(Member))"
    assert b"Member" in subprocess.check_output([sys.executable, "-c", code], timeout=60)


INTERRUPTED = """
import sys
from rla.core.frozen import frozen

@frozen
class Point:
    x: int

def interrupt(frame, *_):
    if frame.f_code.co_name == "<module>":
        raise KeyboardInterrupt

try:
    sys.settrace(interrupt)
    Point(1)
except KeyboardInterrupt:
    print("caught")
"""


def test_a_ctrl_c_that_is_caught_during_a_first_use_leaves_no_trace():
    output = subprocess.check_output([sys.executable, "-c", INTERRUPTED], timeout=60)
    assert output == b"caught\n"
