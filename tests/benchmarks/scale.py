"""rla against itself, at different sizes. Each function gives rows of (measure, result)."""

import random
import statistics
from contextlib import AsyncExitStack
from time import perf_counter

import psutil
import trio

from rla.adt import GrowSet, Register
from rla.core import RlaError
from rla.transports.trio import connect
from tests.benchmarks import load
from tests.benchmarks.load import on_trio
from tests.benchmarks.rla_cluster import registers, running

MB = 1e6
STRIDE = 7919  # a prime, so that successive calls go to names far apart


def _memory(members):
    return max(psutil.Process(member.pid).memory_info().rss for member in members)


def _disk(members):
    return max(sum(file.stat().st_size for file in member.folder.iterdir()) for member in members)


def _written(members):
    return sum(psutil.Process(member.pid).io_counters().write_bytes for member in members)


async def _fill(client, names):
    await load.each(on_trio, registers(client, names)[0], names, callers=512)


async def _let_repair_finish(members):
    """Wait until the replicas have been all but idle for longer than they rest between sweeps."""
    processes = [psutil.Process(member.pid) for member in members]
    for _ in range(20):
        before = sum(sum(process.cpu_times()[:2]) for process in processes)
        await trio.sleep(2.5)
        if sum(sum(process.cpu_times()[:2]) for process in processes) - before < 0.1:
            return


async def _interleaved(repeats, small, large):
    """The medians of what two measures give, taken in turns."""
    samples = [(await small(), await large()) for _ in range(repeats)]
    return [
        [statistics.median(column) for column in zip(*side, strict=True)]
        for side in zip(*samples, strict=True)
    ]


def _ratio(measure, small, large, unit, scale):
    result = f"{large / small:.2f}× ({large * scale:,.4g} against {small * scale:,.4g} {unit})"
    return measure, result


async def large_sets(size, repeats):
    """Each repeat has a fresh small set, since what is added would soon make it a larger one."""
    async with running() as (client, members, _), connect([members[0].address]) as other:

        async def warmed(name, elements):
            mine, theirs = GrowSet(client, name, bytes), GrowSet(other, name, bytes)
            await mine.update(load.value() for _ in range(elements))
            for handle in (mine, theirs) * 3:
                await handle.read()
            await _let_repair_finish(members)
            await _let_repair_finish(members)
            return mine, theirs

        async def cost(mine, theirs, calls=100):
            times, network = [], client._driver.network

            async def add_then_read():
                began = perf_counter()
                await mine.add(element := load.value())
                assert element in await mine.read()
                times.append(perf_counter() - began)

            wire, disk = network.bytes_sent + network.bytes_received, _written(members)
            for _ in range(calls):
                await on_trio([add_then_read, lambda: theirs.add(load.value())])
            wire = network.bytes_sent + network.bytes_received - wire
            return statistics.mean(times), wire / calls, (_written(members) - disk) / calls

        smalls = [await warmed(f"small-{n}", size // 100) for n in range(repeats)]
        big = await warmed("large", size)
        small, large = await _interleaved(repeats, lambda: cost(*smalls.pop()), lambda: cost(*big))
    what = f"add and read, set of {size:,} against {size // 100:,}"
    units = ("time", "ms", 1e3), ("wire", "kB", 1e-3), ("disk", "kB", 1e-3)
    return [
        _ratio(f"{what}: {name}", a, b, unit, scale)
        for (name, unit, scale), a, b in zip(units, small, large, strict=True)
    ]


async def many_names(size, repeats):
    async with AsyncExitStack() as stack:

        async def filled(names):
            client, members, _ = await stack.enter_async_context(running())
            await _fill(client, names)
            await _let_repair_finish(members)
            calls = registers(client, names, STRIDE)

            async def latencies():
                return [(await load.measure(on_trio, call, 1, 1.0)).median for call in calls]

            return latencies

        small, large = await _interleaved(repeats, await filled(size // 100), await filled(size))
    return [
        _ratio(f"one {call} among {size:,} names against {size // 100:,}", a, b, "ms", 1e3)
        for call, a, b in zip(("write", "read"), small, large, strict=True)
    ]


async def _replace_all(client, old, replicas, names):
    """Under 8 callers. Gives the time taken, the longest that any call took, and the failures."""
    new = await trio.to_thread.run_sync(replicas.start, len(old))
    calls, longest, failures, done = registers(client, names), 0.0, 0, False

    async def caller():
        nonlocal longest, failures
        while not done:
            began = perf_counter()
            try:
                await random.choice(calls)(random.randrange(names))
            except RlaError:
                failures += 1
            longest = max(longest, perf_counter() - began)

    async with connect([old[0].address]) as operator, trio.open_nursery() as nursery:
        nursery.start_soon(on_trio, [caller] * 8)
        began = perf_counter()
        await operator.reconfigure(add=[r.address for r in new], remove=[r.address for r in old])
        took = perf_counter() - began
        for replica in old:
            await trio.to_thread.run_sync(replica.kill)
        await trio.sleep(1)
        done = True
    assert len(await client.names()) == names
    return new, took, longest, failures


async def _lifecycle(names, repeats):
    async with running() as (client, members, replicas):
        await _fill(client, names)
        runs = []
        for _ in range(repeats):
            await _let_repair_finish(members)
            memory, began = _memory(members), perf_counter()
            await trio.to_thread.run_sync(members[0].restart)
            restart = perf_counter() - began
            await _let_repair_finish(members)
            members, *replaced = await _replace_all(client, members, replicas, names)
            runs.append((memory, restart, *replaced))
    memory, restart, took, longest, failures = zip(*runs, strict=True)
    return max(memory), *map(statistics.median, (restart, took)), max(longest), sum(failures)


async def ten_times_the_data(size, repeats):
    small, large = await _lifecycle(size // 10, repeats), await _lifecycle(size, repeats)
    memory, _, took, longest, failures = large
    what, against = f"replacing all three under load, {size:,} names", f"against {size // 10:,}"
    return [
        (f"{what}: failed calls", str(failures)),
        (f"{what}: slowest call", f"{longest * 1e3:.0f} ms"),
        (f"{what}: time", f"{took:.1f} s"),
        _ratio(f"transfer, {size:,} names {against}", small[2], took, "s", 1),
        _ratio(f"restart, {size:,} names {against}", small[1], large[1], "s", 1),
        _ratio(f"replica memory, {size:,} names {against}", small[0], memory, "MB", 1 / MB),
    ]


async def overwrites(size, repeats):
    async with running() as (client, members, _):
        memory, disk = [], []
        for _ in range(4):
            await load.each(on_trio, registers(client)[0], 10 * size // 4, callers=512)
            memory.append(_memory(members))
            disk.append(_disk(members))
    return [
        (
            f"{what} after each quarter of {10 * size:,} overwrites",
            ", ".join(f"{used / MB:.1f}" for used in series) + " MB",
        )
        for what, series in (("replica memory", memory), ("data folder", disk))
    ]


async def beside_large_values(size, repeats):
    """The large values' names sort among the small ones'."""
    async with AsyncExitStack() as stack:

        async def holding(values):
            client, members, _ = await stack.enter_async_context(running())
            await _fill(client, load.NAMES)
            for n in range(values):
                await Register(client, f"name-{n + 1}-large", bytes).write(b"x" * 4_000_000)
            await _let_repair_finish(members)

            async def rate():
                return [(await load.measure(on_trio, registers(client)[0], load.BUSY, 1.0)).rate]

            return rate

        (alone,), (beside,) = await _interleaved(repeats, await holding(0), await holding(8))
    result = f"{beside / alone:.2f}× ({beside:,.0f} against {alone:,.0f} writes/s)"
    what = "small writes beside eight 4 MB values, against none"
    return [(what, result)]


ALL = large_sets, many_names, beside_large_values, ten_times_the_data, overwrites
