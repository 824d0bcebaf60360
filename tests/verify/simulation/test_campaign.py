import os
import re
import subprocess
import sys

import pytest

from rla.core import InvalidValue
from rla.verify.simulation import simulate
from tests.verify.simulation.planted import PLANTS, first_catch, likely_seeds


def output(*, jobs, hash_seed):
    script = f"from rla.verify.simulation import simulate; exit(simulate(1000, 50, {jobs}, None))"
    environment = {**os.environ, "PYTHONHASHSEED": str(hash_seed)}
    command = [sys.executable, "-c", script]
    return subprocess.run(
        command, env=environment, capture_output=True, text=True, check=True
    ).stdout


def test_output_depends_on_neither_jobs_nor_the_hash_seed():
    alone = output(jobs=1, hash_seed=1)
    assert "50 schedules, seeds 1000 to 1049" in alone
    assert alone.endswith("no violation\n")
    assert output(jobs=2, hash_seed=2) == alone


def test_a_failure_prints_the_command_that_replays_it_and_is_the_run_drawn(capsys, tmp_path):
    fault = PLANTS["queries get no help"]
    starving = first_catch(fault, likely_seeds(fault)).seed
    with fault.planted():
        assert simulate(starving - 2, 5, 1, tmp_path / "run.svg") == 1
        report = capsys.readouterr().out.split("\n\n")[0]
        seed = int(re.search(r"replay: rla simulate --seed (\d+) --runs 1$", report)[1])
        assert simulate(seed, 1, 1, None) == 1
    assert capsys.readouterr().out.startswith(report)
    assert f"Seed {seed} (storm), failed: starvation" in (tmp_path / "run.svg").read_text("utf-8")


@pytest.mark.parametrize(("runs", "jobs"), [(0, 1), (-1, 1), (1, 0)])
def test_counts_below_one_are_refused(runs, jobs):
    with pytest.raises(InvalidValue, match="1 or more"):
        simulate(0, runs, jobs, None)


@pytest.mark.parametrize("name", ["missing/run.svg", "."])
def test_a_diagram_that_cannot_be_written_is_refused_before_the_run(name, tmp_path, capsys):
    with pytest.raises(InvalidValue, match="cannot write a diagram"):
        simulate(0, 1, 1, tmp_path / name)
    assert capsys.readouterr().out == ""
