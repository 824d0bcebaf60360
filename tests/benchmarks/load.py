"""Closed-loop load: each caller makes its next call when the last one returns."""

import asyncio
import itertools
import os
import statistics
from time import perf_counter

import attrs
import trio

NAMES = 1000
BUSY = 64
WARM_UP = 0.2  # of the time that is measured, and before it


def value():
    return os.urandom(64)


@attrs.frozen
class Sample:
    rate: float  # calls a second
    median: float  # seconds a call
    p99: float

    @classmethod
    def of(cls, runs):
        """From what `timed` gave in each of some processes, at the same time."""
        times = sorted(itertools.chain(*(latencies for latencies, _ in runs)))
        rate = sum(len(latencies) / seconds for latencies, seconds in runs)
        return cls(rate, statistics.median(times), times[len(times) * 99 // 100])


async def on_trio(callers):
    async with trio.open_nursery() as nursery:
        for caller in callers:
            nursery.start_soon(caller)


async def on_asyncio(callers):
    await asyncio.gather(*(caller() for caller in callers))


async def measure(together, call, callers, seconds):
    """`call(n)` is given 0, 1, 2 and so on."""
    return Sample.of([await timed(together, call, callers, seconds, itertools.count())])


async def timed(together, call, callers, seconds, numbers, now=None):
    """The latency of each call, and the seconds that all took. The warm-up counts from `now`."""
    latencies = []
    start = (now or perf_counter()) + WARM_UP * seconds
    end = start + seconds

    async def caller():
        while (began := perf_counter()) < end:
            await call(next(numbers))
            if began >= start:
                latencies.append(perf_counter() - began)

    await together([caller] * callers)
    return latencies, perf_counter() - start


async def each(together, call, count, callers=BUSY):
    """`call(n)` once for each n below `count`."""
    numbers = iter(range(count))

    async def caller():
        for number in numbers:
            await call(number)

    await together([caller] * callers)


async def longest_pause(call, kill, seconds=1.0):
    """The longest time between two successes of one caller, from a kill until `seconds` after."""
    for number in range(100):
        await call(number)
    longest, last = 0.0, perf_counter()
    kill()
    end = last + seconds
    while last < end:
        await call(number := number + 1)
        now = perf_counter()
        longest, last = max(longest, now - last), now
    return longest


async def standard_loads(together, write, read, seconds):
    """The measures that all systems share. `read` is None for one with no linearizable read."""
    await each(together, write, NAMES)
    results = {
        "write": (await measure(together, write, 1, seconds)).median,
        "writes": (await measure(together, write, BUSY, seconds)).rate,
    }
    if read:
        results["read"] = (await measure(together, read, 1, seconds)).median
        results["reads"] = (await measure(together, read, BUSY, seconds)).rate
    return results
