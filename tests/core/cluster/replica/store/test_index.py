from hypothesis import given
from hypothesis import strategies as st

from rla.core.cluster.replica.store.index import Index

_names = st.text("abé", max_size=4)


@given(st.lists(_names, unique=True, min_size=8), st.integers(0, 8), _names)
def test_it_is_a_sorted_set_however_it_was_built(names, recovered, start):
    first = built = Index.of(names[:recovered], 2)
    for name in names[recovered:]:
        built = built.add(name, 2)
    assert list(built.starting_at(start)) == sorted(name for name in names if name >= start)
    assert list(first.starting_at("")) == sorted(names[:recovered])
    assert max(map(len, built.runs)) < 4
