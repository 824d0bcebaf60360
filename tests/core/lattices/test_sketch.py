from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rla.core import InvalidValue
from rla.core.collections.persistent import PersistentMap
from rla.core.lattices.sketch import Sketch, buckets_in, census_of, survivors

values = st.sampled_from([b"", b"a", b"b", b"ab", b"\0"])
parts = st.recursive(
    values | st.sampled_from([None, True]),
    lambda inner: st.tuples(inner, inner) | st.dictionaries(values, inner).map(PersistentMap),
    max_leaves=4,
)
states = st.dictionaries(values | st.binary(max_size=2), parts).map(
    lambda entries: PersistentMap(entries) or None
)
counts = st.sampled_from([1, 2, 16])


def sketched(state, buckets):
    return Sketch.empty(buckets).toward(state).advanced()


@given(states, states, counts)
def test_a_guess_with_a_patch_is_exactly_the_other_state(guess, state, buckets):
    ours, theirs = sketched(guess, buckets), sketched(state, buckets)
    differing = theirs.unlike(ours.digests)
    assert ours.patched(differing, theirs.within(differing)) == state
    assert bool(differing) == (guess != state)


@given(states, states, counts, st.integers(1, 4))
def test_a_sketch_is_the_same_whatever_it_was_made_from_and_in_any_slices(old, new, buckets, most):
    sketch = sketched(old, buckets).toward(new)
    while sketch.pending:
        sketch = sketch.advanced(most)
    fresh = sketched(new, buckets)
    assert (sketch.digests, sketch.keys) == (fresh.digests, fresh.keys)


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ({b"a": b"bc"}, {b"ab": b"c"}),
        ({b"a": b""}, {b"a": None}),
        ({b"a": True}, {b"a": None}),
        ({b"a": (b"x", None)}, {b"a": (None, b"x")}),
        ({b"a": b"1", b"b": b"2"}, {b"a": b"2", b"b": b"1"}),
    ],
)
def test_states_that_run_together_alike_have_different_digests(a, b):
    assert sketched(PersistentMap(a), 1).digests != sketched(PersistentMap(b), 1).digests


def test_a_census_shows_which_keys_have_gone():
    entries = {Random(n).randbytes(8): b"" for n in range(1000)}
    rest = PersistentMap(list(entries.items())[300:])
    assert survivors(PersistentMap(entries), census_of(rest)) == rest


@pytest.mark.parametrize("length", [0, 15, 17, 16 * (2**16 + 1)])
def test_digests_of_an_impossible_length_are_refused(length):
    with pytest.raises(InvalidValue, match="number of digests"):
        buckets_in(bytes(length))


@pytest.mark.parametrize("bucket", [-1, 2])
def test_a_patch_of_a_bucket_that_is_not_there_is_refused(bucket):
    with pytest.raises(InvalidValue, match="bucket"):
        Sketch.empty(2).patched([bucket], None)
