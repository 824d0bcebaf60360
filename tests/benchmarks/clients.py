"""What each process of a row of shapes.py does. It runs under earlier releases of rla too."""

import asyncio
import itertools
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import trio

from rla import adt
from rla.adt import blocking as plain
from rla.transports import asyncio as over_asyncio
from rla.transports import blocking
from rla.transports import trio as over_trio
from tests.benchmarks import load, workers
from tests.benchmarks.load import NAMES, on_asyncio, on_trio
from tests.benchmarks.stores import PATIENCE, EtcdClient

OWN_KEYS = 100
REHEARSALS = 20  # of each call, since one of 32 processes makes few in the timed warm-up
CALLS = "write", "read"


class Figures(NamedTuple):
    rate: float  # calls a second; the others are seconds a call
    median: float
    p99: float
    client_cpu: float  # of all client processes
    server_cpu: float  # of all three servers


def _keys(kind, process):
    if kind == "casmap-own":
        return [f"own-{process}-{n}" for n in range(OWN_KEYS)]
    return [f"name-{n}" for n in range(NAMES)]


def _rla_calls(handles, client, kind):
    """A write and a read of a key. `handles` is the module of the async or the blocking ones."""
    if kind == "register":
        return (
            lambda key, value: handles.Register(client, key, bytes).write(value),
            lambda key: handles.Register(client, key, bytes).read(),
        )
    table = (handles.Map if kind == "map" else handles.CASMap)(client, kind, str, bytes)
    return table.set, table.get


def _etcd_calls(client):
    """Its `get` is linearizable by default."""
    return lambda key, value: client.put(key.encode(), value), lambda key: client.get(key.encode())


def _awaitable(function):
    """Lets a blocking client share the loop that measures. It never yields to the event loop."""

    async def call(*arguments):
        return function(*arguments)

    return call


async def _on_threads(callers):
    """A lone caller stays on this thread. There are several only in the warm-up."""
    if len(callers) == 1:
        return await callers[0]()
    with ThreadPoolExecutor(len(callers)) as threads:
        list(threads.map(lambda caller: asyncio.run(caller()), callers))


def _with_client(target, client, kind, work):
    """Runs `work(put, get, together, in_thread)` with a new client of the store."""

    async def with_etcd():
        async with EtcdClient(target.ports[0], target.files) as etcd:
            return await work(*_etcd_calls(etcd), on_asyncio, asyncio.to_thread)

    async def with_rla(transport, *how):
        async with transport.connect(**target.rla_arguments(), timeout=PATIENCE) as rla:
            return await work(*_rla_calls(adt, rla, kind), *how)

    if target.store == "etcd":
        return asyncio.run(with_etcd())
    if client == "trio":
        return trio.run(with_rla, over_trio, on_trio, trio.to_thread.run_sync)
    if client == "asyncio":
        return asyncio.run(with_rla(over_asyncio, on_asyncio, asyncio.to_thread))
    with blocking.connect(**target.rla_arguments(), timeout=PATIENCE) as rla:
        calls = map(_awaitable, _rla_calls(plain, rla, kind))
        return asyncio.run(work(*calls, _on_threads, asyncio.to_thread))


async def _fill(keys, put, get, together, in_thread):
    await load.each(together, lambda n: put(keys[n], load.value()), len(keys))


def fill(target, kind):
    """Creates the keys that processes share."""
    workers.forked([partial(_with_client, target, "asyncio", kind, partial(_fill, _keys(kind, 0)))])


async def _call(target, shape, keys, seconds, put, get, together, in_thread):
    """What `load.timed` gives for writes, and for reads."""

    def write(n):
        return put(keys[n % len(keys)], load.value())

    async def read(n):
        assert await get(keys[n % len(keys)])

    # An rla client remembers the names that it has used, and a long-lived one has used them all.
    if shape.kind == "casmap-own":
        await load.each(together, write, len(keys), callers=32)
    elif target.store == "rla" and shape.kind != "map":
        await load.each(together, read, len(keys), callers=32)
    numbers, found = itertools.count(random.randrange(len(keys))), []
    for call in (write, read) * REHEARSALS:
        await call(next(numbers))
    for call in write, read:
        now = await in_thread(workers.meet)
        found.append(await load.timed(together, call, shape.callers, seconds, numbers, now))
    await in_thread(workers.meet)  # so that closing takes no time from the others
    return found


def _observe(target, seconds):
    """For writes and for reads, the cores that the clients kept busy, and that the servers did."""

    def used_at(instant):
        time.sleep(max(0, instant - time.perf_counter()))
        return time.perf_counter(), workers.cpu_seconds(clients), workers.cpu_seconds(target.pids)

    found = []
    for _ in CALLS:
        start = workers.meet() + load.WARM_UP * seconds
        clients = set(workers.siblings()) - {os.getpid()}
        before, after = used_at(start), used_at(start + seconds)
        elapsed, *used = (new - old for old, new in zip(before, after, strict=True))
        found.append([cpu / elapsed for cpu in used])
    workers.meet()
    return found


def measure(target, shape, seconds):
    """The `Figures` of each of `CALLS`."""
    jobs = [partial(_observe, target, seconds)]
    for process in range(shape.processes):
        work = partial(_call, target, shape, _keys(shape.kind, process), seconds)
        jobs.append(partial(_with_client, target, shape.client, shape.kind, work))
    cores, *timings = workers.forked(jobs)
    samples = [load.Sample.of(runs) for runs in zip(*timings, strict=True)]
    return {
        call: Figures(it.rate, it.median, it.p99, clients / it.rate, servers / it.rate)
        for call, it, (clients, servers) in zip(CALLS, samples, cores, strict=True)
    }
