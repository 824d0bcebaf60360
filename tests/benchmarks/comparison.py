"""The systems side by side: medians of interleaved repeats, as a table and as a plot."""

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

# key: (title, whether it is a time, the target for rla / etcd)
MEASURES = {
    "writes": ("writes/s, 64 callers", False, 2),
    "reads": ("reads/s, 64 callers", False, 3),
    "write": ("median write, 1 caller", True, 0.8),
    "read": ("median read, 1 caller", True, 0.5),
    "max": ("`MaxRegister.write`/s, 64 callers on one name", False, 4),
    "counter": ("`Counter.add`/s, 64 callers on one name", False, 4),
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


def table(results, *, targets):
    rows = [["measure", *results, "rla ÷ etcd", *(["target"] if targets else [])]]
    for key, (title, is_time, target) in MEASURES.items():
        ratio = results["rla"][key] / results["etcd"][key]
        row = [title, *(_shown(figures.get(key), is_time) for figures in results.values())]
        row.append(f"{ratio:.3g}")
        if targets:
            met = ratio <= target if is_time else ratio >= target
            row.append(f"{'≤' if is_time else '≥'} {target}{'' if met else ', **missed**'}")
        rows.append(row)
    return rows


def plot(by_size, path):
    import matplotlib.pyplot as plt

    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "rla", "font.size": 9})
    figure, panels = plt.subplots(1, 4, figsize=(10, 2.7), layout="constrained")
    for panel, key in zip(panels, MEASURES, strict=False):
        title, is_time, _ = MEASURES[key]
        for offset, name, colour in ((-0.2, "rla", "#1f6fb2"), (0.2, "etcd", "#a0a0a0")):
            heights = [
                results[name][key] * (1e3 if is_time else 1e-3) for results in by_size.values()
            ]
            places = [at + offset for at in range(len(by_size))]
            bars = panel.bar(places, heights, 0.4, label=name, color=colour)
            panel.bar_label(bars, fmt="%.2f" if is_time else "%.1f", fontsize=7)
        panel.set_xticks(range(len(by_size)), [str(size) for size in by_size])
        panel.set(title=title, xlabel="replicas")
        panel.set_ylabel("ms; lower is better" if is_time else "thousands; higher is better")
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].legend(frameon=False)
    figure.savefig(path, metadata={"Date": None, "Creator": None})
