"""etcd and PySyncObj under the standard loads."""

import asyncio
import logging
import multiprocessing
import tempfile
import threading
from contextlib import ExitStack

import pysyncobj

from tests.benchmarks import load
from tests.benchmarks.load import BUSY, NAMES, on_asyncio
from tests.benchmarks.stores import PATIENCE, EtcdClient, etcd_calls, etcd_cluster, free_ports


def _key(n):
    return b"name-%d" % (n % NAMES)


def run_etcd(size, seconds):
    with etcd_cluster(size) as (target, _):
        return asyncio.run(_load_etcd(target, seconds))


async def _load_etcd(target, seconds):
    async with EtcdClient(target.ports[0]) as client:
        write, read = etcd_calls(client)
        results = await load.standard_loads(on_asyncio, write, read, seconds)
        one_key = await load.measure(on_asyncio, lambda n: write(0), BUSY, seconds)
        results["max"] = results["counter"] = one_key.rate
    return results


logging.getLogger("pysyncobj").setLevel(logging.CRITICAL)


class _Table(pysyncobj.SyncObj):
    def __init__(self, me, others, tick, journal=None):
        timing = {"autoTickPeriod": tick, "appendEntriesPeriod": tick} if tick else {}
        conf = pysyncobj.SyncObjConf(journalFile=journal, connectionRetryTime=0.2, **timing)
        super().__init__(me, others, conf)
        self.table = {}

    @pysyncobj.replicated
    def put(self, key, value):
        self.table[key] = value


def _serve_table(*arguments):
    _Table(*arguments)
    threading.Event().wait(600)


def run_pysyncobj(size, seconds, tick=None):
    addresses = [f"127.0.0.1:{port}" for port in free_ports(size)]
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        for i, me in enumerate(addresses):
            arguments = me, [a for a in addresses if a != me], tick, f"{folder}/{i}"
            server = multiprocessing.get_context("spawn").Process(
                target=_serve_table, args=arguments
            )
            server.start()
            stack.callback(server.join)
            stack.callback(server.kill)
        client = _Table(None, addresses, tick)  # a node with no vote: it has no other client
        stack.callback(client.destroy_synchronous)
        return asyncio.run(_load_pysyncobj(client, seconds))


async def _load_pysyncobj(client, seconds):
    loop = asyncio.get_running_loop()

    async def write(n):
        async with asyncio.timeout(PATIENCE):
            while True:
                done = loop.create_future()

                def finished(result, error, done=done):
                    loop.call_soon_threadsafe(done.set_result, error)

                client.put(_key(n), load.value(), callback=finished)
                if await done == pysyncobj.FAIL_REASON.SUCCESS:
                    return

    return await load.standard_loads(on_asyncio, write, None, seconds)
