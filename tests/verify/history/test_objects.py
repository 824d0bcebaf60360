"""Short histories that each object must reject, and near misses that it must accept."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from rla.verify.history import check
from rla.verify.history.call import RecordedCall
from rla.verify.history.objection import verdict
from rla.verify.history.value import HistoryError
from tests.verify.history.jsonl import write_history

# A row is (operation, argument, result, start, end).
REJECTED = {
    "MaxRegister": {
        "nobody wrote 3": [("write", 4, None, 0, 1), ("read", None, 3, 2, 3)],
        "had not started": [("read", None, 3, 0, 1), ("write", 3, None, 2, 3)],
        "misses what an earlier call": [
            ("write", 3, None, 0, None),
            ("read", None, 3, 1, 2),
            ("read", None, None, 3, 4),
        ],
        "misses what came before": [
            ("read", None, 1, 0, 9),
            ("write", 2, None, 1, 2),
            ("write", 1, None, 3, 4),
        ],
    },
    "GrowSet": {
        "nobody added 'a'": [("read", None, {"a", "b", "c"}, 0, 1)],
        "twice": [("add", "a", None, 0, 1), ("read", None, ["a", "a"], 2, 3)],
        "not all its update": [("update", {"a", "b"}, None, 0, 9), ("read", None, {"a"}, 1, 2)],
        "misses": [("add", "a", None, 0, 1), ("read", None, set(), 2, 3)],
        "only one has 'c', and only the other has 'a'": [
            ("update", {"a", "b"}, None, 0, 9),
            ("update", {"c", "d"}, None, 0, 9),
            ("read", None, {"a", "b"}, 0, 9),
            ("read", None, {"c", "d"}, 0, 9),
        ],
    },
    "AbortFlag": {
        "nobody aborted": [("check", None, True, 0, 1)],
        "had not started": [("check", None, True, 0, 1), ("abort", None, None, 2, None)],
        "misses": [("abort", None, None, 0, 1), ("check", None, False, 2, 3)],
    },
    "Counter": {
        "allow only -2": [("add", -2, None, 0, 1), ("read", None, 0, 2, 3)],
        "allow only 0 to 2": [("add", 2, None, 0, None), ("read", None, 4, 2, 3)],
        "no legal order": [
            ("add", 2, None, 0, None),
            ("read", None, 2, 1, 2),
            ("read", None, 0, 3, 4),
        ],
    },
    "Register": {
        "nobody wrote 1": [("read", None, 1, 0, 1)],
        "had not started": [("read", None, 1, 0, 1), ("write", 1, None, 2, None)],
        "overwritten": [
            ("write", 1, None, 0, 1),
            ("clear", None, None, 2, 3),
            ("read", None, 1, 4, 5),
        ],
        "no legal order": [
            ("clear", None, None, 0, 1),
            ("write", 1, None, 2, 3),
            ("read", None, None, 4, 5),
        ],
    },
    "Snapshot": {
        "differ in size": [("snapshot", None, [None], 0, 1), ("snapshot", None, [], 0, 1)],
        "lacks a position": [("update", (1, 5), None, 0, 1), ("snapshot", None, [None], 2, 3)],
        "overwritten": [("update", (0, 5), None, 0, 1), ("snapshot", None, [None], 2, 3)],
        "no legal order": [
            ("update", (0, "a"), None, 0, 9),
            ("update", (1, "b"), None, 0, 9),
            ("snapshot", None, ["a", None], 0, 9),
            ("snapshot", None, [None, "b"], 0, 9),
        ],
    },
    "ConflictDetector": {
        "all inputs were the same": [("check", 1, True, 0, 1), ("check", 2, True, 2, 3)],
        "both met no conflict": [("check", 1, False, 0, 3), ("check", 2, False, 1, 2)],
    },
    "CommitAdopt": {
        "nobody had proposed 9": [("propose", 1, ("commit", 9), 0, 1)],
        "nobody had proposed 2": [
            ("propose", 1, ("commit", 2), 0, 1),
            ("propose", 2, None, 2, None),
        ],
        "convergence": [("propose", 1, ("adopt", 1), 0, 1), ("propose", 2, ("adopt", 1), 2, 3)],
        "agreement": [("propose", 1, ("adopt", 1), 0, 3), ("propose", 2, ("commit", 2), 1, 2)],
    },
    "SafeAgreement": {
        "validity": [("propose", 1, 2, 0, 1), ("propose", 2, 2, 2, 3)],
        "agreement": [("propose", 0, 0, 0, 3), ("propose", 2, 2, 1, 2)],
        "non-triviality": [
            ("propose", 1, None, 0, 2),
            ("propose", 2, None, 1, 3),
            ("propose", 3, 1, 4, 5),
        ],
    },
}

ACCEPTED = [
    ("MaxRegister", [("write", 1, None, 0, 1), ("read", None, None, 1, 2)]),
    ("GrowSet", [("update", [1, 2], None, 0, 1), ("read", None, [2, 1], 2, 3)]),
    ("AbortFlag", [("abort", None, None, 0, None), ("check", None, False, 5, 6)]),
    ("Counter", [("add", 1, None, 0, None), ("read", None, 0, 1, 2), ("read", None, 1, 3, 4)]),
    ("Register", [("write", 1, None, 0, None), ("write", 2, None, 1, 2), ("read", None, 1, 3, 4)]),
    ("Snapshot", [("update", (7, 1), None, 0, None), ("snapshot", None, [None], 1, 2)]),
    ("ConflictDetector", [("check", 1, True, 0, 1), ("check", 2, None, 1, None)]),
    ("ConflictDetector", [("check", 1, False, 0, 1), ("check", 2, True, 2, 3)]),
    ("CommitAdopt", [("propose", 1, ("adopt", 2), 0, 1), ("propose", 2, None, 1, None)]),
    ("CommitAdopt", [("propose", 1, ("adopt", 1), 0, 2), ("propose", 2, ("adopt", 2), 1, 3)]),
    ("CommitAdopt", [("propose", 1, ("commit", 1), 0, 1), ("propose", 2, ("adopt", 1), 2, 3)]),
    ("SafeAgreement", [("propose", 1, None, 0, None), ("propose", 2, None, 1, 2)]),
    ("SafeAgreement", [("propose", 1, None, 0, 1), ("propose", 0, 0, 1, 2)]),
]


def history(kind, rows, name="x"):
    return [RecordedCall(f"c{i}", name, kind, *row) for i, row in enumerate(rows)]


@pytest.mark.parametrize(("kind", "reason"), [(k, r) for k in REJECTED for r in REJECTED[k]])
def test_rejected(kind, reason):
    [objection] = check(history(kind, REJECTED[kind][reason])[::-1])
    assert (objection.verdict, objection.kind, objection.name) == ("violated", kind, "x")
    assert reason in objection.reason


@pytest.mark.parametrize(("kind", "rows"), ACCEPTED)
def test_accepted(kind, rows):
    assert check(history(kind, rows)) == ()


def test_an_objection_names_the_object_and_only_the_offending_calls():
    stale = history("MaxRegister", REJECTED["MaxRegister"]["misses what an earlier call"], "epoch")
    [objection] = check(stale + history(*ACCEPTED[0]))
    assert str(objection).splitlines() == [
        "MaxRegister 'epoch' violated: a read misses what an earlier call wrote or saw",
        "    c1: read() -> 3 from 1 to 2",
        "    c2: read() -> None from 3 to 4",
    ]


def test_a_search_out_of_budget_is_undecided():
    adds = [("add", 2**i, None, 0, 9) for i in range(1, 9)]
    odd = history("Counter", [*adds, ("read", None, 101, 0, 9)])
    assert verdict(check(odd, budget=10)) == "undecided"
    assert verdict(check(odd)) == "violated"
    wrong = history("AbortFlag", REJECTED["AbortFlag"]["misses"], "y")
    assert verdict(check(odd + wrong, budget=10)) == "violated"


def test_a_name_has_one_kind():
    with pytest.raises(HistoryError, match="'x' is used as both MaxRegister and GrowSet"):
        check(history(*ACCEPTED[0]) + history(*ACCEPTED[1]))


def test_a_max_register_needs_ordered_values():
    with pytest.raises(HistoryError, match="no order"):
        check(history("MaxRegister", [("write", 1, None, 0, 1), ("write", "a", None, 0, 1)]))


def test_objections_do_not_depend_on_the_hash_seed(tmp_path):
    calls = [
        call
        for kind, cases in REJECTED.items()
        for reason, rows in cases.items()
        for call in history(kind, rows, f"{kind} {reason}")
    ]
    write_history(tmp_path / "h.jsonl", calls)
    script = (
        f"import sys; sys.path.append({str(Path(__file__).parent)!r}); import jsonl\n"
        "from rla.verify.history import check\n"
        "print(*check(jsonl.read_history('h.jsonl')), sep='\\n')"
    )
    for seed in "12":
        output = subprocess.check_output(
            [sys.executable, "-c", script],
            cwd=tmp_path,
            env={**os.environ, "PYTHONHASHSEED": seed},
            text=True,
        )
        assert output == "".join(f"{objection}\n" for objection in check(calls))
