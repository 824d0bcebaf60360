from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rla.core import InvalidValue, Majorities, WeightedVotes, quorums
from rla.core.configuration import includes

_ids = st.sampled_from("abcde")
majorities = st.builds(Majorities, st.frozensets(_ids), st.frozensets(_ids, max_size=2))
_votes = st.dictionaries(_ids, st.integers(1, 5), max_size=3)
weighted = st.builds(lambda m, a, b: WeightedVotes(m).weigh(a).weigh(b), majorities, _votes, _votes)


@pytest.mark.parametrize("configurations", [majorities, weighted], ids=["majorities", "weighted"])
@given(data=st.data())
def test_any_join_is_a_lattice_element_whose_quorums_intersect(configurations, data):
    a, b, c = data.draw(st.tuples(*[configurations] * 3))
    assert a.join(a) == a
    assert a.join(b) == b.join(a)
    joined = a.join(b).join(c)
    assert joined == a.join(b.join(c))
    found = list(quorums(joined))
    assert bool(found) == bool(joined.members)
    assert all(one & other for one, other in combinations(found, 2))
    assert not joined.is_quorum(set("abcdexyz") - joined.members)


def test_half_is_no_majority():
    assert {len(quorum) for quorum in quorums(Majorities.of(*"abcd"))} == {3, 4}


def test_a_removed_replica_never_comes_back():
    assert Majorities.of("a", "b").remove("b").add("b").members == {"a"}


def test_votes_decide_the_quorums():
    votes = WeightedVotes.of({"a": 2, "b": 1, "c": 1})
    assert list(quorums(votes)) == [{"a", "b"}, {"a", "c"}, {"a", "b", "c"}]
    assert list(quorums(votes.remove("a"))) == [{"b", "c"}]


def test_votes_can_be_lowered_by_going_up_the_lattice():
    heavy = WeightedVotes.of({"a": 5, "b": 1, "c": 1})
    light = heavy.weigh({"a": 1})
    assert includes(light, heavy)
    assert heavy.is_quorum({"a"}) and not heavy.join(light).is_quorum({"a"})


def test_of_concurrent_grants_the_greater_holds():
    start = WeightedVotes.of({"a": 9, "b": 1})
    assert start.weigh({"a": 2}).join(start.weigh({"a": 3})).votes("a") == 3


@pytest.mark.parametrize("count", [0, -1, 1001, 1.5, True, None])
def test_impossible_votes_are_refused(count):
    with pytest.raises(InvalidValue, match="1 to 1000 votes"):
        WeightedVotes.of({"a": count})


@pytest.mark.parametrize("change", [Majorities.of, Majorities().add, WeightedVotes().remove])
def test_a_list_in_place_of_ids_is_refused(change):
    with pytest.raises(InvalidValue, match="a string of its own"):
        change(["a", "b"])
