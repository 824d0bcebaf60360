"""The failover run's checks, on histories that should pass and fail them."""

from trials.history import Commit, History, Term


def test_terms_of_two_nodes_overlap_only_if_they_share_a_moment():
    assert History([Term("a", 0, 5), Term("b", 6, 9), Term("a", 10, 11)]).overlaps() == []
    assert History([Term("a", 0, 5), Term("b", 3, 9), Term("a", 8, 8)]).overlaps() == [2, 0]


def test_only_an_acknowledged_row_can_be_lost():
    history = History(commits=[Commit(1, "a", 0), Commit(2, "a", 1)])
    assert history.lost([1, 2, 3]) == set() and history.lost([1, 3]) == {2}


def test_an_interruption_shows_in_terms_and_in_commits():
    history = History([Term("a", 0, 4), Term("a", 5, 9)], [Commit(1, "a", 2), Commit(2, "a", 3)])
    assert history.has_one_term_throughout(1, 4) and not history.has_one_term_throughout(1, 8)
    assert history.longest_pause(1, 8) == 5
