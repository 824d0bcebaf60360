"""Run clients against real replica processes under faults, and check all that they saw.

Exits with 0 if the history, the leases, the listings, the backups and the watches are correct,
progress never stopped and no process died on its own. A run of 180 seconds or more paces its
clients, and must also erase tombstones under load, and all of them afterwards. Otherwise it exits
with 1, and keeps the history, the leases, the faulty backups, the data folders and the logs.
"""

import argparse
import logging
import math
import secrets
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from tests.chaos.report import show
from tests.chaos.run import run


def main(arguments=None):
    options = _parse(arguments)
    folder = Path(tempfile.mkdtemp(prefix="rla-chaos-"))
    history = options.history or folder / "history.jsonl"
    logging.basicConfig(filename=folder / "clients.log", format="%(asctime)s %(message)s")
    print(f"seed {options.seed}: {options.replicas} replicas, {options.seconds:g} s", flush=True)
    try:
        report = run(
            folder, history, seconds=options.seconds, seed=options.seed, replicas=options.replicas
        )
    except KeyboardInterrupt:
        shutil.rmtree(folder)
        print("interrupted: nothing was checked", file=sys.stderr)
        return 130
    show(report)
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


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    sys.exit(main())
