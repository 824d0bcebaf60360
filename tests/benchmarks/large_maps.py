"""What calls on a large map cost beside those on a small one. The rows are as in scale.py."""

import gc
import statistics
from time import perf_counter

import trio

from rla.adt import GrowSet, Map
from rla.transports.trio import connect
from tests.benchmarks import load
from tests.benchmarks.rla_cluster import running
from tests.benchmarks.scale import STRIDE, _interleaved, _let_repair_finish, _ratio

CALLS = 100
FILLED_AT_ONCE = 1000


class Holds(trio.abc.Instrument):
    """The longest that the event loop went without polling for I/O."""

    def __init__(self):
        self.longest = 0.0
        self.after_io_wait(0)

    def after_io_wait(self, timeout):
        self._began = perf_counter()

    def before_io_wait(self, timeout):
        self.longest = max(self.longest, perf_counter() - self._began)


def _map(client, size):
    return Map(client, f"map-{size}", str, bytes)


async def fill(client, size):
    for start in range(0, size, FILLED_AT_ONCE):
        numbers = range(start, min(size, start + FILLED_AT_ONCE))
        await _map(client, size).update({f"key-{n}": load.value() for n in numbers})


async def _median_time(call):
    times = []
    for n in range(CALLS):
        began = perf_counter()
        await call(n)
        times.append(perf_counter() - began)
    return statistics.median(times)


async def large_maps(size, repeats):
    """Sets overwrite keys, so that each map keeps its size."""
    async with running() as (client, members, _), connect([members[0].address]) as other:

        async def warmed(size):
            await fill(client, size)
            mine, theirs = _map(client, size), _map(other, size)
            watch, changes = theirs.watch(), theirs.changes()
            assert len(await anext(watch)) == len((await anext(changes)).set) == size
            await _let_repair_finish(members)

            def key(n):
                return f"key-{n * STRIDE % size}"

            async def write(n):
                await mine.set(key(n), value := load.value())
                return value

            async def get(n):
                assert await mine.get(key(n))

            async def watched(n):
                value = await write(n)
                while (mapping := await anext(watch))[key(n)] != value:
                    pass
                assert len(mapping) == size

            async def changed(n):
                value = await write(n)
                while (await anext(changes)).set.get(key(n)) != value:
                    pass

            async def costs():
                return [await _median_time(call) for call in (write, get, watched, changed)]

            return costs

        small, large = await _interleaved(repeats, await warmed(size // 100), await warmed(size))
    calls = "`set`", "`get`", "`set` until `watch()` has it", "`set` until `changes()` has it"
    measures = [f"{call}, map of {size:,} against {size // 100:,}" for call in calls]
    return [_ratio(*row, "ms", 1e3) for row in zip(measures, small, large, strict=True)]


async def _fill_and_leave(address, size):
    """The writer's copies must not stay for this process's garbage collector to go through."""
    async with connect([address], timeout=60) as client:
        await fill(client, size)
        await GrowSet(client, "set", bytes).update(load.value() for _ in range(size))


async def loading(size, repeats):
    """A new client reads the whole object, and goes on reading while the last replica answers."""
    async with running() as (_, members, _):
        await _fill_and_leave(members[0].address, size)
        await _let_repair_finish(members)
        rows = []
        kinds = {"`Map`": lambda c: _map(c, size), "`GrowSet`": lambda c: GrowSet(c, "set", bytes)}
        for kind, handle in kinds.items():
            holds, times = Holds(), []
            for _ in range(repeats):
                async with connect([members[0].address], timeout=60) as cold:
                    gc.collect()  # the last client
                    holds.after_io_wait(0)
                    trio.lowlevel.add_instrument(holds)
                    began = perf_counter()
                    assert len(await handle(cold).read()) == size
                    times.append(perf_counter() - began)
                    for _ in range(10):
                        await trio.sleep(0.1)
                        await handle(cold).read()
                    trio.lowlevel.remove_instrument(holds)
            what = f"a new client loads a {kind} of {size:,}"
            rows.append((f"{what}: time", f"{statistics.median(times):.2f} s"))
            rows.append((f"{what}: longest hold of its loop", f"{holds.longest * 1e3:.0f} ms"))
    return rows


ALL = large_maps, loading
