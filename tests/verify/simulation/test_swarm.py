"""Swarm runs, their summary and their shrinking, and the faults that only they catch."""

import re
from collections import Counter
from math import inf
from pathlib import Path

import pytest
from attrs import evolve

from rla.adt import Lock
from rla.core import InvalidValue
from rla.verify.simulation import simulate
from rla.verify.simulation.schedule import run_world
from rla.verify.simulation.swarm.play import run_script
from rla.verify.simulation.swarm.script import FAULTS, FEATURES, draw_script
from rla.verify.simulation.swarm.stage import Swarm
from rla.verify.simulation.swarm.timeline import Interval, Timeline
from tests.verify.simulation.planted_in_swarms import PLANTS, stored_catch

DOCS = Path(__file__).parents[3] / "docs"


def test_seeds_turn_on_every_pair_of_features_and_faults_and_mostly_few_at_once():
    used = [{episode.what for episode in draw_script(seed).episodes} for seed in range(300)]
    pairs = Counter((a, b) for each in used for a in each for b in each)
    assert all(pairs[a, b] for a in FEATURES for b in (*FEATURES, *FAULTS))
    sizes = sorted(map(len, used))
    assert sizes[0] <= 3 and sizes[150] <= 12 and sizes[-1] >= 20


@pytest.mark.parametrize("name", PLANTS)
def test_a_planted_fault_is_caught_by_a_script_that_the_real_code_passes(name):
    script, fault = stored_catch(name), PLANTS[name]
    with fault.planted():
        failure = run_script(script).failure
    advice = f"search again: python -m tests.verify.simulation.planted_in_swarms {name}"
    assert failure and failure.check in fault.checks, advice
    assert run_script(script).failure is None


def test_a_failure_is_shrunk_and_the_summary_shows_what_met(capsys):
    name = "the limit counts all that is stored"
    seed = stored_catch(name).seed
    with PLANTS[name].planted():
        assert simulate(seed, 1, 1, None, True) == 1
    output = capsys.readouterr().out
    assert f"replay: rla simulate --swarm --seed {seed} --runs 1" in output
    assert re.search(r"shrunk from \d\d+ episodes to 1:\n  at \S+ s: full maps on", output)
    assert re.search(rf"\d+ of {len(FEATURES) * len(FAULTS)} pairs met", output)


def test_a_pair_counts_only_if_a_call_was_under_way_during_the_fault():
    script = stored_catch("the limit counts all that is stored")
    [scene] = script.episodes
    during = scene._replace(at=scene.at + 0.01, what="cut off", size=50)
    before = scene._replace(at=scene.at - 1, what="pause", size=50)
    later = [episode._replace(at=episode.at + 2) for episode in (before, scene, during)]
    overlaps = run_script(evolve(script, episodes=tuple(later))).overlaps
    assert overlaps == {("full maps", "cut off")}


def test_a_swarm_run_is_not_drawn(tmp_path):
    with pytest.raises(InvalidValue, match="too long to draw"):
        simulate(0, 1, 1, tmp_path / "run.svg", True)


@pytest.mark.parametrize(
    ("deletions", "is_there", "is_absent"),
    [
        ([], True, False),
        ([(1, 2)], True, False),  # before the write
        ([(1, 4)], False, False),  # beside it
        ([(6, 7)], False, True),
        ([(6, 11)], False, False),  # into the scan
        ([(1, inf)], False, False),  # of unknown outcome
        ([(13, 14)], True, False),  # after the scan
    ],
)
def test_what_a_scan_must_show_of_a_name_that_was_written(deletions, is_there, is_absent):
    timeline = Timeline("x", [], [Interval(3, 5, creates=True)], [Interval(*d) for d in deletions])
    assert (timeline.is_there(10, 12), timeline.is_absent(10, 12)) == (is_there, is_absent)


def test_every_guarantee_is_listed_beside_its_oracle():
    guarantees, evidence = (
        " ".join((DOCS / page).read_text().split()) for page in ("guarantees.md", "evidence.md")
    )
    promised = [phrase.rstrip(".") for phrase in re.findall(r"\*\*(.+?)\*\*", guarantees)]
    assert len(promised) > 10
    assert [phrase for phrase in promised if f"| {phrase}" not in evidence] == []


def test_a_stalled_task_that_is_cancelled_as_it_releases_a_lock_still_releases_it():
    swarm = Swarm(draw_script(0))
    cluster, client = swarm.cluster, swarm.client(0)

    async def scene():
        lock = Lock(client, "l")
        await lock.acquire()
        client.stall = lambda: cluster.sleep(1)
        releasing = swarm.spawn(lock.release())
        await cluster.sleep(0.5)
        releasing.cancel()
        assert await Lock(swarm.client(1), "l").acquire(5)

    assert run_world(0, swarm, scene()).failure is None
