"""Runs many seeds, and prints their summary."""

import gc
import sys
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from textwrap import indent
from typing import Final
from zlib import crc32

from rla.core import InvalidValue
from rla.verify.simulation.coverage import EVENTS, Tally
from rla.verify.simulation.diagram import draw
from rla.verify.simulation.failure import Failure
from rla.verify.simulation.schedule import Result, run_seed
from rla.verify.simulation.swarm.play import run_swarm
from rla.verify.simulation.swarm.script import FAULTS, FEATURES, draw_script
from rla.verify.simulation.swarm.shrinking import shrink
from rla.verify.simulation.trace import Trace

_FAILURES_SHOWN: Final = 5
_SEEDS_PER_TASK: Final = 25
_PROGRESS_SECONDS: Final = 5.0


def simulate(seed: int, runs: int, jobs: int, svg: Path | None, swarm: bool = False) -> int:
    """Run `runs` seeds from `seed` on, in `jobs` processes, and give the exit code.

    Standard output depends on `seed` and `runs` alone. `svg` gets a diagram of the first run that
    failed, or else of the first run. With `swarm`, the first run that fails is shrunk.
    """
    for name, count in (("runs", runs), ("jobs", jobs)):
        if count < 1:
            raise InvalidValue(f"the number of {name} is 1 or more, not {count}")
    if svg and swarm:
        raise InvalidValue("a swarm run is too long to draw: leave out --svg or --swarm")
    if svg and (svg.is_dir() or not svg.parent.is_dir()):  # fail before a long run
        raise InvalidValue(f"cannot write a diagram to {svg}: name a file in a folder that exists")

    tally: Tally = Counter()
    scenarios: Tally = Counter()
    overlaps = Counter[tuple[str, str]]()
    failed: list[int] = []
    first_failure: Failure | None = None
    fingerprint, reported = 0, time.monotonic()
    for done, result in enumerate(_results(range(seed, seed + runs), jobs, swarm), 1):
        tally.update(result.tally)
        scenarios[result.scenario] += 1
        overlaps.update(result.overlaps)
        fingerprint = crc32(result.fingerprint.to_bytes(4), fingerprint)
        if failure := result.failure:
            failed.append(result.seed)
            first_failure = first_failure or failure
            if len(failed) <= _FAILURES_SHOWN:
                print(f"seed {result.seed} ({result.scenario}) FAILED: {failure.check}")
                print(indent(failure.reason, "  "))
                command = "rla simulate --swarm" if swarm else "rla simulate"
                print(f"  replay: {command} --seed {result.seed} --runs 1\n", flush=True)
        if time.monotonic() - reported >= _PROGRESS_SECONDS:
            reported = time.monotonic()
            print(f"{done:,} of {runs:,} run, {len(failed):,} failed", file=sys.stderr, flush=True)

    _print_counts("scenarios", sorted(scenarios.items()))
    for heading, events in EVENTS.items():
        _print_counts(heading, [(event, tally[event]) for event in events])
    if swarm:
        _print_overlaps(overlaps)
    if swarm and first_failure:
        _print_shrunk(failed[0], first_failure)
    seeds = (
        f"seed {seed}" if runs == 1 else f"{runs:,} schedules, seeds {seed} to {seed + runs - 1}"
    )
    print(f"\n{seeds}: {tally['messages']:,} messages, fingerprint {fingerprint:08x}")
    if tally["undecided"]:
        print(f"{tally['undecided']:,} objects' histories were too hard to decide")
    listed = ", ".join(map(str, failed[:20])) + (", ..." if len(failed) > 20 else "")
    print(f"{len(failed):,} FAILED: {listed}" if failed else "no violation")
    if svg:
        _write_diagram(failed[0] if failed else seed, svg)
    return 1 if failed else 0


def _results(seeds: range, jobs: int, swarm: bool) -> Iterator[Result]:
    """The results in the order of their seeds, however many processes run them."""
    run, per_task = (run_swarm, 1) if swarm else (run_seed, _SEEDS_PER_TASK)
    if jobs == 1 or len(seeds) <= per_task:
        yield from map(run, seeds)
        return
    pool = ProcessPoolExecutor(jobs, get_context("spawn"), initializer=_collect_seldom)
    try:
        yield from pool.map(run, seeds, chunksize=per_task)
    finally:
        pool.shutdown(cancel_futures=True)


def _collect_seldom() -> None:
    """A run keeps its history to its end, so most collections would find nothing."""
    gc.freeze()
    gc.set_threshold(50_000, 10, 10)


def _print_overlaps(overlaps: Counter[tuple[str, str]]) -> None:
    print("runs in which a call of the feature was under way during the fault")
    words = [fault.split() for fault in FAULTS]
    for line in ([each[0] if each[1:] else "" for each in words], [each[-1] for each in words]):
        print(" " * 17 + "".join(f"{word[:7]:>8}" for word in line))
    for feature in FEATURES:
        counts = [overlaps[feature, fault] or "-" for fault in FAULTS]
        print(f"  {feature:<15}" + "".join(f"{count:>8}" for count in counts))
    pairs = len(FEATURES) * len(FAULTS)
    print(f"  {len(+overlaps)} of {pairs} pairs met")


def _print_shrunk(seed: int, failure: Failure) -> None:
    whole = draw_script(seed)
    script, failure = shrink(whole, failure)
    print(f"\nseed {seed}, shrunk from {len(whole.episodes)} episodes to {len(script.episodes)}:")
    for episode in script.episodes:
        print(f"  {episode}")
    print(indent(f"{failure.check}: {failure.reason}", "  "))


def _print_counts(heading: str, counts: list[tuple[str, int]]) -> None:
    if any(count for _, count in counts):
        print(heading)
        for event, count in counts:
            print(f"{count:>12,}  {event}")


def _write_diagram(seed: int, path: Path) -> None:
    trace = Trace()
    result = run_seed(seed, trace)
    verdict = f"failed: {result.failure.check}" if result.failure else "no violation"
    try:
        path.write_text(
            draw(trace, f"Seed {seed} ({result.scenario}), {verdict}"), encoding="utf-8"
        )
    except OSError as error:
        raise InvalidValue(f"cannot write a diagram to {path}: {error.strerror}") from error
