"""The longest gap between one asyncio caller's writes, when a replica is killed or frozen."""

import asyncio
import signal
import statistics
from contextlib import asynccontextmanager
from functools import partial

import aetcd

from rla.transports.asyncio import connect
from tests.benchmarks import load
from tests.benchmarks.rla_cluster import registers
from tests.benchmarks.stores import PATIENCE, EtcdClient, etcd_calls, etcd_cluster, rla_cluster

FATES = {"killed": signal.SIGKILL, "frozen": signal.SIGSTOP}


@asynccontextmanager
async def writer(target):
    """For etcd, at a follower."""
    if target.store == "rla":
        async with connect(**target.rla_arguments()) as client:
            yield registers(client)[0]
    else:
        async with EtcdClient(target.ports[-1]) as survivor:
            yield etcd_calls(survivor)[0]


def of_rla(size, fate, caller=writer):
    """The worst over the replicas, each in turn."""

    async def each(target, members):
        async with caller(target) as write:
            pauses = []
            for member in members:
                pauses.append(await load.longest_pause(write, partial(member.signal, fate)))
                if fate == signal.SIGKILL:
                    await asyncio.to_thread(member.restart)
                member.signal(signal.SIGCONT)
                await asyncio.sleep(1.5)  # for the client to hear from it again
            return max(pauses)

    with rla_cluster(size) as cluster:
        return asyncio.run(each(*cluster))


def of_etcd(size, fate, caller=writer):
    """For its leader, with the client at a follower."""

    async def measure(target, servers):
        async with caller(target) as write:

            async def write_until_taken(n):
                async with asyncio.timeout(PATIENCE):
                    while True:
                        try:  # a put that was forwarded to the dead leader would wait for seconds
                            return await asyncio.wait_for(write(n), 0.05)
                        except (TimeoutError, aetcd.ClientError):
                            pass

            return await load.longest_pause(
                write_until_taken, partial(servers[0].send_signal, fate)
            )

    with etcd_cluster(size) as cluster:
        return asyncio.run(measure(*cluster))


def table(size, repeats):
    rows = [["longest pause after a replica is", "rla", "etcd", "rla ÷ etcd"]]
    for name, fate in FATES.items():
        runs = [(of_rla(size, fate), of_etcd(size, fate)) for _ in range(repeats)]
        ours, theirs = map(statistics.median, zip(*runs, strict=True))
        shown = [f"{seconds * 1e3:,.1f} ms" for seconds in (ours, theirs)]
        rows.append([name, *shown, f"{ours / theirs:.3g}"])
    return rows
