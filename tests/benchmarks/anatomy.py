"""Where the time of one caller's `Register.write` goes."""

import statistics
import tempfile
from time import perf_counter

import psutil

from rla.core.cluster import Store
from rla.core.machine.effects import Write
from rla.transports import Storage
from tests.benchmarks import load
from tests.benchmarks.load import NAMES, on_trio
from tests.benchmarks.rla_cluster import registers, running

CALLS = 2000


def _commit_seconds():
    times = []
    with tempfile.TemporaryDirectory() as folder, Storage(folder) as storage:
        for version in range(1, CALLS):
            write = Write(f"name-{version % NAMES}", "kind", 0, ((version, load.value()),), False)
            began = perf_counter()
            storage.write([Store(version, None, (write,))])
            times.append(perf_counter() - began)
    return statistics.median(times)


async def one_write(repeats):
    """Rows of (part, milliseconds)."""
    async with running() as (client, members, _):
        write, read = registers(client)
        await load.each(on_trio, write, NAMES)
        groups = [psutil.Process()], [psutil.Process(member.pid) for member in members]

        def cpu():
            return [sum(sum(p.cpu_times()[:2]) for p in group) for group in groups]

        runs = []
        for _ in range(repeats):
            whole, first = [(await load.measure(on_trio, f, 1, 1)).median for f in (write, read)]
            before = cpu()
            await load.each(on_trio, write, CALLS, callers=1)
            used = [(new - old) / CALLS for old, new in zip(before, cpu(), strict=True)]
            runs.append((whole, first, _commit_seconds(), *used))
    parts = (
        "the whole write",
        "its first round, which is a read",
        "one SQLite commit with its sync, by itself",
        "CPU in the client",
        "CPU in the three replicas together",
    )
    medians = map(statistics.median, zip(*runs, strict=True))
    return [[part, f"{seconds * 1e3:.2f} ms"] for part, seconds in zip(parts, medians, strict=True)]
