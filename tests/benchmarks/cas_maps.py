"""What a `CASMap` costs: with many keys, and with many keys that go at once.

The rows are as in scale.py.
"""

import itertools
import statistics
from contextlib import asynccontextmanager
from time import perf_counter

import trio

from rla.adt import CASMap, Register
from rla.core import RlaError
from rla.transports.trio import connect
from tests.benchmarks import load
from tests.benchmarks.load import on_trio
from tests.benchmarks.rla_cluster import running
from tests.benchmarks.scale import STRIDE, _interleaved, _let_repair_finish, _ratio

FEW = 100
CALLS = 20
LONGEST_WAIT = 60.0  # for what should take a few seconds


def _map(client, name):
    return CASMap(client, name, str, bytes)


def _key(n):
    """The first `FEW` keys have a prefix of their own."""
    return f"few/{n}" if n < FEW else f"many/{n}"


async def _fill(client, name, size, callers=512):
    kv = _map(client.with_timeout(LONGEST_WAIT), name)
    await load.each(on_trio, lambda n: kv.set(_key(n), load.value()), size, callers)


async def _timed(call):
    began = perf_counter()
    await call
    return perf_counter() - began


async def _costs(address, writer, name, size):
    """Medians, each time by a client that has only just connected."""

    async def once(n):
        key, times = _key(n * STRIDE % size), []
        for call in lambda kv: kv.get(key), lambda kv: kv.set(key, load.value()):
            async with connect([address]) as client:
                times.append(await _timed(call(_map(client, name))))
        async with connect([address]) as client:
            times.append(await _timed(_map(client, name).entries("few/")))
            changes = _map(client, name).changes("few/")
            assert len((await anext(changes)).set) == FEW
            began = perf_counter()
            await _map(writer, name).set(_key(n), value := load.value())
            while (await anext(changes)).set.get(_key(n)) != value:
                pass
            return [*times, perf_counter() - began]

    return list(map(statistics.median, zip(*[await once(n) for n in range(CALLS)], strict=True)))


class Bystander:
    """Another client, which writes and reads a register and a key, one call at a time."""

    def __init__(self):
        self.times, self.failures = [], 0

    async def keep_calling(self, client):
        register, kv = Register(client, "bystander", int), CASMap(client, "other", str, int)
        calls = register.write, lambda _: register.read(), lambda n: kv.set("key", n)
        for n, call in enumerate(itertools.cycle(calls)):
            began = perf_counter()
            try:
                await call(n)
            except RlaError:
                self.failures += 1
            self.times.append(perf_counter() - began)
            await trio.sleep(0.005)

    def rows(self, what):
        failed = f"{self.failures} of {len(self.times):,}"
        return [
            (f"{what}: other calls that failed", failed),
            (f"{what}: the longest other call", f"{max(self.times):.2f} s"),
        ]


@asynccontextmanager
async def _bystander(address):
    async with connect([address]) as client, trio.open_nursery() as nursery:
        nursery.start_soon((bystander := Bystander()).keep_calling, client)
        while len(bystander.times) < 3:  # its first calls connect, and create the names
            await trio.sleep(0.01)
        bystander.times.clear()
        yield bystander
        finished = len(bystander.times)
        while len(bystander.times) == finished:  # the call under way may be the longest
            await trio.sleep(0.01)
        nursery.cancel_scope.cancel()


async def cas_map_size(size, repeats):
    """The small map is in a cluster of its own, so that it gains from having few names at all."""
    async with running() as (small, (one, *_), _), running() as (large, members, _):
        address = members[0].address
        await _fill(small, "kv", FEW)
        filling = await _timed(_fill(large, "kv", size))
        await _let_repair_finish(members)
        few, many = await _interleaved(
            repeats,
            lambda: _costs(one.address, small, "kv", FEW),
            lambda: _costs(address, large, "kv", size),
        )
        async with _bystander(address) as bystander:
            await large.with_timeout(LONGEST_WAIT).delete("kv")
            await trio.sleep(5)  # a replica that the deletion did not reach learns of it by now
    calls = [
        "a new client's first `get`",
        "a new client's first `set`",
        f"a new client lists a prefix of {FEW} keys",
        "`set` until that prefix's `changes()` has it",
    ]
    measures = [f"{call}, among {size:,} keys against {FEW}" for call in calls]
    what = f"deleting the name of a map of {size:,} keys"
    return [
        (f"setting {size:,} new keys, 512 at a time", f"{size / filling:,.0f}/s"),
        *(_ratio(*row, "ms", 1e3) for row in zip(measures, few, many, strict=True)),
        *bystander.rows(what),
    ]


async def _set_to_expire_together(client, count):
    """Gives the instant at which each key's ttl ends. A ttl is counted from the start of its call,
    so lateness includes the time that the call took."""
    trial = max(FEW, count // 10)
    lead = 5 + 1.5 * count / trial * await _timed(_fill(client, "trial", trial, load.BUSY))
    kv, first, ends = _map(client, "kv"), perf_counter() + lead, {}

    async def write(n):
        ends[_key(n)] = end = first + n / count
        assert end - perf_counter() > 2, "the keys were set too slowly: is the machine busy?"
        await kv.set(_key(n), load.value(), ttl=end - perf_counter())

    await load.each(on_trio, write, count)
    return ends


async def cas_map_expiry(size, repeats):
    """Three tenths of `size` keys expire within one second. A reader asks for a few of them."""
    count, by_feed, by_reads = size * 3 // 10, [], []
    async with running() as (client, members, _):
        address = members[0].address
        ends = await _set_to_expire_together(client, count)

        async def follow(changes):
            while len(by_feed) < count:
                deleted = (await anext(changes)).deleted
                by_feed.extend([perf_counter() - ends[key] for key in deleted])

        async def read(kv, key):
            await trio.sleep(max(0, ends[key] - perf_counter()))
            while await kv.get(key) is not None:
                await trio.sleep(0.05)
            by_reads.append(perf_counter() - ends[key])

        async with (
            connect([address], timeout=LONGEST_WAIT) as watcher,
            connect([address]) as reader,
        ):
            changes = _map(watcher, "kv").changes()
            assert len((await anext(changes)).set) == count, "the feed began too late"
            await trio.sleep(max(0, min(ends.values()) - 1 - perf_counter()))
            async with _bystander(address) as bystander, trio.open_nursery() as nursery:
                nursery.cancel_scope.deadline = trio.current_time() + LONGEST_WAIT
                nursery.start_soon(follow, changes)
                for key in (sampled := list(ends)[:: max(1, count // FEW)]):
                    nursery.start_soon(read, _map(reader.with_timeout(None), "kv"), key)
    what, rows = f"{count:,} keys expire in one second", []
    for who, late, expected in ("reads", by_reads, len(sampled)), ("the feed", by_feed, count):
        result = f"only {len(late):,} of {expected:,} in {LONGEST_WAIT:g} s"
        if len(late) == expected:
            result = f"{statistics.median(late):.1f} s, {max(late):.1f} s"
        rows.append((f"{what}: median and most lateness, as seen by {who}", result))
    return rows + bystander.rows(what)


ALL = cas_map_size, cas_map_expiry
