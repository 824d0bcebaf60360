"""One run: play the scenario, and judge what was recorded."""

import os
import time
from functools import partial

import trio

from rla.verify.history import check
from tests.chaos.journal import Journal
from tests.chaos.leases import check_leases
from tests.chaos.names import Names
from tests.chaos.report import Report
from tests.chaos.scenario import play
from tests.chaos.tally import Tally
from tests.verify.history.jsonl import read_history


def run(folder, history, *, seconds, seed, replicas=3):
    """The seed fixes what is drawn, but real processes never repeat their timing."""
    tally, failures, before = Tally(), (), os.times()
    names, journal = Names(folder, tally.counts), Journal(folder / "leases.jsonl")
    scenario = partial(play, seconds=seconds, seed=seed, replicas=replicas)
    try:
        trio.run(
            scenario, folder, names, journal, tally, restrict_keyboard_interrupt_to_checkpoints=True
        )
    except* KeyboardInterrupt:
        raise KeyboardInterrupt from None
    except* Exception as group:  # what was recorded until then may well say why
        failures = tuple(_leaves(group))
    finally:
        names.save()
        with open(history, "wb") as whole:
            whole.writelines(file.read_bytes() for file in names.files)
    after, began = os.times(), time.monotonic()
    objections = [
        objection for file in names.files for objection in _judge_calls(file, tally.counts)
    ]
    _judge_leases(journal, tally)
    return Report(
        tuple(objections),
        tuple(tally.violations),
        failures,
        tally.counts,
        cores=(sum(after[:4]) - sum(before[:4])) / (after.elapsed - before.elapsed),
        check_seconds=time.monotonic() - began,
    )


def _judge_calls(file, counts):
    calls = read_history(file)
    file.unlink()
    counts.update(f"{call.operation}()" for call in calls)
    counts["calls"] += len(calls)
    counts["unknown"] += sum(call.end is None for call in calls)
    counts["names"] += len({call.name for call in calls})
    return check(calls)


def _judge_leases(journal, tally):
    holdings, sightings, _ = journal.read()
    tally.violations += check_leases(holdings, sightings)
    tally.counts.update(holding.name for holding in holdings)
    tally.counts["lost leases"] = sum(holding.lost for holding in holdings)
    tally.counts["sightings"] = len(sightings)


def _leaves(error):
    if isinstance(error, BaseExceptionGroup):
        return [leaf for inner in error.exceptions for leaf in _leaves(inner)]
    return [error]
