from hypothesis import given
from hypothesis import strategies as st

from rla.core.collections.cache import Cache

BUDGET = 3


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 9)), min_size=20))
def test_it_is_bounded_and_never_gives_a_stale_value(steps):
    cache, model = Cache(BUDGET), {}
    for value, (put, key) in enumerate(steps):
        cache = cache.put(key, value) if put else cache.without(key)
        model[key] = value if put else None
        assert cache.get(key) == model[key]
        held = {key: cache.get(key) for key in model if cache.get(key) is not None}
        assert held.items() <= model.items()
        assert len(held) <= 2 * BUDGET


def test_it_keeps_at_least_a_budget_of_the_latest():
    cache = Cache(BUDGET)
    for key in range(20):
        cache = cache.put(key, str(key))
        assert all(cache.get(k) == str(k) for k in range(max(0, key - BUDGET), key + 1))


def test_costly_values_are_forgotten_sooner():
    cache = Cache(100).put("a", 1, 100).put("b", 2, 100).put("c", 3, 100)
    assert [cache.get(key) for key in "abc"] == [None, 2, 3]


def test_rewriting_or_taking_out_a_key_pushes_out_no_other():
    cache = Cache(BUDGET).put("kept", 0)
    for value in range(20):
        cache = cache.put("busy", value).put("busy", value).without("busy")
    assert cache.get("kept") == 0
