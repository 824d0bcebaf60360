"""That the demo passes is tested on the installed wheel, in test_packaging.py."""

import re
import signal

import pytest

from rla.adt import GrowSet, MaxRegister
from rla.cli.demo.workload import FileWorkload
from rla.transports.memory import Cluster
from tests.cli.harness import is_running, spawned

LINES = [f"line {number}" for number in range(40)]


def test_a_lost_line_fails_the_demo(rla, tmp_path, monkeypatch):
    update = GrowSet.update
    monkeypatch.setattr(GrowSet, "update", lambda s, lines: update(s, set(lines) - {"line 7"}))
    (tmp_path / "file").write_text("\r\n".join(LINES), "utf-16")
    code, out, err = rla("demo", tmp_path / "file")
    assert code == 1 and "passed" not in out
    assert "FAILED  1 of the file's lines did not come back, such as 'line 7'" in out
    assert "the demo failed" in err


def test_each_difference_from_the_file_is_found():
    work = FileWorkload(LINES)
    assert work.mismatches(set(LINES), 40) == []
    assert "not in the file" in work.mismatches({*LINES, "extra"}, 40)[0]
    assert work.mismatches(set(LINES), 39) == ["the max-register holds 39, not 40"]


@pytest.mark.parametrize(("handle", "stale"), [(GrowSet, {"line 0"}), (MaxRegister, 1)])
async def test_a_stale_read_is_found(monkeypatch, handle, stale):
    async def read(self):
        return stale

    client, work = Cluster().client(), FileWorkload(LINES)
    await work.advance([client], 1.0, lambda stored: None)
    assert work.disorders() == []
    monkeypatch.setattr(handle, "read", read)
    await work.read("late", client)
    assert work.disorders()


def test_a_file_with_no_text_is_refused(rla, tmp_path):
    (tmp_path / "blank").write_text("\n \n")
    assert "no text" in rla.fails(2, "demo", tmp_path / "blank")


@pytest.mark.parametrize(("number", "step"), [(signal.SIGINT, b"3."), (signal.SIGTERM, b"2.")])
def test_a_signal_leaves_nothing_behind(tmp_path, number, step):
    with spawned("demo", env={"TMPDIR": str(tmp_path)}, cwd=tmp_path) as demo:
        shown = b""
        while not (line := demo.stdout.readline()).startswith(step):
            assert line, demo.stderr.read()
            shown += line
        assert list(tmp_path.iterdir())
        demo.send_signal(number)
        assert demo.communicate()[1].startswith(b"interrupted")
        assert demo.returncode == 128 + number
    pids = re.findall(rb"pid (\d+)", shown)
    assert len(pids) == 3 and not any(is_running(int(pid)) for pid in pids)
    assert not list(tmp_path.iterdir())
