import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rla.core import (
    Custom,
    Flag,
    Flat,
    InvalidValue,
    LawViolation,
    MapOf,
    Max,
    Product,
    SetOf,
    Top,
    leq,
)
from rla.core.cluster.protocol.object_type import STOCK, ObjectType, Registry
from rla.core.lattices.storable import decode_state, encode_state, encoded_lattice
from tests.core.strategies import (
    CUSTOM,
    FLAT,
    LEAVES,
    MAX,
    SET,
    Colour,
    compositions,
    map_of,
    product_of,
    with_states,
)


def assert_laws(model, a, b, c):
    join, bottom = model.lattice.join, model.lattice.bottom
    assert join(a, b) == model.join(a, b)
    assert join(a, a) == a == join(bottom, a)
    assert join(a, b) == join(b, a)
    assert join(join(a, b), c) == join(a, join(b, c))
    assert leq(model.lattice, a, join(a, b))
    assert hash(join(a, b)) == hash(join(b, a))


@pytest.mark.parametrize(
    "model", [*LEAVES, map_of(MAX), product_of(SET, FLAT)], ids=lambda model: repr(model.lattice)
)
@settings(max_examples=30)
@given(data=st.data())
def test_each_combinator_obeys_the_laws(model, data):
    assert_laws(model, *data.draw(st.tuples(*[model.states] * 3)))


@given(with_states(compositions, 3))
def test_compositions_obey_the_laws(case):
    model, states = case
    assert_laws(model, *states)


@given(with_states(compositions, 2))
def test_the_difference_is_what_one_state_adds_to_another(case):
    model, states = case
    shape = encoded_lattice(model.lattice)
    a, b = (encode_state(model.lattice, state) for state in states)
    gain = shape.difference(a, b)
    assert (gain is None) == (model.join(*states) == states[1])
    assert shape.join(b, gain) == shape.join(a, b)
    assert shape.difference(gain, b) == gain


@given(with_states(compositions, 2))
def test_a_replica_joins_dumped_states_from_the_description_alone(case):
    model, states = case
    lattice = model.lattice
    text = ObjectType.of("Any", lattice).text
    dumped = [encoded_lattice(lattice).dump(encode_state(lattice, state)) for state in states]
    for registry in (Registry.of([CUSTOM.lattice]), STOCK):
        shape = registry.type(text).lattice
        joined = shape.load_all(dumped)
        if joined is not None:
            shape.verify(joined)
        assert decode_state(
            lattice, encoded_lattice(lattice).load(shape.dump(joined))
        ) == model.join(*states)


_junk = st.recursive(
    st.none() | st.booleans() | st.integers(0, 3) | st.binary(max_size=3) | st.just("text"),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=6,
)


@given(compositions, _junk)
def test_a_malformed_state_is_refused_or_else_can_be_read(model, plain):
    shape = encoded_lattice(model.lattice)
    try:
        state = shape.load(plain)
        if state is not None:
            shape.verify(state)
    except InvalidValue:
        return
    read = decode_state(model.lattice, state)
    assert model.lattice.join(read, read) == read


def test_a_gain_holds_only_what_is_new():
    lattice = MapOf(str, SetOf(int))
    old, new = (
        encode_state(lattice, {"a": {1}, "b": {2}}),
        encode_state(lattice, {"a": {1, 3}, "b": {2}}),
    )
    assert decode_state(lattice, encoded_lattice(lattice).difference(new, old)) == {"a": {3}}


def test_flat_is_symmetric_in_bottom_and_tells_true_from_a_conflict():
    flat = Flat(bool)
    assert flat.join(True, None) is flat.join(None, True) is True
    assert flat.join(True, False) is Top.CONFLICT


def test_a_maximum_needs_an_order_unless_any_will_do():
    with pytest.raises(InvalidValue, match="has no order"):
        Max(Colour)
    lattice = Max(Colour, any_order=True)
    assert lattice.join(Colour.RED, Colour.GREEN) is lattice.join(Colour.GREEN, Colour.RED)


def test_states_behave_as_the_built_in_collections_do():
    numbers = SetOf(int).join({3, -1}, {2})
    assert list(numbers) == [-1, 2, 3]
    assert {2} < numbers == frozenset({-1, 2, 3}) != {2}
    assert (numbers - {2}, numbers & {2, 9}, {9} | numbers) == ({-1, 3}, {2}, {-1, 2, 3, 9})
    assert hash(numbers) == hash(frozenset(numbers))
    assert "2" not in numbers and [] not in numbers
    table = MapOf(str, SetOf(int)).join({"a": numbers, "empty": set()}, {})
    assert (table.get("empty"), table.get(1), repr(table)) == (None, None, "{'a': {-1, 2, 3}}")
    assert pickle.loads(pickle.dumps(table)) == {"a": {-1, 2, 3}}


def test_lattices_are_equal_if_they_describe_themselves_alike():
    assert len({MapOf(str, Max(int)), MapOf(str, Max(int)), MapOf(str, Flat(int))}) == 2


@pytest.mark.parametrize(
    ("lattice", "state"),
    [
        (Max(int), "1"),
        (Flag(), 1),
        (Flag(), None),
        (Flat(int), True),
        (SetOf(int), [1]),
        (SetOf(int), SetOf(str).join({"a"}, set())),
        (MapOf(str, Flag()), {1: True}),
        (MapOf(str, Flag()), [("a", True)]),
        (MapOf(str, Max(int)), MapOf(str, Max(str)).join({"a": "b"}, {})),
        (Product(Flag(), Flag()), (True,)),
        (Product(Flag(), Flag()), [True, True]),
        (CUSTOM.lattice, None),
    ],
)
def test_a_state_of_the_wrong_type_is_refused(lattice, state):
    with pytest.raises(InvalidValue, match="expected"):
        lattice.join(lattice.bottom, state)


@pytest.mark.parametrize(
    "build",
    [
        lambda: MapOf(str, int),
        lambda: Product(Max(int), Flag),
        lambda: Product(None, Flag()),
        lambda: SetOf(Max(int)),
        lambda: Custom("a b", int, 0, max),
        lambda: Custom(None, int, 0, max),
        lambda: Custom("a", int, "0", max),
        lambda: Custom("a", int, 0, None),
    ],
)
def test_a_wrongly_built_lattice_is_refused(build):
    with pytest.raises(InvalidValue):
        build()


@pytest.mark.parametrize("join", [lambda a, b: a // 0, lambda a, b: str(a)])
def test_a_failing_custom_join_is_named(join):
    with pytest.raises(LawViolation, match="lattice 'mine' failed"):
        Custom("mine", int, 0, join).join(1, 2)
