"""How soon a change reaches every watcher, and what that costs: medians of interleaved repeats.

One asyncio process sets one key to 64 bytes, waits until every watcher has the value, rests for
10 ms, and sets it again. Each watcher has a connection of its own, and they are spread over up to
eight other processes. rla's follow a Map's `changes()`, or a CASMap's `watch(key)`. etcd's watch
the key, at the leader. The CPU time is all that the processes use, divided by the number of sets.
"""

import asyncio
import os
import statistics
import struct
import sys
from collections import Counter, defaultdict
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from time import perf_counter

from rla import adt
from rla.transports.asyncio import connect
from tests.benchmarks import contestants, workers
from tests.benchmarks.shapes import in_ms
from tests.benchmarks.stores import PATIENCE, EtcdClient, Links

KINDS = {"map": "`Map.changes()`", "casmap": "`CASMap.watch(key)`"}
COUNTS = 1, 10, 100
REST = 0.01
WARM_UP_SETS, FEWEST_SETS = 3, 10
KEY, END = "key", b"end"
INSTANT = struct.Struct("d")


@asynccontextmanager
async def _connected(target, kind, name):
    """Gives a function that sets the key, and one that starts an iterator of its later values."""
    if target.store == "etcd":
        async with EtcdClient(target.ports[0]) as etcd:

            async def follow_etcd():
                return (event.kv.value async for event in await etcd.watch(name.encode()))

            yield partial(etcd.put, name.encode()), follow_etcd
        return
    async with connect(**target.rla_arguments(), timeout=PATIENCE) as client:
        table = (adt.Map if kind == "map" else adt.CASMap)(client, name, str, bytes)

        async def follow_rla():
            await anext(news := table.changes() if kind == "map" else table.watch(KEY))
            return (it.set[KEY] if kind == "map" else it.value async for it in news)

        yield partial(table.set, KEY), follow_rla


async def _watch(connected, count, pipe):
    """Writes to `pipe` the instant at which the last of this process's watchers has each value."""
    holders = Counter()

    async def follow(values):
        last = None
        async for value in values:
            if value == END:
                return
            if value != last:
                holders[last := value] += 1
                if holders[value] == count:
                    os.write(pipe, INSTANT.pack(perf_counter()))

    async with AsyncExitStack() as stack:
        clients = [await stack.enter_async_context(connected()) for _ in range(count)]
        await asyncio.to_thread(workers.meet)  # the key exists
        following = asyncio.gather(*[follow(await start()) for _, start in clients])
        await asyncio.to_thread(workers.meet)
        await following


async def _set(connected, processes, pipe, servers, seconds):
    """The median and the longest time to the last watcher, and CPU a set in clients and servers."""
    instants = asyncio.Queue()
    asyncio.get_running_loop().add_reader(
        pipe, lambda: instants.put_nowait(*INSTANT.unpack(os.read(pipe, INSTANT.size)))
    )

    async def spread():
        await asyncio.sleep(REST)
        began = perf_counter()
        async with asyncio.timeout(PATIENCE):
            await put(os.urandom(64))
            return max([await instants.get() for _ in range(processes)]) - began

    async with connected() as (put, _):
        await put(b"first")
        for _ in range(2):
            await asyncio.to_thread(workers.meet)
        for _ in range(WARM_UP_SETS):
            await spread()
        groups, times = (workers.siblings(), servers), []
        before, end = [workers.cpu_seconds(pids) for pids in groups], perf_counter() + seconds
        while len(times) < FEWEST_SETS or perf_counter() < end:
            times.append(await spread())
        used = [workers.cpu_seconds(pids) - old for pids, old in zip(groups, before, strict=True)]
        await put(END)
    return statistics.median(times), max(times), *(cpu / len(times) for cpu in used)


def _run(function, *arguments):
    return asyncio.run(function(*arguments))


def _measure(target, kind, count, seconds):
    connected = partial(_connected, target, kind, f"{kind}-{count}")
    shares = [len(range(first, count, workers.MOST)) for first in range(min(count, workers.MOST))]
    reading, writing = os.pipe()
    try:
        setter = partial(_run, _set, connected, len(shares), reading, target.pids, seconds)
        watchers = [partial(_run, _watch, connected, share, writing) for share in shares]
        return workers.forked([setter, *watchers])[0]
    finally:
        os.close(reading)
        os.close(writing)


def compare(entrants, repeats, seconds):
    """For each contestant, kind and count, each repeat's figures. etcd has only one kind."""
    runs = defaultdict(list)
    for repeat in range(repeats):
        with contestants.clusters(entrants, Links(), repeat) as targets:
            for count in COUNTS:
                for name, target in targets.items():
                    has_both = name != "etcd" and entrants[name].has_cas_map
                    for kind in KINDS if has_both else ["map"]:
                        print(f"{count} watch {kind}, {name}, repeat {repeat + 1}", file=sys.stderr)
                        contestants.await_quiet(targets)
                        figures = entrants[name].launch(_measure, target, kind, count, seconds)
                        runs[name, kind, count].append(figures)
    return dict(runs)


def table(runs, name):
    """One contestant beside etcd. A cell with two times has that contestant's, and then etcd's."""
    head = ["watch", "watchers", "until all have it: median, ms", f"{name} ÷ etcd", "longest, ms"]
    rows = [[*head, "client CPU, ms", "server CPU, ms"]]
    for kind, title in KINDS.items():
        for count in COUNTS:
            if (name, kind, count) in runs:
                ours, theirs = (
                    map(statistics.median, zip(*runs[key], strict=True))
                    for key in [(name, kind, count), ("etcd", "map", count)]
                )
                median, *others = zip(ours, theirs, strict=True)
                row = [title, str(count), in_ms(*median), f"{median[0] / median[1]:.2f}"]
                rows.append(row + [in_ms(*pair) for pair in others])
    return rows
