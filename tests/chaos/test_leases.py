"""Each check of locks and elections, on made-up records that pass and that fail."""

from collections import Counter
from random import Random

import pytest

from tests.chaos.contending import LOCK
from tests.chaos.failure import Failure
from tests.chaos.journal import Journal
from tests.chaos.leases import Holding, Sighting, check_leases
from tests.chaos.locking import Locking

ANN = Holding("job", "ann", token=5, asked=0, granted=1, sure_until=3)
BOB = Holding("job", "bob", token=6, asked=0, granted=4, sure_until=6)


def broken(holdings, *seen):
    sightings = [Sighting("job", "eve", *each) for each in seen]
    return [violation.promise for violation in check_leases(holdings, sightings)]


def test_two_holders_may_not_be_sure_of_one_lock_at_once():
    assert broken([BOB, ANN]) == []
    assert broken([ANN, BOB._replace(granted=2)]) == ["two holders were sure at once"]
    assert broken([ANN, BOB._replace(granted=2, name="other")]) == []
    assert broken([ANN, BOB._replace(granted=2, sure_until=None)]) == []


@pytest.mark.parametrize("token", [4, 5])
def test_tokens_must_rise(token):
    assert broken([ANN, BOB._replace(token=token)]) == ["a token did not rise"]
    assert broken([ANN, BOB._replace(token=token, asked=2, sure_until=None)]) == [
        "a token did not rise"
    ]


def test_a_holder_that_was_never_sure_may_hear_late_of_an_earlier_token():
    assert broken([ANN, BOB._replace(token=4, sure_until=None)]) == []
    assert broken([ANN, BOB._replace(token=5, sure_until=None)]) == ["a token was given twice"]


@pytest.mark.parametrize("instead", [None, "bob"])
def test_a_leader_that_was_seen_to_be_gone_may_not_come_back(instead):
    assert broken([ANN], ("ann", 4, 5), (instead, 6, 7)) == []
    assert broken([ANN], (instead, 4, 6), ("ann", 5, 7)) == []
    assert broken([ANN], (instead, 4, 5), ("ann", 6, 7)) == ["a leader came back"]
    assert broken([ANN], (instead, 3, 9), (instead, 4, 5), ("ann", 6, 7)) == ["a leader came back"]


def test_a_leader_must_be_seen_while_it_is_sure():
    assert broken([ANN], (None, 0.5, 2), ("ann", 2.5, 2.6), (None, 2.7, 4)) == []
    assert broken([ANN], (None, 1.5, 2)) == ["a sure leader was seen to be gone"]


def test_the_journal_gives_each_holding_as_it_was_last_noted(tmp_path):
    journal, sighting = Journal(tmp_path / "leases"), Sighting("job", "eve", None, 1, 2)
    for record in (ANN._replace(sure_until=None), sighting, ANN):
        journal.note(record)
    *records, offset = journal.read()
    assert records == [[ANN], [sighting]]
    journal.note(BOB)
    assert journal.read(offset)[:2] == ([BOB], [])


def test_a_lock_that_nobody_gets_fails_the_run(tmp_path):
    journal = Journal(tmp_path / "leases")
    journal.note(ANN._replace(name=LOCK))
    locking = Locking(journal, Counter(), Random(0), 1)
    locking.check_progress(began=0, now=10)
    with pytest.raises(Failure, match=f"nobody got {LOCK}"):
        locking.check_progress(began=1000, now=1010)
