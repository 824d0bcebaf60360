"""What each process of a row of shapes.py does. It runs under earlier releases of rla too."""

import asyncio
import itertools
import os
import random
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
        await callers[0]()
        return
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
    """For writes and for reads: what `load.timed` gives, and the calls made, with its warm-up."""

    def write(n):
        return put(keys[n % len(keys)], load.value())

    async def read(n):
        assert await get(keys[n % len(keys)])

    # An rla client remembers the names that it has used, and a long-lived one has used them all.
    if shape.kind == "casmap-own":
        await load.each(together, write, len(keys), callers=32)
    elif target.store == "rla" and shape.kind != "map":
        await load.each(together, read, len(keys), callers=32)
    first, found = random.randrange(len(keys)), []
    for n in range(first - REHEARSALS, first):
        await write(n)
        await read(n)
    for call in write, read:
        numbers, now = itertools.count(first), await in_thread(_be_observed)
        timing = await load.timed(together, call, shape.callers, seconds, numbers, now)
        found.append((timing, next(numbers) - first))
    await in_thread(_be_observed)
    return found


def _be_observed():
    workers.meet()
    return workers.meet()


def _observe(target):
    """The CPU time of the clients and of the servers, for the writes and for the reads. It is read
    between two meetings, while no call is under way."""
    used = []
    for _ in range(len(CALLS) + 1):
        workers.meet()
        clients = set(workers.siblings()) - {os.getpid()}
        used.append((workers.cpu_seconds(clients), workers.cpu_seconds(target.pids)))
        workers.meet()
    return [(new[0] - old[0], new[1] - old[1]) for old, new in itertools.pairwise(used)]


def measure(target, shape, seconds):
    """The `Figures` of each of `CALLS`."""
    jobs = [partial(_observe, target)]
    for process in range(shape.processes):
        work = partial(_call, target, shape, _keys(shape.kind, process), seconds)
        jobs.append(partial(_with_client, target, shape.client, shape.kind, work))
    used, *results = workers.forked(jobs)
    figures = {}
    for call, cpus, by_process in zip(CALLS, used, zip(*results, strict=True), strict=True):
        timings, counts = zip(*by_process, strict=True)
        sample, each = load.Sample.of(timings), [cpu / sum(counts) for cpu in cpus]
        figures[call] = Figures(sample.rate, sample.median, sample.p99, *each)
    return figures
