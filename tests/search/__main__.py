"""`python -m tests.search` searches every scenario, and prints a table. It fails on a violation."""

import argparse
import gc
import time

from tests.search.scenarios import FULL, QUICK

NOTES = """
Checked in every state: Validity with real-time order, Consistency, and that no call is stuck.
In a cluster, each ending is followed by a cold client's read of the objects that existed before.
Letters are replicas, ‖ separates clients, and a page of a transfer holds one name. An outcome is
one combination of results and of the order of calls. Left out: crashes, repeated messages,
heartbeats, timeouts, retries before all else is at rest, and, unless it says "with gossip", views
that are sent unasked. "Late answers lost" drops the answers, not the requests, of finished rounds.
"""


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.search", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the cases that pytest runs")
    parser.add_argument("--limit", type=int, default=2_500_000, help="states for each scenario")
    parser.add_argument("title", nargs="?", default="", help="only the titles that contain this")
    options = parser.parse_args()
    print("| scenario | bounds | states | outcomes | search | CPU s |")
    print("| --- | --- | ---: | ---: | --- | ---: |")
    for scenario in QUICK if options.quick else FULL:
        if options.title in scenario.title:
            began = time.process_time()
            states, complete, endings = scenario.search(options.limit)
            gc.collect()
            print(
                f"| {scenario.title} | {scenario.bounds} | {states:,} | {len(endings)} "
                f"| {'complete' if complete else 'cut short'} "
                f"| {time.process_time() - began:.0f} |",
                flush=True,
            )
    print(NOTES, end="")


if __name__ == "__main__":
    main()
