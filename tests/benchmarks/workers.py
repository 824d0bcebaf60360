"""Client processes, which put one load on one store together."""

import asyncio
import itertools
import multiprocessing
import random
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

import trio

from rla.adt import blocking as plain
from rla.transports import asyncio as over_asyncio
from rla.transports import blocking
from rla.transports import trio as over_trio
from tests.benchmarks import load
from tests.benchmarks.load import NAMES, on_asyncio, on_trio
from tests.benchmarks.rla_cluster import registers
from tests.benchmarks.stores import PATIENCE, EtcdClient, etcd_calls

MOST = 8

_barrier = None  # in a worker: where all of a load's processes meet before each measure


def _enlist(barrier):
    global _barrier
    _barrier = barrier


def meet():
    _barrier.wait(2 * PATIENCE)


def processes():
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(MOST, context, _enlist, (context.Barrier(MOST),))


async def _measure(together, calls, callers, seconds, alone):
    """The latencies of writes, and those of reads. Each process begins at a name of its own."""
    write, read = calls
    await load.each(together, write if alone else read, NAMES)  # the first load makes the names
    first, found = random.randrange(NAMES), []
    for call in write, read:
        if not alone:
            meet()
        numbers = itertools.count(first)
        found.append(await load.timed(together, call, callers, seconds, numbers))
    return found


async def _in_turn(callers):
    for caller in callers:
        await caller()


def _work(target, client, *how):
    async def with_etcd():
        async with EtcdClient(target.ports[0], target.files) as etcd:
            return await _measure(on_asyncio, etcd_calls(etcd), *how)

    async def with_rla(transport, together):
        async with transport.connect(**target.rla_arguments()) as rla:
            return await _measure(together, registers(rla), *how)

    async def with_plain_calls():  # async only so that it can share the loop that measures
        async def write(n):
            plain.Register(rla, f"name-{n % NAMES}", bytes).write(load.value())

        async def read(n):
            assert plain.Register(rla, f"name-{n % NAMES}", bytes).read()

        with blocking.connect(**target.rla_arguments()) as rla:
            return await _measure(_in_turn, (write, read), *how)

    if target.store == "etcd":
        return asyncio.run(with_etcd())
    if client == "trio":
        return trio.run(with_rla, over_trio, on_trio)
    if client == "asyncio":
        return asyncio.run(with_rla(over_asyncio, on_asyncio))
    return asyncio.run(with_plain_calls())


@contextmanager
def pool():
    """Gives `run`, which returns a `Sample` of writes and one of reads."""
    with processes() as workers:

        def run(target, client, processes, callers, seconds):
            assert processes in (1, MOST)
            job = _work, target, client, callers, seconds, processes == 1
            results = [each.result() for each in [workers.submit(*job) for _ in range(processes)]]
            return [load.Sample.of(runs) for runs in zip(*results, strict=True)]

        yield run
