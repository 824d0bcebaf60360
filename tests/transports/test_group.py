"""`Group`, as its user sees it. Its runs under faults are in tests/core/node."""

import asyncio
import operator
from types import SimpleNamespace

import pytest

from rla.core import (
    InvalidValue,
    LawViolation,
    Majorities,
    Max,
    MembershipError,
    SetOf,
    Unavailable,
)
from rla.core import WeightedVotes as Votes
from rla.transports.memory import Faults, Group

ABC = Majorities.of(*"abc")


def traffic(group):
    seen, delays = [], group._network.delays
    group._network.delays = lambda *route: seen.append(route) or delays(*route)
    return seen


def test_a_seed_gives_the_same_run():
    def ends_at(seed):
        group = Group(Max(int), ABC, seed=seed, faults=Faults(loss=0.2))
        group.run(
            group.gather(group.node("p").propose(1), group.node("q").propose(2, ABC.add("d")))
        )
        return group.now

    assert ends_at(1) == ends_at(1) != ends_at(2)


def test_it_runs_under_asyncio_from_an_initial_state():
    group = Group(SetOf(int), ABC, initial={1})
    assert asyncio.run(group.node("p").propose({2})).object == {1, 2}


def test_calls_made_together_share_a_proposal_and_then_all_is_quiet():
    group = Group(SetOf(int), ABC)
    p, seen = group.node("p"), traffic(group)
    results = group.run(group.gather(*(p.propose({n}) for n in range(50))))
    assert [learnt.object for learnt in results] == [set(range(50))] * 50
    assert len(seen) <= 12
    group.run(group.sleep(5))
    seen.clear()
    group.run(group.sleep(60))
    assert seen == []


def test_a_timeout_names_the_silent_and_leaves_the_node_usable():
    group = Group(Max(int), ABC)
    p = group.node("p", timeout=2)
    group.crash("a")
    group.partition("b")
    with pytest.raises(Unavailable, match=r"after 2 s.*a \(connection refused\), b \(no answer\)"):
        group.run(p.propose(1))
    group.heal()
    assert group.run(p.propose(2)).object == 2


def test_a_cancelled_call_harms_no_other():
    group = Group(Max(int), ABC)
    p = group.node("p")
    group.partition("p")
    first, second = group.spawn(p.propose(1)), group.spawn(p.propose(2))
    group.run(group.sleep(1))
    third = group.spawn(p.propose(3))
    first.cancel()
    group.heal()
    assert [learnt.object for learnt in group.run(group.gather(second, third))] == [2, 3]


def test_a_crash_fails_calls_and_the_handle_works_after_a_restart():
    group = Group(Max(int), ABC)
    p = group.node("p")
    group.crash("p")
    with pytest.raises(Unavailable, match="the node has crashed"):
        group.run(p.propose(1))
    group.restart("p")
    assert group.run(p.propose(2)).object == 2


def test_a_replica_that_forgot_is_named_and_can_be_replaced():
    group = Group(Max(int), ABC)
    p = group.node("p", timeout=2)
    group.run(p.propose(1))
    group.restart("a", wipe=True)
    group.crash("b")
    with pytest.raises(Unavailable, match=r"a \(it restarted without its data"):
        group.run(p.propose(None))
    group.restart("b")
    assert group.run(p.propose(None, ABC.add("d").remove("a"))).object == 1


@pytest.mark.parametrize(
    ("proposal", "error"),
    [
        (("text",), InvalidValue),
        ((9, Votes.of({"a": 1})), InvalidValue),
        ((9, ABC.remove(*"abc")), MembershipError),
    ],
)
def test_an_unfit_proposal_fails_alone_and_leaves_no_trace(proposal, error):
    group = Group(Max(int), ABC)
    p = group.node("p")

    async def unfit():
        with pytest.raises(error):
            await p.propose(*proposal)

    _, learnt = group.run(group.gather(unfit(), p.propose(1)))
    assert (learnt.object, learnt.configuration) == (1, ABC)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: Group(Max, ABC),
        lambda: Group(Max(int), ["a", "b"]),
        lambda: Group(Max(int), ABC, initial="text"),
        lambda: Group(Max(int), ABC).node(""),
        lambda: Group(Max(int), ABC).node("p", timeout=0),
        lambda: Group(Max(int), ABC).crash("nobody"),
    ],
)
def test_a_mistake_is_refused(mistake):
    with pytest.raises(InvalidValue):
        mistake()


def test_a_join_that_no_round_could_agree_on_is_named():
    class Box:
        pass

    def lattice(bottom, join):
        return SimpleNamespace(bottom=bottom, join=join)

    with pytest.raises(LawViolation, match="define __eq__ for Box"):
        Group(lattice(Box(), lambda a, b: Box()), Majorities.of("a"))
    group = Group(lattice(0, operator.add), Majorities.of("a"))
    with pytest.raises(LawViolation, match="2 joined with itself"):
        group.run(group.node("p").propose(2))
