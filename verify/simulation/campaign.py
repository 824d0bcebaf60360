"""Runs many seeds, and prints their summary."""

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
from rla.verify.simulation.schedule import Result, run_seed
from rla.verify.simulation.trace import Trace

_FAILURES_SHOWN: Final = 5
_SEEDS_PER_TASK: Final = 25
_PROGRESS_SECONDS: Final = 5.0


def simulate(seed: int, runs: int, jobs: int, svg: Path | None) -> int:
    """Run `runs` seeds from `seed` on, in `jobs` processes, and give the exit code.

    Standard output depends on `seed` and `runs` alone. `svg` gets a diagram of the first run that
    failed, or else of the first run.
    """
    for name, count in (("runs", runs), ("jobs", jobs)):
        if count < 1:
            raise InvalidValue(f"the number of {name} is 1 or more, not {count}")
    if svg and (svg.is_dir() or not svg.parent.is_dir()):  # fail before a long run
        raise InvalidValue(f"cannot write a diagram to {svg}: name a file in a folder that exists")

    tally: Tally = Counter()
    scenarios: Tally = Counter()
    failed: list[int] = []
    fingerprint, reported = 0, time.monotonic()
    for done, result in enumerate(_results(range(seed, seed + runs), jobs), 1):
        tally.update(result.tally)
        scenarios[result.scenario] += 1
        fingerprint = crc32(result.fingerprint.to_bytes(4), fingerprint)
        if failure := result.failure:
            failed.append(result.seed)
            if len(failed) <= _FAILURES_SHOWN:
                print(f"seed {result.seed} ({result.scenario}) FAILED: {failure.check}")
                print(indent(failure.reason, "  "))
                print(f"  replay: rla simulate --seed {result.seed} --runs 1\n", flush=True)
        if time.monotonic() - reported >= _PROGRESS_SECONDS:
            reported = time.monotonic()
            print(f"{done:,} of {runs:,} run, {len(failed):,} failed", file=sys.stderr, flush=True)

    _print_counts("scenarios", sorted(scenarios.items()))
    for heading, events in EVENTS.items():
        _print_counts(heading, [(event, tally[event]) for event in events])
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


def _results(seeds: range, jobs: int) -> Iterator[Result]:
    """The results in the order of their seeds, however many processes run them."""
    if jobs == 1 or len(seeds) <= _SEEDS_PER_TASK:
        yield from map(run_seed, seeds)
        return
    pool = ProcessPoolExecutor(jobs, get_context("spawn"))
    try:
        yield from pool.map(run_seed, seeds, chunksize=_SEEDS_PER_TASK)
    finally:
        pool.shutdown(cancel_futures=True)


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
