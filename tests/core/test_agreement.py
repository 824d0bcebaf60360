"""Scripted interleavings of `propose`. Clients are p, q and w; replicas are a to e."""

import pytest

from rla.core import Majorities, MembershipError, Process, RlaError, SetOf, State, retransmit
from tests.core.world import World

ABC = Majorities.of(*"abc")


@pytest.fixture
def world():
    return World(ABC, "abcdepqw")


def unanswered(world, client):
    return "".join(send.to for send in retransmit(world.processes[client]))


def test_an_uncontended_proposal_is_learnt_and_committed_in_one_round(world):
    world.propose("p", {1})
    world.round("p", "ab")
    assert world.learnt["p"] == [State({1}, ABC)]
    world.deliver(world.pick("p", "q"))
    assert world.processes["q"].knowledge.committed == State({1}, ABC)
    assert unanswered(world, "p") == ""


def test_a_greater_object_takes_another_round(world):
    world.propose("q", {2})
    world.answer("q", "a")
    world.propose("p", {1})
    world.round("p", "ab")
    assert world.learnt["p"] == []
    world.round("p", "bc")
    assert world.learnt["p"] == [State({1, 2}, ABC)]


def test_a_reconfiguration_needs_quorums_of_the_old_and_the_new(world):
    cde = ABC.add("d", "e").remove("a", "b")
    world.propose("p", {1}, cde)
    world.round("p", "cde")
    assert (world.learnt["p"], unanswered(world, "p")) == ([], "ab")
    world.round("p", "a")
    assert world.learnt["p"] == [State({1}, cde)]


def test_the_join_of_two_proposals_needs_a_quorum_of_its_own(world):
    with_d, with_e = ABC.add("d").remove("a"), ABC.add("e").remove("b")
    world.propose("q", (), with_d)
    world.answer("q", "a")
    world.propose("p", (), with_e)
    world.round("p", "ac")
    world.round("p", "abc")  # quorums of abc, bcd and ace, but not of cde
    assert (world.learnt["p"], unanswered(world, "p")) == ([], "de")
    world.round("p", "e")
    assert world.learnt["p"] == [State(set(), with_d.join(with_e))]


def test_a_greater_commit_interrupts_a_round_whose_replicas_are_gone(world):
    de = ABC.add("d", "e").remove(*"abc")
    world.propose("p", {1})
    world.propose("q", {2}, de)
    world.round("q", "abde")
    world.deliver(world.pick("q", "p"))
    assert unanswered(world, "p") == "de"
    world.round("p", "de")
    assert world.learnt["p"] == [State({1, 2}, de)]


def test_a_commit_of_an_object_alone_interrupts_nothing(world):
    world.propose("p", {1})
    world.round("p", "c")
    world.propose("q", {2})
    world.round("q", "ab")
    world.deliver(world.pick("q", "p"))
    assert unanswered(world, "p") == "ab"


def test_an_incomparable_configuration_stays_pending(world):
    with_d, with_e = ABC.add("d"), ABC.add("e")
    world.propose("p", (), with_d)
    world.propose("q", (), with_e)
    world.round("q", "abe")
    world.deliver(world.pick("q", "p"))
    assert world.processes["p"].knowledge.pending == {with_d}
    world.round("p", "abe")
    assert world.learnt["p"] == [State(set(), with_d.join(with_e))]
    assert world.processes["p"].knowledge.pending == set()


def write(world, value, replicas="ab"):
    world.propose("w", {value})
    while world.processes["w"].proposing:
        world.round("w", replicas)


def test_learn_lb_lets_a_client_that_is_always_overtaken_adopt_a_commit(world):
    world.propose("p", {0})
    write(world, 1)
    world.round("p", "ab")
    assert world.processes["p"].proposing.lower_bound == State({0, 1}, ABC)
    write(world, 2)
    write(world, 3)  # its requests tell the replicas that {0, 1, 2} was learnt
    world.round("p", "ab")
    assert world.learnt["p"] == [State({0, 1, 2}, ABC)]
    assert world.processes["p"].knowledge.candidate == {0, 1, 2, 3}


def test_a_commit_is_not_adopted_before_a_stable_round_has_set_learn_lb(world):
    world.propose("q", {1}, ABC.add("d"))
    world.round("q", "abd")
    old_commit = world.pick("q", "p")
    world.deliver(old_commit._replace(to="w"))
    write(world, 2, "abd")
    world.propose("p", {1})
    world.deliver(old_commit)  # it has what p proposed, but not what w has learnt since
    assert world.learnt["p"] == []


def test_a_duplicate_response_counts_once(world):
    world.propose("p", {1})
    response = world.answer("p", "a")
    world.deliver(response)
    world.deliver(response)
    assert (world.learnt["p"], unanswered(world, "p")) == ([], "bc")


def test_a_response_from_a_non_member_counts_for_nothing(world):
    world.propose("p", {1})
    world.deliver(world.pick("p", "c")._replace(to="e"))
    world.deliver(world.pick("e", "p"))
    world.round("p", "a")
    assert (world.learnt["p"], unanswered(world, "p")) == ([], "bc")


def test_a_response_from_an_earlier_round_counts_for_nothing(world):
    world.propose("p", {1})
    late = world.answer("p", "c")
    world.round("p", "ab")
    write(world, 2)
    world.propose("p")
    world.deliver(late)
    assert unanswered(world, "p") == "abc"


def test_a_response_from_before_a_restart_counts_for_nothing(world):
    world.propose("p")
    late = [world.answer("p", replica) for replica in "ab"]
    write(world, 2)
    world.processes["p"] = Process.start(SetOf(int), ABC, incarnation=1)
    world.propose("p")
    for response in late:
        world.deliver(response)
    assert (world.learnt["p"], unanswered(world, "p")) == ([], "abc")


def test_a_replica_may_propose_too(world):
    world.propose("a", {1})
    world.round("a", "ab")
    assert world.learnt["a"] == [State({1}, ABC)]


def test_processes_are_values_that_a_search_can_store():
    worlds = [World(ABC, "abcp") for _ in range(2)]
    for world, order in zip(worlds, ["ab", "ba"], strict=True):
        world.propose("p", {1})
        world.round("p", order)
    assert len({world.processes["p"] for world in worlds}) == 1


def test_one_proposal_at_a_time(world):
    world.propose("p", {1})
    with pytest.raises(RlaError, match="already proposing"):
        world.propose("p", {2})


def test_a_proposal_that_is_seen_to_leave_no_members_is_refused(world):
    world.propose("q", (), ABC.remove("a", "b"))
    world.answer("q", "c")
    with pytest.raises(MembershipError, match="no members"):
        world.propose("c", (), ABC.remove("c"))
