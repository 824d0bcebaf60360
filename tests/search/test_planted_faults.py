"""The search can fail: each fault, patched into the product, is found."""

import pytest
from attrs import evolve

from rla.core import Majorities, receive
from rla.core.agreement import Response
from rla.core.cluster.admin import reservations
from rla.core.cluster.client import machine as client
from rla.core.cluster.client.batcher import Batch, Batcher
from rla.core.cluster.client.proposal import learning
from rla.core.cluster.client.transfer import WritingPage
from rla.core.cluster.protocol.claims import Claim
from rla.core.configuration import includes
from rla.core.lattices.encoded import EncodedMax
from rla.core.view import View
from tests.search import one_lattice, scenarios
from tests.search.history import Violation
from tests.search.one_lattice import Propose
from tests.search.programs import increment, read_cas, swap, transfer
from tests.verify.simulation.planted import PLANTS


def assert_found(scenario, symptom):
    with pytest.raises(Violation, match=symptom) as caught:
        scenario.search()
    assert "start the next call" in caught.value.__notes__[0]


def test_quorums_that_need_not_intersect(monkeypatch):
    def half(self, replicas):
        return 2 * len(self.members & replicas) >= len(self.members)

    monkeypatch.setattr(Majorities, "is_quorum", half)
    assert_found(scenarios.proposers("ab", [Propose("x")], [Propose("y")]), "Consistency")


def test_counting_a_reply_from_an_earlier_round(monkeypatch):
    def credulous(process, sender, message):
        if isinstance(message, Response):
            message = evolve(message, round=process.round)
        return receive(process, sender, message)

    monkeypatch.setattr(one_lattice, "receive", credulous)
    # With this fault an old reply is never spent, which the second reduction takes for granted.
    monkeypatch.setattr(one_lattice.OneLattice, "may_matter_later", lambda self, message: True)
    scenario = scenarios.proposers("abc", [Propose()] * 3, [Propose("x")])
    assert_found(scenario, "Validity.* missing")


def test_dropping_incomparable_configurations(monkeypatch):
    join = View.join

    def forgetful(self, other):
        view = join(self, other)
        kept = frozenset(u for u in view.pending if includes(u, view.committed))
        return view if kept == view.pending else View(view.committed, kept)

    monkeypatch.setattr(View, "join", forgetful)
    assert_found(scenarios.changes("a", [Propose(add="b")], [Propose(add="c")]), "Validity")


def test_a_max_register_read_that_returns_after_one_round(monkeypatch):
    monkeypatch.setattr(learning, "_agreed", lambda progress, view, merged: merged)
    scenario = scenarios.write_and_two_reads("abc", late_answers=False)
    assert_found(scenario, r"Validity: client2.2 .* missing client2.1")


def test_a_max_register_read_that_returns_what_it_wrote_back(monkeypatch):
    monkeypatch.setattr(EncodedMax, "ascending", True)
    scenario = scenarios.two_writes_and_read("abc", late_answers=False)
    assert_found(scenario, r"learnt \{1, 2\}, which no order of the updates passes through")


def test_an_operation_on_one_name_that_commits_the_configuration(monkeypatch):
    conclude = client.ClientDraft.conclude

    def hasty(draft, round, view):
        conclude(draft, round, view)
        if isinstance(round.purpose, Batch):
            draft.learn_view(View(view.target))

    monkeypatch.setattr(client.ClientDraft, "conclude", hasty)
    assert_found(scenarios.two_names("a", transfer("b", "a")), "Validity.* missing")


def test_a_page_that_is_not_written_back(monkeypatch):
    monkeypatch.setattr(WritingPage, "lacked_by", lambda self, replica: ())
    scenario = scenarios.adder_and_change("a", transfer("b", "a"))
    assert_found(scenario, "Validity: later.* missing")


def test_a_commit_after_the_first_page(monkeypatch):
    monkeypatch.setattr(WritingPage, "conclude", lambda self, epoch: None)
    assert_found(scenarios.two_names("a", transfer("b", "a")), r"Validity.* t\.read.* missing")


def test_removals_that_ignore_reservations(monkeypatch):
    monkeypatch.setattr(reservations, "check_reserved", lambda *arguments: None)
    assert_found(scenarios.removals("ab", "a", "b", late_answers=False), "Stuck|no members")


def test_a_round_that_is_not_begun_again_under_a_new_view(monkeypatch):
    restart = Batcher.restart
    monkeypatch.setattr(Batcher, "restart", lambda self, _, *rest: restart(self, (), *rest))
    assert_found(scenarios.adder_and_change("a", transfer("b", "a")), "Stuck")


def test_a_claim_that_ignores_its_rivals(monkeypatch):
    monkeypatch.setattr(Claim, "contest", lambda self, pieces: evolve(self, won=True))
    assert_found(scenarios.creators("ab"), "Types")


SHORTCUTS = {
    "a read returns although a later ballot is promised": (
        "a", [swap(1, 2)], [swap(1, 3)], [read_cas()]
    ),
    "a failed comparison does not settle what it saw": (
        "a", [swap(1, 2)], [swap(1, 3)], [swap(1, 4), swap(2, 4)]
    ),
    "a retry does not look for its own id": ("ab", [increment()], [increment()]),
}  # fmt: skip


@pytest.mark.parametrize("shortcut", SHORTCUTS)
def test_a_shortcut_in_compare_and_set(shortcut):
    with PLANTS[shortcut].planted():
        scenario = scenarios.swappers(*SHORTCUTS[shortcut], late_answers=False)
        assert_found(scenario, "Linearizability")
