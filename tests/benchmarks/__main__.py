"""rla beside etcd and PySyncObj, and beside itself at larger sizes. Prints Markdown tables."""

import argparse
import os
import platform
import shutil
import sys

import trio

from tests.benchmarks import anatomy, comparison, large_maps, reclaiming, scale

AT_SIZE = scale.ALL + large_maps.ALL + reclaiming.ALL


def print_table(title, rows):
    head, *body = rows
    print(f"\n{title}\n")
    for row in [head, ["---"] * len(head), *body]:
        print("| " + " | ".join(row) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="make bench ARGS=", description=__doc__)
    parser.add_argument(
        "--only", choices=["compare", "one_write", *(part.__name__ for part in AT_SIZE)]
    )
    parser.add_argument("--replicas", type=int, nargs="+", default=[3, 5, 7])
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=1.5, help="of each measure")
    parser.add_argument("--size", type=int, default=100_000, help="names, or elements of a set")
    parser.add_argument("--plot", metavar="FILE")
    options = parser.parse_args()

    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    if options.only in (None, "compare"):
        if not shutil.which("etcd"):
            sys.exit("etcd is not on PATH: on Debian, install the package etcd-server")
        by_size = {}
        for size in options.replicas:
            systems = list(comparison.SYSTEMS) if size == 3 else ["rla", "etcd"]
            by_size[size] = comparison.compare(systems, size, options.repeats, options.seconds)
            print_table(f"{size} replicas", comparison.table(by_size[size], targets=size == 3))
        if options.plot:
            comparison.plot(by_size, options.plot)
    if options.only in (None, "one_write"):
        print_table("one write", [["part", "time"], *trio.run(anatomy.one_write, options.repeats)])
    for part in AT_SIZE:
        if options.only in (None, part.__name__):
            rows = [
                [measure, result, target + ("" if met else ", **missed**")]
                for measure, result, target, met in trio.run(part, options.size, options.repeats)
            ]
            print_table(part.__name__.replace("_", " "), [["measure", "result", "target"], *rows])


if __name__ == "__main__":
    main()
