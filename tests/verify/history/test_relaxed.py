"""Deletion, maps and compare-and-set: each rule by example, and all against their definitions."""

from collections import Counter
from random import Random

import pytest

from rla.verify.history import Recorder, check
from rla.verify.history.call import RecordedCall
from rla.verify.history.objection import verdict
from rla.verify.history.value import HistoryError
from tests.verify.history.reference import disturbed
from tests.verify.history.relaxed import DELETABLE, correct_history, empty, legal


def do(operation, argument, start, end, result=None):
    return operation, argument, result, start, end


def read(result, at, operation="read"):
    return operation, None, result, at, at


def get(key, result, at):
    return "get", key, result, at, at


def delete(start, end):
    return do("delete_name", None, start, end)


def cas(expected, new, result, start, end):
    return "compare_and_set", (expected, new), result, start, end


BOTH = do("update", [("a", 1), ("b", 2)], 2, 6)
PART = [("a", 9), ("b", 2)]
TTL = do("set_expiring", ("a", 1, 5, 8), 0, 1)
STUCK = "no legal order"

# The kind, a part of the reason or None if the history is correct, and the calls.
CASES = [
    ("MaxRegister", None, [do("write", 5, 0, 1), delete(2, 3), do("write", 1, 4, 5), read(1, 6)]),
    ("MaxRegister", "5 came back", [do("write", 5, 0, 1), delete(2, 3), read(5, 4)]),
    ("MaxRegister", "no update had given 5", [delete(2, 3), read(5, 4)]),
    ("GrowSet", None, [do("add", 1, 0, 9), read([1], 1), delete(2, 3), read([], 4), read([1], 5)]),
    ("GrowSet", STUCK, [do("add", 1, 0, 3), delete(2, 6), read([], 4), read([1], 7)]),
    ("GrowSet", "twice", [do("add", 1, 0, 3), delete(2, 6), read([1, 1], 4)]),
    ("AbortFlag", None, [do("abort", None, 0, 1), delete(2, 3), read(False, 4, "check")]),
    ("AbortFlag", "came back", [do("abort", None, 0, 1), delete(2, 3), read(True, 4, "check")]),
    ("Counter", None, [do("add", 1, 0, None), read(1, 1), delete(2, 3), read(1, 4)]),
    ("Counter", STUCK, [do("add", 1, 0, 9), delete(2, 3), read(2, 4)]),
    ("Counter", STUCK, [do("add", 1, 0, 1), delete(2, 3), read(1, 4)]),
    ("Register", None, [do("write", 1, 0, 1), delete(2, 3), read(None, 4)]),
    ("Register", "overwritten", [do("write", 1, 0, 9), read(1, 1), delete(2, 3), read(1, 4)]),
    ("Snapshot", None, [do("update", (0, 1), 0, 1), delete(2, 3), read([None], 4, "snapshot")]),
    ("Snapshot", "came back", [do("update", (0, 1), 0, 1), delete(2, 3), read([1], 4, "snapshot")]),
    ("Map", None, [BOTH, delete(7, 8), read([], 9)]),
    ("Map", STUCK, [BOTH, delete(7, 12), get("a", None, 8), get("b", 2, 9)]),
    ("Map", "nobody had written 1 at key 'a'", [get("a", 1, 0), BOTH]),
    ("Map", "key twice", [BOTH, read([("a", 1), ("a", 1)], 7)]),
    ("Map", "at key 'a'", [do("set", ("a", 1), 0, 1), do("delete", "a", 2, 3), get("a", 1, 4)]),
    ("Map", None, [TTL, get("a", 1, 6), get("a", None, 7)]),
    ("Map", STUCK, [TTL, get("a", None, 4)]),
    ("Map", STUCK, [TTL, get("a", None, 6), get("a", 1, 7)]),
    ("Map", STUCK, [TTL, do("set", ("a", 2), 2, 3), get("a", None, 6)]),
    ("Map", "had to expire", [TTL, get("a", 1, 9)]),
    ("Map", STUCK, [do("set_expiring", ("a", 1, None), 0, 1), get("a", None, 99)]),
    ("Map", None, [do("set", ("a", 9), 0, 2), read([("a", 9)], 3), BOTH, read(PART, 7)]),
    ("Map", STUCK, [do("set", ("a", 9), 0, 1), BOTH, read(PART, 7)]),
    ("Map", STUCK, [BOTH, read([("b", 2)], 3), do("set", ("a", 9), 4, 5)]),
    ("CASRegister", None, [cas(None, 1, True, 0, 1), do("increment", None, 2, 3, 2), read(2, 4)]),
    ("CASRegister", None, [do("write", 7, 0, None), cas(None, 1, False, 1, 2)]),
    ("CASRegister", None, [do("write", 7, 0, 1), delete(2, 3), cas(None, 1, True, 4, 5)]),
    ("CASRegister", STUCK, [cas(None, 1, True, 0, 3), cas(None, 2, True, 0, 3)]),
    ("CASRegister", STUCK, [cas(None, 1, False, 0, 1)]),
    ("CASRegister", STUCK, [do("increment", None, 0, None), read(2, 4)]),
    ("CASRegister", "nobody wrote 1", [cas(5, 1, False, 0, 1), read(1, 2)]),
]


@pytest.mark.parametrize(("kind", "reason", "rows"), CASES)
def test_each_rule(kind, reason, rows):
    objections = check(RecordedCall(f"c{i}", "x", kind, *row) for i, row in enumerate(rows))
    assert verdict(objections) == ("ok" if reason is None else "violated")
    assert all(reason in objection.reason and objection.calls for objection in objections)


@pytest.mark.parametrize("kind", DELETABLE)
def test_the_check_agrees_with_trying_every_order(kind):
    rng, seen = Random(kind), Counter()
    for _ in range(1500 if kind in ("Map", "CASRegister") else 500):
        history = correct_history(
            rng, kind, 7, callers=rng.choice([2, 3]), unknown=0.2, values=rng.choice([3, 1000])
        )
        assert check(history) == (), history
        history = disturbed(rng, history)
        expected = "ok" if legal(history, empty(kind)) else "violated"
        assert verdict(check(history)) == expected, history
        seen[expected] += 1
    assert min(seen["ok"], seen["violated"]) >= 10


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", DELETABLE)
def test_a_history_as_long_as_those_of_real_processes_is_decided(kind, seed):
    history = correct_history(
        Random(seed),
        kind,
        300,
        callers=8,
        unknown=0.04,
        values=10**9,
        span=100,
        keys=4,
        deletions=0.03,
    )
    assert check(history) == ()


@pytest.mark.parametrize(
    ("kind", "operation", "argument"),
    [
        ("Map", "set", ("a", None)),
        ("Map", "update", [("a", 1), ("a", 2)]),
        ("Map", "set_expiring", ("a", 1, 5, 4)),
        ("Map", "set_expiring", ("a", 1, None, 4)),
        ("CASRegister", "compare_and_set", 1),
        ("CommitAdopt", "delete_name", None),
    ],
)
def test_a_malformed_call_cannot_be_built(kind, operation, argument):
    with pytest.raises(HistoryError, match="must be"):
        RecordedCall("ann", "x", kind, operation, argument, None, 0, None)


async def test_expiry_times_are_filled_in_during_or_after_the_call():
    recorder = Recorder()

    async def slow_set():
        recorder.note_expiry("m", "a", 1, earliest=recorder.now())

    await recorder.record("ann", "m", "Map", "set_expiring", ("a", 1, None), slow_set)
    recorder.note_expiry("m", "a", 1, latest=recorder.now())
    assert [(c.argument, c.start, c.end) for c in recorder.history()] == [(("a", 1, 1, 3), 0, 2)]
    with pytest.raises(HistoryError, match="no set_expiring of 2 at 'a'"):
        recorder.note_expiry("m", "a", 2, earliest=0)
