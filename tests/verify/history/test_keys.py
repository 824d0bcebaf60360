"""Short histories of one key of a `CASMap`: each that is wrong, beside one that is nearly so."""

import pytest

from rla.verify.history import check
from rla.verify.history.call import CONFLICT, RecordedCall
from rla.verify.history.objection import verdict
from rla.verify.history.value import HistoryError


def at(time, operation, argument=None, result=None, lasts=0):
    """A call that lasts None has an unknown outcome."""
    return operation, argument, result, time, None if lasts is None else time + lasts


def verdict_on(*rows):
    return verdict(check(RecordedCall("c", "kv[a]", "CASMap", *row) for row in rows))


SET = at(0, "set", ("x", None), 5)
MAY_EXPIRE = at(3, "may_expire", "x", lasts=None)
UNKNOWN = at(1, "set", ("y", None), lasts=None)

# What comes after SET, and then a last call that is right, and one that is wrong.
CASES = {
    "a value keeps its version": (
        [],
        at(1, "entry", None, ("x", 5)),
        at(1, "entry", None, ("x", 6)),
    ),
    "versions rise": ([], at(1, "set", ("y", None), 6), at(1, "set", ("y", None), 5)),
    "also after a deletion": (
        [at(1, "delete", None, True)],
        at(2, "set", ("y", 0), 6),
        at(2, "set", ("y", 0), 1),
    ),
    "and after that of the name": (
        [at(1, "delete_name")],
        at(2, "set", ("y", 0), 6),
        at(2, "set", ("y", 0), 1),
    ),
    "an update takes a version": (
        [at(1, "update", "y", "x")],
        at(2, "set", ("z", None), 7),
        at(2, "set", ("z", None), 6),
    ),
    "an update is of the current value": ([], at(1, "update", "y", "x"), at(1, "update", "y")),
    "a condition must hold": ([], at(1, "set", ("y", 5), 6), at(1, "set", ("y", 0), 6)),
    "a conflict needs a cause": ([], at(1, "delete", 0, CONFLICT), at(1, "delete", 5, CONFLICT)),
    "a conflict has no effect": (
        [at(1, "set", ("y", 0), CONFLICT)],
        at(2, "get", None, "x"),
        at(2, "get", None, "y"),
    ),
    "a deletion tells what it found": (
        [],
        at(1, "delete", None, True),
        at(1, "delete", None, False),
    ),
    "a change takes effect once": (
        [UNKNOWN, at(2, "get", None, "y"), at(3, "delete", None, True)],
        at(4, "get"),
        at(4, "get", None, "y"),
    ),
    "an entry does not go early": ([MAY_EXPIRE], at(4, "get"), at(2, "get")),
    "nor late": ([MAY_EXPIRE, at(6, "has_expired", "x")], at(7, "get"), at(7, "get", None, "x")),
    "a touch that won stops the expiry": (
        [MAY_EXPIRE, at(4, "touch", (1, 5), True), at(6, "has_expired", "x")],
        at(7, "entry", None, ("x", 5)),
        at(7, "entry"),
    ),
    "a touch that lost revives nothing": (
        [MAY_EXPIRE, at(4, "touch", (1, None), False)],
        at(5, "get"),
        at(5, "get", None, "x"),
    ),
}


@pytest.mark.parametrize("rule", CASES)
def test_each_rule(rule):
    rows, right, wrong = CASES[rule]
    assert (verdict_on(SET, *rows, right), verdict_on(SET, *rows, wrong)) == ("ok", "violated")


@pytest.mark.parametrize("row", [at(1, "update", "x", "x"), at(1, "delete", 9, CONFLICT)])
def test_a_history_that_repeats_a_value_or_invents_a_version_is_refused(row):
    with pytest.raises(HistoryError, match="write each value once"):
        verdict_on(SET, row)
