"""The order ⊑* on the paper's triples, and its lemmas on that order."""

from functools import reduce
from itertools import combinations, product

from hypothesis import given
from hypothesis import strategies as st

from rla.core import Knowledge, Majorities, SetOf, State
from rla.core.configuration import includes

SETS = SetOf(int)
_objects = st.frozensets(st.integers(0, 2))
_configurations = st.builds(
    Majorities, st.frozensets(st.sampled_from("abc")), st.frozensets(st.just("a"))
)


def triple(committed, configuration, candidate, proposed):
    pending = frozenset(u for u in proposed if not includes(configuration, u))
    return Knowledge(SETS, State(committed, configuration), candidate, pending)


triples = st.builds(
    triple, _objects, _configurations, _objects, st.frozensets(_configurations, max_size=3)
)

_A, _B = Majorities.of("a"), Majorities.of("b")
_ALL = [Majorities(), _A, _B, _A.join(_B)]
# Random triples are seldom comparable, so the order is also tried on a whole small universe.
UNIVERSE = {
    triple(frozenset(committed), configuration, frozenset(candidate), proposed)
    for committed, candidate in [((), ()), ((), (1,)), ((1,), (1,)), ((), (2,))]
    for configuration in _ALL
    for size in range(4)
    for proposed in combinations(_ALL[1:], size)
}


def test_property_the_relation_is_a_partial_order():
    above = {a: {b for b in UNIVERSE if a <= b} for a in UNIVERSE}
    for a, greater in above.items():
        assert a in greater
        for b in greater:
            assert a == b or a not in above[b]
            assert above[b] <= greater
    assert any(b not in above[a] and a not in above[b] for a, b in product(UNIVERSE, repeat=2))


@given(triples, triples)
def test_lemma_growing_state(old, heard):
    new = old.join(heard)
    assert old <= new
    assert heard <= new
    assert not any(includes(new.committed.configuration, u) for u in new.pending)


@given(triples, triples)
def test_lemma_order_projection(a, other):
    low, high = a.decide(), a.join(other).decide()
    assert low.object <= high.object
    assert includes(high.configuration, low.configuration)


@given(triples, triples, triples)
def test_update_state_is_the_join_of_that_order(a, b, c):
    assert a.join(a) == a
    assert a.join(b) == b.join(a)
    assert a.join(b).join(c) == a.join(b.join(c))
    assert (a <= b) == (a.join(b) == b)
    assert a.join(b) <= a.join(c).join(b)


@given(triples)
def test_every_join_of_the_committed_with_pending_configurations_is_queried(known):
    sizes = range(len(known.pending) + 1)
    subsets = [some for size in sizes for some in combinations(known.pending, size)]
    joins = [reduce(Majorities.join, some, known.committed.configuration) for some in subsets]
    assert known._view.queried == set(joins)
    assert known.decide() == State(known.candidate, joins[-1])
