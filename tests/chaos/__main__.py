"""Run clients against real replica processes under faults, and check all that they saw.

Exits with 0 if the history is correct, progress never stopped and no replica died on its own.
A run of 180 seconds or more must also erase tombstones under load, and all of them afterwards.
Otherwise it exits with 1, and keeps the history, the data folders and the replicas' logs.
"""

import argparse
import math
import secrets
import shutil
import signal
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path

from tests.chaos.failure import Failure
from tests.chaos.faults import FAULTS
from tests.chaos.reclaiming import SHORTEST_RUN
from tests.chaos.run import run

FINDINGS_SHOWN = 10


def main(arguments=None):
    options = _parse(arguments)
    folder = Path(tempfile.mkdtemp(prefix="rla-chaos-"))
    history = options.history or folder / "history.jsonl"
    print(f"seed {options.seed}: {options.replicas} replicas, {options.seconds:g} s", flush=True)
    try:
        report = run(
            folder, history, seconds=options.seconds, seed=options.seed, replicas=options.replicas
        )
    except KeyboardInterrupt:
        shutil.rmtree(folder)
        print("interrupted: nothing was checked", file=sys.stderr)
        return 130
    _show(report)
    if report.verdict != "ok":
        print(f"the history is in {history}; data folders and logs are in {folder}")
        return 1
    shutil.rmtree(folder)
    return 0


def _parse(arguments):
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
    add = parser.add_argument
    add("--seconds", type=float, default=180, metavar="N", help="of faults (default: 180)")
    add("--seed", type=int, default=secrets.randbelow(10**6), metavar="N", help="(default: any)")
    add("--history", type=Path, metavar="FILE", help="keep the history here, as JSON Lines")
    add("--replicas", type=int, default=3, choices=(3, 5, 7), help="members (default: 3)")
    options = parser.parse_args(arguments)
    if not 0 < options.seconds < math.inf:
        parser.error(f"--seconds must be a positive number, not {options.seconds}")
    if options.history:
        try:  # now, rather than after a long run
            options.history.open("ab").close()
        except OSError as error:
            parser.error(f"cannot write {options.history}: {error.strerror}")
    return options


def _show(report):
    calls, counts = report.calls, report.counts
    made = Counter(call.operation for call in calls)
    for finding in report.findings[:FINDINGS_SHOWN]:
        print(finding)
    for failure in report.failures:
        if isinstance(failure, Failure):
            print(failure)
        else:
            traceback.print_exception(failure, file=sys.stdout)
    rows = {
        "calls": f"{len(calls)} on {len({call.name for call in calls})} names",
        "unknown": f"{sum(call.end is None for call in calls)}, of which "
        f"{counts['timed out']} timed out and {counts['cancelled']} were cancelled at random",
        "cold clients": counts["cold clients"],
        **{fault: counts[fault] for fault in FAULTS},
        "repeated": f"{counts['repeated']} changes of members, after a refusal or a timeout",
        "deletions": f"{made['delete_name']} of names and {made['delete']} of keys; "
        f"{made['set_expiring']} entries had a ttl",
        "erased": f"at least {counts['erased tombstones']} tombstones in {counts['epochs']} epochs "
        f"under load; the rest, with {counts['erased names']} names, "
        f"in {counts['seconds to drain']} s"
        if counts["erased names"]
        else f"not shown: that takes a run of {SHORTEST_RUN} s that reaches its end",
        "longest wait": f"{report.longest_wait:.1f} s between two answers to one client",
        "check": f"{report.check_seconds:.1f} s, {len(report.findings)} names did not pass",
        "verdict": report.verdict,
    }
    for label, value in rows.items():
        print(f"{label:<14}{value}")


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    sys.exit(main())
