"""rla beside etcd, in the shapes that programs have: medians of interleaved repeats.

Values have 64 bytes. Each process goes through its keys in order from a random one, first writing
and then reading. etcd does `put` and a linearizable `get` on the same keys, through asyncio and at
its leader, with the same numbers of processes and callers. rla's calls depend on the row's kind:

    register        `write` and `read` of 1,000 registers, which all processes share
    map             `set` and `get` of the 1,000 keys of one Map, which all processes share
    casmap-own      `set` and `get` in one CASMap, where each process rewrites 100 keys of its own
    casmap-shared   the same on 1,000 keys that all share, so that another client wrote a key last
"""

import statistics
import sys
from collections import defaultdict
from fnmatch import fnmatchcase
from itertools import groupby
from typing import NamedTuple

from tests.benchmarks import clients, contestants
from tests.benchmarks.clients import CALLS, Figures

KINDS = {
    "register": "`Register`",
    "map": "one `Map`",
    "casmap-own": "one `CASMap`, own keys",
    "casmap-shared": "one `CASMap`, shared keys",
}


class Shape(NamedTuple):
    kind: str
    client: str
    processes: int
    callers: int  # in each process

    def __str__(self):
        return f"{self.kind}/{self.client}/{self.processes}x{self.callers}"


ALL = [
    Shape(kind, client, processes, callers)
    for kind, processes, callers in [
        ("register", 1, 1),
        ("register", 1, 64),
        ("register", 8, 1),
        ("register", 32, 1),
        ("map", 1, 1),
        ("map", 8, 1),
        ("casmap-own", 1, 1),
        ("casmap-own", 8, 1),
        ("casmap-shared", 8, 1),
    ]
    for client in ("asyncio", "blocking" if callers == 1 else "trio")
]
ON_OTHER_LINKS = [it for it in ALL if it[:2] == ("register", "asyncio") and it.processes <= 8]


def matching(shapes, patterns):
    return [it for it in shapes if any(fnmatchcase(str(it), pattern) for pattern in patterns)]


def _turns(shapes, entrants, names):
    """Each load to run, as its contestant and the rows that it fills. Rows that differ only in
    their client are run together, and share one load of etcd."""
    for _, group in groupby(shapes, lambda shape: shape._replace(client="")):
        alike = list(group)
        for name in names:
            if name == "etcd":
                yield name, alike
            elif entrants[name].has_cas_map or not alike[0].kind.startswith("casmap"):
                yield from ((name, [shape]) for shape in alike)


def compare(shapes, entrants, links, repeats, seconds):
    """For each contestant, shape and call, the `Figures` of each repeat."""
    runs = defaultdict(list)
    for repeat in range(repeats):
        with contestants.clusters(entrants, links, repeat) as targets:
            filled = set()
            for name, rows in _turns(shapes, entrants, targets):
                shape, launch, target = rows[0], entrants[name].launch, targets[name]
                print(f"{shape}, {name}, repeat {repeat + 1}", file=sys.stderr)
                if shape.kind != "casmap-own" and (name, shape.kind) not in filled:
                    launch(clients.fill, target, shape.kind)
                    filled.add((name, shape.kind))
                contestants.await_quiet(targets)
                for call, figures in launch(clients.measure, target, shape, seconds).items():
                    for row in rows:
                        runs[name, row, call].append(figures)
    return dict(runs)


def _medians(repeats):
    return Figures(*map(statistics.median, zip(*repeats, strict=True)))


def _ratio(ours, theirs):
    """Of the median rates, and then the least and the greatest within one repeat."""
    each = [mine.rate / other.rate for mine, other in zip(ours, theirs, strict=True)]
    spread = f" ({min(each):.2f}–{max(each):.2f})" if len(each) > 1 else ""
    return f"{_medians(ours).rate / _medians(theirs).rate:.2f}{spread}"


def in_ms(*seconds):
    return " / ".join(f"{float(f'{each * 1e3:.3g}'):,g}" for each in seconds)


def table(runs, shapes, name):
    """One contestant beside etcd. A cell with two times has that contestant's, and then etcd's."""
    head = ["object", "client", "processes × callers", "call", f"{name}/s", "etcd/s"]
    head += [f"{name} ÷ etcd", "median, ms", "p99, ms", "client CPU, ms", "server CPU, ms"]
    rows = [head + [f"rla ÷ {name}"] * (name != "rla")]
    for call in CALLS:
        for shape in shapes:
            if not (ours := runs.get((name, shape, call))):
                continue
            theirs = runs["etcd", shape, call]
            rates, *times = zip(_medians(ours), _medians(theirs), strict=True)
            row = [KINDS[shape.kind], shape.client, f"{shape.processes} × {shape.callers}", call]
            row += [*(f"{rate:,.0f}" for rate in rates), _ratio(ours, theirs)]
            row += [in_ms(*pair) for pair in times]
            rows.append(row + [_ratio(runs["rla", shape, call], ours)] * (name != "rla"))
    return rows
