"""Each check of listings and backups, on made-up records that pass and that fail."""

import pytest

from rla.verify.history.call import RecordedCall
from tests.chaos.completeness import check_names, check_tokens, check_values, owed

START, END = 10, 20  # of the listing or the backup


def call(kind, operation, argument=None, start=1, end=2, result=None):
    return RecordedCall("ann", "x", kind, operation, argument, result, start, end)


def promises(violations):
    return [violation.promise for violation in violations]


@pytest.mark.parametrize(
    ("written", "deleted", "is_owed"),
    [
        ((3, 4), None, True),
        ((3, 4), (1, 2), True),
        ((3, 4), (21, 22), True),
        ((3, 4), (15, 16), False),
        ((3, 4), (1, 3.5), False),
        ((3, 4), (1, None), False),
        ((3, 11), None, False),
        ((3, None), None, False),
    ],
)
def test_a_name_is_owed_if_it_was_written_before_and_not_deleted(written, deleted, is_owed):
    history = [call("Register", "write", 1, *written), call("Register", "read")]
    history += [call("Register", "delete_name", None, *deleted)] if deleted else []
    debts = owed(history, START, END)
    assert promises(check_names("listing", "it", debts, ["x"])) == []
    assert promises(check_names("listing", "it", debts, [])) == ["a listing lacks names"] * is_owed


@pytest.mark.parametrize(
    ("kind", "operation", "arguments", "enough", "too_little"),
    [
        ("MaxRegister", "write", (1, 2, 3), [2, 3], [None, 1]),
        ("GrowSet", "add", (1, 2, 3), [{1, 2}, {1, 2, 3}], [set(), {2, 3}]),
        ("GrowSet", "update", ((1,), (2, -2), (3,)), [{1, 2, -2}], [{1, 2}]),
        ("AbortFlag", "abort", (None,) * 3, [True], [False]),
        ("Counter", "add", (1, 10, -100), [11, -89], [0, 1, 10]),
        ("Register", "write", (1, 2, 3), [2, 3], [None, 1]),
        ("CASRegister", "write", (1, 2, 3), [2, 3], [None, 1]),
        ("Snapshot", "update", ((0, 1), (1, 2), (0, 3)), [(1, 2), (3, 2)], [(3, None)]),
        ("Map", "set", (("a", 1), ("a", 2), ("b", 3)), [[("a", 2)]], [[], [("a", 1), ("b", 3)]]),
        ("Map", "set_expiring", [("a", n, 5) for n in (1, 2, 3)], [[], [("a", 2)]], [[("a", 1)]]),
    ],
)
def test_a_backup_must_hold_what_was_acknowledged(kind, operation, arguments, enough, too_little):
    """Two updates return before the backup begins, and the third has an unknown outcome."""
    times = [(1, 2), (3, 4), (5, None)]
    history = [call(kind, operation, a, *when) for a, when in zip(arguments, times, strict=True)]
    debts = owed(history, START, END)
    for value in enough:
        assert promises(check_values("it", debts, {"x": value})) == []
    for value in too_little:
        assert promises(check_values("it", debts, {"x": value})) == ["a backup lacks updates"]


def test_a_backup_may_not_bring_a_deleted_key_back():
    debts = owed([call("Map", "set", ("a", 1)), call("Map", "delete", "a", 3, 4)], START, END)
    assert promises(check_values("it", debts, {"x": []})) == []
    assert promises(check_values("it", debts, {"x": [("a", 1)]})) == ["a backup lacks updates"]


def test_a_token_after_a_restore_must_exceed_those_before_the_backup():
    assert promises(check_tokens("it", {"job": 5}, {"job": 6})) == []
    assert promises(check_tokens("it", {"job": 5}, {"job": 5})) == [
        "a token did not rise after a restore"
    ]
