"""Annotations that Python evaluates only when asked, and that name what only type checkers see."""

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, NotRequired, TypedDict

import attrs
import msgspec
import pytest

from rla.adt import GrowSet, Register
from rla.core import InvalidValue
from rla.transports.memory import Cluster

if TYPE_CHECKING:
    from decimal import Context, Decimal

needs_3_14 = pytest.mark.skipif(sys.version_info < (3, 14), reason="needs Python 3.14")


class Struct(msgspec.Struct, frozen=True):
    pass


def unchanged(cls):
    return cls


every_record = pytest.mark.parametrize(
    ("record", "base"),
    [(dataclass(frozen=True), object), (attrs.frozen, object), (unchanged, Struct)],
    ids=["dataclass", "attrs", "struct"],
)


def assert_explained(cls, words):
    with pytest.raises(InvalidValue, match=rf"{words}.*'Decimal' is not defined.*TYPE_CHECKING"):
        Register(Cluster().client(), "x", cls)


@needs_3_14
@every_record
async def test_a_class_variable_of_such_a_type_does_no_harm(record, base):
    class Line(NamedTuple):  # which only the closure of the annotations can find
        price: int

    @record
    class Rounded(base):
        rounding: ClassVar[Context]
        lines: tuple[Line, ...]

    @record
    class Order(Rounded):
        number: int

    client, order = Cluster().client(), Order((Line(1),), 2)
    await Register(client, "value", Order).write(order)
    await GrowSet(client, "elements", Order).add(order)
    assert await Register(client, "value", Order).read() == order
    assert await GrowSet(client, "elements", Order).read() == {order}


@needs_3_14
@every_record
def test_a_field_of_such_a_type_is_named(record, base):
    @record
    class Order(base):
        prices: tuple[Decimal, ...] | None

    assert_explained(Order, r"Order\.prices")


@needs_3_14
def test_so_is_that_of_a_named_tuple_or_a_typed_dict():
    class Pair(NamedTuple):
        price: Decimal

    class Document(TypedDict):
        price: NotRequired[Decimal]

    assert_explained(Pair, r"Pair\.price")
    assert_explained(Document, r"Document\.price")


def test_so_is_a_quoted_one():
    class Document(TypedDict):
        price: "Decimal"

    assert_explained(Document, r"Document\.price")


@pytest.mark.skipif(sys.version_info < (3, 12), reason="the syntax is Python 3.12's")
def test_so_is_an_alias_for_such_a_type():
    exec("type Price = Decimal", scope := {})
    assert_explained(scope["Price"], "the alias Price")
