"""rla beside etcd, in the shapes that programs have: medians of interleaved repeats."""

import statistics
import sys
from typing import NamedTuple

from tests.benchmarks import workers
from tests.benchmarks.stores import etcd_cluster, rla_cluster


class Shape(NamedTuple):
    """etcd is always called through asyncio, with the same processes and callers."""

    client: str
    processes: int
    callers: int  # in each process

    def __str__(self):
        return f"{self.client}, {self.processes} × {self.callers}"


ASYNCIO = [Shape("asyncio", 1, 1), Shape("asyncio", 1, 64), Shape("asyncio", 8, 1)]
TRIO = Shape("trio", 1, 64)
ALL = [*ASYNCIO, TRIO, Shape("blocking", 1, 1), Shape("blocking", 8, 1)]

TARGETS = dict(zip([*ASYNCIO, TRIO], [(1, 1.6), (2, 4), (1, 1.5), (2.5, 5)], strict=True))
"""For rla's rate ÷ etcd's, of writes and of reads, on plain links."""


def compare(shapes, links, repeats, seconds):
    """For each shape and store, a list with each repeat's samples of writes and of reads."""
    runs = {(shape, store): [] for shape in shapes for store in ("rla", "etcd")}
    with workers.pool() as run:
        for repeat in range(repeats):
            with rla_cluster(3, links) as (rla, _), etcd_cluster(3, links) as (etcd, _):
                of_etcd = {}
                for shape in shapes:
                    print(f"{shape}, repeat {repeat + 1}", file=sys.stderr)
                    runs[shape, "rla"].append(run(rla, *shape, seconds))
                    if shape[1:] not in of_etcd:
                        of_etcd[shape[1:]] = run(etcd, *shape, seconds)
                    runs[shape, "etcd"].append(of_etcd[shape[1:]])
    return runs


def table(runs, targets):
    head = ["client, processes × callers", "call", "rla/s", "etcd/s", "rla ÷ etcd"]
    head += ["rla median", "etcd median", "rla p99", "etcd p99"]
    rows = [head + ["target"] * bool(targets)]
    for shape in dict.fromkeys(shape for shape, _ in runs):
        for at, call in enumerate(("write", "read")):
            rates, medians, tails = (
                [
                    statistics.median(getattr(run[at], figure) for run in runs[shape, store])
                    for store in ("rla", "etcd")
                ]
                for figure in ("rate", "median", "p99")
            )
            ratio = rates[0] / rates[1]
            row = [str(shape), call, *(f"{rate:,.0f}" for rate in rates), f"{ratio:.2f}"]
            row += [f"{seconds * 1e3:.3g} ms" for seconds in medians + tails]
            if shape in targets:
                target = targets[shape][at]
                row.append(f"≥ {target}{'' if ratio >= target else ', **missed**'}")
            rows.append(row + [""] * (len(rows[0]) - len(row)))
    return rows
