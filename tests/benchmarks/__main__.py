"""rla beside etcd and PySyncObj, and beside itself at larger sizes. Prints Markdown tables."""

import argparse
import os
import platform
import shutil
import sys

import trio

from tests.benchmarks import (
    anatomy,
    cas_maps,
    comparison,
    consensus,
    large_maps,
    locks,
    pauses,
    reclaiming,
    scale,
    shapes,
)
from tests.benchmarks.stores import Links

BESIDE_ETCD = ["shapes", "tls", "delay", "pause", "consensus", "locks", "compare"]
AT_SIZE = scale.ALL + large_maps.ALL + cas_maps.ALL + reclaiming.ALL


def print_table(title, rows):
    head, *body = rows
    print(f"\n{title}\n")
    for row in [head, ["---"] * len(head), *body]:
        print("| " + " | ".join(row) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="make bench ARGS=", description=__doc__)
    parts = [*BESIDE_ETCD, "one_write", *(part.__name__ for part in AT_SIZE)]
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    parser.add_argument("--delay", type=float, default=2, help="ms each way, for `delay`, `locks`")
    parser.add_argument("--replicas", type=int, nargs="+", default=[3, 5, 7])
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=1.5, help="of each measure")
    parser.add_argument("--size", type=int, default=100_000, help="names, or elements of a set")
    parser.add_argument("--plot", metavar="FILE")
    options = parser.parse_args()

    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    if set(options.only) & set(BESIDE_ETCD) and not shutil.which("etcd"):
        sys.exit("etcd is not on PATH: on Debian, install the package etcd-server")
    delay = f"{options.delay:g} ms of delay each way on every link"
    for part, title, rows, links, targets in [
        ("shapes", "3 replicas, by client", shapes.ALL, Links(), shapes.TARGETS),
        ("tls", "mutual TLS on every link", shapes.ASYNCIO, Links(tls=True), {}),
        ("delay", delay, shapes.ASYNCIO, Links(delay=options.delay / 1e3), {}),
    ]:
        if part in options.only:
            runs = shapes.compare(rows, links, options.repeats, options.seconds)
            print_table(title, shapes.table(runs, targets))
    if "pause" in options.only:
        print_table("losing one replica of 3", pauses.table(3, options.repeats))
    if "consensus" in options.only:
        print_table("compare-and-set and locks", consensus.table(options.repeats, options.seconds))
    if "locks" in options.only:
        rows = locks.table(options.repeats, options.seconds, options.delay / 1e3)
        print_table("crowds at one lock and at one register", rows)
    if "compare" in options.only:
        by_size = {}
        for size in options.replicas:
            systems = list(comparison.SYSTEMS) if size == 3 else ["rla", "etcd"]
            by_size[size] = comparison.compare(systems, size, options.repeats, options.seconds)
            print_table(f"{size} replicas", comparison.table(by_size[size], targets=size == 3))
        if options.plot:
            comparison.plot(by_size, options.plot)
    if "one_write" in options.only:
        print_table("one write", [["part", "time"], *trio.run(anatomy.one_write, options.repeats)])
    for part in AT_SIZE:
        if part.__name__ in options.only:
            rows = [
                [measure, result, target + ("" if met else ", **missed**")]
                for measure, result, target, met in trio.run(part, options.size, options.repeats)
            ]
            print_table(part.__name__.replace("_", " "), [["measure", "result", "target"], *rows])


if __name__ == "__main__":
    main()
