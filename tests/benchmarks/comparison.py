"""The systems side by side: medians of interleaved repeats, at each size of cluster."""

import statistics
import sys
from functools import partial

from tests.benchmarks import rivals, rla_cluster

SYSTEMS = {
    "rla": rla_cluster.run,
    "etcd": rivals.run_etcd,
    "PySyncObj": rivals.run_pysyncobj,
    "PySyncObj, 1 ms tick": partial(rivals.run_pysyncobj, tick=0.001),
}

# key: (title, whether it is a time)
MEASURES = {
    "writes": ("writes/s, 64 callers", False),
    "reads": ("reads/s, 64 callers", False),
    "write": ("median write, 1 caller", True),
    "read": ("median read, 1 caller", True),
    "max": ("`MaxRegister.write`/s, 64 callers on one name", False),
    "counter": ("`Counter.add`/s, 64 callers on one name", False),
}


def compare(systems, size, repeats, seconds):
    runs = {name: [] for name in systems}
    for repeat in range(repeats):
        for name in systems:
            print(f"{name}, {size} replicas, repeat {repeat + 1}", file=sys.stderr)
            runs[name].append(SYSTEMS[name](size, seconds))
    return {
        name: {key: statistics.median(run[key] for run in results) for key in results[0]}
        for name, results in runs.items()
    }


def _shown(figure, is_time):
    if figure is None:
        return ""
    return f"{float(f'{figure * 1e3:.3g}'):,g} ms" if is_time else f"{round(figure, -1):,.0f}"


def table(by_size):
    rows = [["replicas", "store", *(title for title, _ in MEASURES.values())]]
    for size, results in by_size.items():
        for name, figures in results.items():
            shown = [_shown(figures.get(key), is_time) for key, (_, is_time) in MEASURES.items()]
            rows.append([str(size), name, *shown])
    return rows
