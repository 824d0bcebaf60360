"""rla beside etcd and PySyncObj, and beside itself at larger sizes. Prints Markdown tables."""

import argparse
import os
import platform
import shutil
import sys
import sysconfig
from time import perf_counter

import trio

from tests.benchmarks import (
    cas_maps,
    comparison,
    consensus,
    contestants,
    imports,
    large_maps,
    locks,
    pauses,
    reclaiming,
    scale,
    shapes,
    watchers,
)
from tests.benchmarks.stores import Links

BESIDE_ETCD = [
    "shapes",
    "tls",
    "delay",
    "watchers",
    "imports",
    "pause",
    "consensus",
    "locks",
    "compare",
]
AT_SIZE = {
    part.__name__: part for part in scale.ALL + large_maps.ALL + cas_maps.ALL + reclaiming.ALL
}
PAIRS = "a cell with two times has rla's, and then etcd's"


def interpreter():
    flags = " ".join(map(str, sysconfig.get_config_vars("CONFIG_ARGS", "PY_CORE_CFLAGS")))
    if "--enable-optimizations" in flags or "-fprofile-use" in flags:
        build = "built with profile-guided optimisation"
    elif "deb_system" in sysconfig.get_scheme_names():
        # Debian records the flags of its shared library, and not those of its executable.
        build = "Debian's build, which has profile-guided optimisation"
    else:
        build = "built without profile-guided optimisation"
    return f"{platform.python_implementation()} {platform.python_version()}, {build}"


def print_table(title, rows):
    head, *body = rows
    if body:
        print(f"\n{title}\n")
        for row in [head, ["---"] * len(head), *body]:
            print("| " + " | ".join(row) + " |", flush=True)


def by_shape(title, among, links, options):
    if rows := shapes.matching(among, options.rows):
        with contestants.entered(options.beside) as entrants:
            runs = shapes.compare(rows, entrants, links, options.repeats, options.seconds)
        for name in filter(None, ["rla", options.beside]):
            print_table(f"{title}, {name} ({PAIRS})", shapes.table(runs, rows, name))


def run(part, options):
    repeats, seconds, delay = options.repeats, options.seconds, options.delay / 1e3
    match part:
        case "shapes":
            by_shape(part, shapes.ALL, Links(), options)
        case "tls":
            by_shape("tls on every link", shapes.ON_OTHER_LINKS, Links(tls=True), options)
        case "delay":
            title = f"delay of {options.delay:g} ms each way on every link"
            by_shape(title, shapes.ON_OTHER_LINKS, Links(delay=delay), options)
        case "watchers":
            with contestants.entered(options.beside) as entrants:
                runs = watchers.compare(entrants, repeats, seconds)
            for name in filter(None, ["rla", options.beside]):
                print_table(f"{part}, {name} ({PAIRS})", watchers.table(runs, name))
        case "imports":
            print_table(part, imports.table(options.beside))
        case "pause":
            print_table(part, pauses.table(3, repeats))
        case "consensus":
            print_table(part, consensus.table(repeats, seconds))
        case "locks":
            print_table(part, locks.table(repeats, seconds, delay))
        case "compare":
            by_size = {}
            for size in options.replicas:
                systems = list(comparison.SYSTEMS) if size == 3 else ["rla", "etcd"]
                by_size[size] = comparison.compare(systems, size, repeats, seconds)
            print_table(part, comparison.table(by_size))
        case _:
            rows = trio.run(AT_SIZE[part], options.size, repeats)
            print_table(part, [["measure", "result"], *rows])


def parsed_options():
    parser = argparse.ArgumentParser(prog="make bench ARGS=", description=__doc__)
    add, parts = parser.add_argument, [*BESIDE_ETCD, *AT_SIZE]
    add("--only", choices=parts, nargs="+", default=parts, metavar="PART", help=", ".join(parts))
    add(
        "--rows",
        nargs="+",
        default=["*"],
        metavar="PATTERN",
        help="of `shapes`, `tls` and `delay`, such as map/asyncio/8x1 or 'casmap-own/*'",
    )
    add(
        "--beside",
        metavar="COMMIT",
        help="a release to measure too, in `shapes`, `tls`, `delay`, `watchers` and `imports`",
    )
    add("--delay", type=float, default=2, help="ms each way, for `delay` and `locks`")
    add("--replicas", type=int, nargs="+", default=[3, 5, 7], help="for `compare`")
    add("--repeats", type=int, default=3)
    add("--seconds", type=float, default=1, help="of each measure")
    add("--size", type=int, default=100_000, help="names, keys, or elements of a set")
    options = parser.parse_args()
    for pattern in options.rows:
        if not shapes.matching(shapes.ALL, [pattern]):
            parser.error(f"no row is like {pattern}. They are: {', '.join(map(str, shapes.ALL))}")
    if set(options.only) & set(BESIDE_ETCD) and not shutil.which("etcd"):
        sys.exit("etcd is not on PATH: on Debian, install the package etcd-server")
    return options


def main():
    options = parsed_options()
    print(f"{platform.machine()}, {os.cpu_count()} cores, {interpreter()}")
    print(f"repeats: {options.repeats}, of {options.seconds:g} s each", flush=True)
    for part in options.only:
        began = perf_counter()
        run(part, options)
        print(f"{part} took {perf_counter() - began:.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
