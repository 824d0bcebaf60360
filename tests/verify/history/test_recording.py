"""Calls, the recorder and the file format."""

import pytest
import trio
from attrs import evolve

from rla.verify.history import Recorder
from rla.verify.history.call import RecordedCall
from rla.verify.history.value import HistoryError
from tests.verify.history.jsonl import read_history, write_history

READ = RecordedCall("ann", "tags", "GrowSet", "read", None, {"b", "a", (1, 2.5)}, 2**60, 2**60 + 1)


async def test_a_returned_call_has_its_times_and_described_result(autojump_clock):
    async def propose():
        await trio.sleep(2)
        return 7

    recorder = Recorder(trio.current_time)
    result = await recorder.record(
        "ann", "x", "CommitAdopt", "propose", 7, propose, lambda value: ("commit", value)
    )
    assert result == 7
    assert recorder.history() == (
        RecordedCall("ann", "x", "CommitAdopt", "propose", 7, ("commit", 7), 0, 2),
    )


async def test_a_call_that_raises_or_is_cancelled_is_unknown(autojump_clock):
    async def fail():
        raise TimeoutError

    recorder = Recorder()
    with pytest.raises(TimeoutError):
        await recorder.record("ann", "n", "Counter", "add", 1, fail)
    with trio.move_on_after(1):
        await recorder.record("ann", "n", "Counter", "add", 2, trio.sleep_forever)
    assert [(c.argument, c.start, c.end) for c in recorder.history()] == [
        (1, 0, None),
        (2, 1, None),
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kind": "Queue"}, "kind must be one of"),
        ({"operation": "pop"}, "one of add, update, read"),
        ({"argument": 1}, "argument must be None"),
        ({"result": 1}, "result must be a collection"),
        ({"result": [float("nan")]}, "cannot record nan"),
        ({"end": 0}, "end before it starts"),
        ({"end": None}, "must have an end"),
        ({"start": float("nan")}, "finite"),
    ],
)
def test_a_malformed_call_cannot_be_built(change, message):
    with pytest.raises(HistoryError, match=message):
        evolve(READ, **change)


def test_a_long_result_is_cut_short_in_print():
    assert "10, 11, and 88 more]" in str(evolve(READ, result=list(range(100))))


def test_a_history_survives_the_file(tmp_path):
    history = (READ, RecordedCall("bob", "s", "Snapshot", "update", [0, "é\n"], None, 0.25, None))
    write_history(tmp_path / "h.jsonl", history)
    assert read_history(tmp_path / "h.jsonl") == history


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"}", b"", "truncated"),
        (b'"end"', b'"ned"', "unknown field `ned`"),
        (b'"argument":null,', b"", "missing required field `argument`"),
        (b'"read"', b'"pop"', "operation must be"),
        (b'"ann"', b'"\xff"', "(utf|UTF)-8"),
    ],
)
def test_a_bad_line_is_named(tmp_path, old, new, message):
    path = tmp_path / "h.jsonl"
    write_history(path, [READ])
    good = path.read_bytes()
    path.write_bytes(good + b"\n" + good.replace(old, new))
    with pytest.raises(HistoryError, match=rf"h\.jsonl, line 3: .*{message}"):
        read_history(path)
