"""Compare-and-set and locks beside etcd, through asyncio: medians of interleaved repeats.

etcd gets its best case. Its client is at the leader, a change is one transaction on the value last
seen, and a lock is one transaction and one deletion under a lease that was granted beforehand.
"""

import asyncio
import itertools
import signal
import statistics
from contextlib import asynccontextmanager
from functools import partial

from rla.adt import CASRegister, Lock
from rla.transports.asyncio import connect
from tests.benchmarks import load, pauses, workers
from tests.benchmarks.stores import EtcdClient, etcd_cluster, rla_cluster


class OnRla:
    def __init__(self, client):
        self._register, self._lock = CASRegister(client, "cas", int), Lock(client, "lock")
        self._shared, self._last = CASRegister(client, "shared", int), None

    async def swap(self, n):
        while not await self._register.compare_and_set(self._last, new := (self._last or 0) + 1):
            self._last = await self._register.read()
        self._last = new

    async def lock(self, n):
        async with self._lock:
            pass

    async def increment(self, n):
        await self._shared.update(lambda value: (value or 0) + 1)


class OnEtcd:
    def __init__(self, client, lease):
        self._client, self._lease, self._last = client, lease, {}

    async def _add_one(self, key):
        ops = self._client.transactions
        while True:
            last = self._last.get(key)
            is_same = ops.value(key) == last if last else ops.create(key) == 0
            new = b"%d" % (int(last or 0) + 1)
            done, found = await self._client.transaction(
                [is_same], [ops.put(key, new)], [ops.get(key)]
            )
            self._last[key] = new if done else found[0][0][0]
            if done:
                return

    async def swap(self, n):
        await self._add_one(b"cas")

    async def lock(self, n):
        ops, key = self._client.transactions, b"lock"
        await self._client.transaction([ops.create(key) == 0], [ops.put(key, b"", self._lease)], [])
        await self._client.delete(key)

    async def increment(self, n):
        await self._add_one(b"shared")


@asynccontextmanager
async def calls_on(target, at=0):
    if target.store == "rla":
        async with connect(**target.rla_arguments()) as client:
            yield OnRla(client)
    else:
        async with EtcdClient(target.ports[at]) as client:
            yield OnEtcd(client, await client.lease(600))


def _timed(target, what, seconds, together):
    async def run():
        async with calls_on(target) as calls:
            await getattr(calls, what)(0)
            if together:
                workers.meet()
            call = getattr(calls, what)
            return await load.timed(load.on_asyncio, call, 1, seconds, itertools.count())

    return asyncio.run(run())


def _rates(target, pool, seconds):
    alone = [load.Sample.of([_timed(target, what, seconds, False)]) for what in ("swap", "lock")]
    jobs = [
        pool.submit(_timed, target, "increment", 3 * seconds, True) for _ in range(workers.MOST)
    ]
    runs = [job.result() for job in jobs]
    counts, crowd = [len(latencies) for latencies, _ in runs], load.Sample.of(runs)
    longest = max(max(latencies, default=seconds) for latencies, _ in runs)
    return [*(each.rate for each in alone), crowd.rate, min(counts) / sum(counts), longest]


@asynccontextmanager
async def _at_a_follower(what, target):
    async with calls_on(target, at=-1) as calls:
        yield getattr(calls, what)


def _pauses(what):
    caller = partial(_at_a_follower, what)
    return pauses.of_rla(3, signal.SIGKILL, caller), pauses.of_etcd(3, signal.SIGKILL, caller)


def table(repeats, seconds):
    runs = []
    with workers.processes() as pool:
        for _ in range(repeats):
            with rla_cluster() as (rla, _), etcd_cluster() as (etcd, _):
                rates = zip(_rates(rla, pool, seconds), _rates(etcd, pool, seconds), strict=True)
            runs.append([*rates, _pauses("swap"), _pauses("lock")])
    measures = [
        ("compare-and-set, uncontended", "{:,.0f}/s"),
        ("lock and release, uncontended", "{:,.0f}/s"),
        ("8 processes increment one register", "{:,.0f}/s"),
        ("the slowest one's share (12.5% is even)", "{:.1%}"),
        ("the longest of their calls", "{:.2f} s"),
        ("pause in compare-and-set, a replica killed", "{:.3f} s"),
        ("pause in lock and release, a replica killed", "{:.3f} s"),
    ]
    rows = [["measure", "rla", "etcd", "rla ÷ etcd"]]
    for (name, form), pairs in zip(measures, zip(*runs, strict=True), strict=True):
        ours, theirs = map(statistics.median, zip(*pairs, strict=True))
        ratio = ours / theirs if theirs else float("inf")
        rows.append([name, form.format(ours), form.format(theirs), f"{ratio:.3g}"])
    return rows
