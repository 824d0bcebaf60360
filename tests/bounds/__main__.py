"""`python -m tests.bounds` measures rounds and messages, and prints them beside the paper's."""

import argparse
from functools import partial

from tests.bounds import cluster, one_lattice
from tests.bounds.cost import Summary
from tests.bounds.schedules import schedules

PROPOSALS, CHANGES = (1, 2, 4, 8, 16, 32), (1, 2, 4, 6, 8)

# What is measured, its sizes, and for each size: c, and the replicas added.
CASES = [
    ("one lattice: proposals", one_lattice.proposals, [(c, c, 0) for c in PROPOSALS]),
    ("the same, stale", partial(one_lattice.proposals, stale=True), [(1, 1, 0), (8, 8, 0)]),
    ("one lattice: reconfigurations", one_lattice.reconfigurations, [(c, c, c) for c in CHANGES]),
    ("cluster: proposals", cluster.proposals, [(c, c, 0) for c in PROPOSALS]),
    ("the same, stale", partial(cluster.proposals, stale=True), [(1, 1, 0), (8, 8, 0)]),
    (
        "cluster: a proposal among c - 1 reconfigurations",
        cluster.proposal_among_reconfigurations,
        [(n, n + 1, n) for n in CHANGES],
    ),
    ("cluster: `reconfigure`", cluster.reconfigurations, [(c, c, c) for c in CHANGES]),
]

NOTES = """
Each row is {runs} schedules on k = 3 replicas, {adversarial} of them adversarial.
Figures are for one call, and the worst seen unless they say mean. Messages are all that its client
sends, and gets from replicas, until the run ends: news of views and commits too. With c concurrent
proposals, the paper claims at most c completed rounds, c interrupted ones, and k + Δn requests in
a round when n proposals each add Δ replicas. Figures above a claim are in bold:

- Stale: the client, or a replica, has missed a proposal that finished earlier. Catching up takes a
  round, as one more concurrent proposal would.
- The cluster drops a round as soon as it hears of a pending configuration, where the paper
  completes it and then repeats it. So a reconfiguration can interrupt twice, and fewer rounds
  complete: a proposal's rounds in all stay within the paper's 2c.
- `reconfigure` is more than one propose. It confirms the view, reserves the change (a propose of
  its own), reads and writes each page of names, and spreads the commit. The transfer starts over
  whenever the view changes. Its polls count as messages, and not as rounds.
"""


def against(figure, claim):
    return f"**{figure}** / {claim}" if figure > claim else f"{figure} / {claim}"


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.bounds", description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="each gives two random schedules")
    seeds = parser.parse_args().seeds
    print(
        "| case | c | completed / claim | interrupted / claim | all rounds, worst (mean) "
        "| requests a round / claim | messages, worst (mean) |"
    )
    print("| --- |" + " ---: |" * 6)
    for title, measure, sizes in CASES:
        for row, (size, c, added) in enumerate(sizes):
            seen = Summary.of(measure(schedule, size) for schedule in schedules(seeds))
            print(
                f"| {'' if row else title} | {c} | {against(seen.completed, c)} "
                f"| {against(seen.interrupted, c)} | {seen.rounds} ({seen.mean_rounds:.1f}) "
                f"| {against(seen.widest, 3 + added)} "
                f"| {seen.messages} ({seen.mean_messages:.0f}) |",
                flush=True,
            )
    print(NOTES.format(runs=len(schedules(seeds)), adversarial=len(schedules(0))), end="")


if __name__ == "__main__":
    main()
