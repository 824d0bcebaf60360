"""etcd and PySyncObj under the standard loads."""

import asyncio
import logging
import multiprocessing
import socket
import subprocess
import tempfile
import threading
from contextlib import ExitStack

import aetcd
import pysyncobj

from tests.benchmarks import load
from tests.benchmarks.load import BUSY, NAMES, on_asyncio

PATIENCE = 30


def _free_ports(count):
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [s.getsockname()[1] for s in sockets]


def _key(n):
    return b"name-%d" % (n % NAMES)


def run_etcd(size, seconds):
    ports = _free_ports(2 * size)
    urls = [f"http://127.0.0.1:{port}" for port in ports]
    cluster = ",".join(f"e{i}={urls[size + i]}" for i in range(size))
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        servers = []
        for i in range(size):
            command = [
                "etcd", f"--name=e{i}", f"--data-dir={folder}/{i}", f"--initial-cluster={cluster}",
                f"--listen-client-urls={urls[i]}", f"--advertise-client-urls={urls[i]}",
                f"--listen-peer-urls={urls[size + i]}",
                f"--initial-advertise-peer-urls={urls[size + i]}",
            ]  # fmt: skip
            servers.append(
                stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            )
            stack.callback(servers[-1].kill)
        return asyncio.run(_load_etcd(servers, ports[:size], seconds))


def _etcd_client(port):
    options = {"grpc.enable_http_proxy": 0, "grpc.initial_reconnect_backoff_ms": 100}
    return aetcd.Client("127.0.0.1", port, options=options)


async def _etcd_leader(port):
    async with asyncio.timeout(PATIENCE):
        while True:
            try:
                async with _etcd_client(port) as client:
                    if leader := (await client.status()).leader:
                        return int(leader.name[1:])
            except aetcd.ClientError:
                pass
            await asyncio.sleep(0.2)


async def _load_etcd(servers, ports, seconds):
    leader = await _etcd_leader(ports[0])
    async with _etcd_client(ports[leader]) as client:

        async def read(n):
            assert await client.get(_key(n))  # linearizable, by default

        def write(n):
            return client.put(_key(n), load.value())

        results = await load.standard_loads(on_asyncio, write, read, seconds)
        one_key = await load.measure(on_asyncio, lambda n: write(0), BUSY, seconds)
        results["max"] = results["counter"] = one_key.rate

    leader = await _etcd_leader(ports[0])
    async with _etcd_client(ports[leader - 1]) as survivor:

        async def write_until_taken(n):
            async with asyncio.timeout(PATIENCE):
                while True:
                    try:  # a put that was forwarded to the dead leader would wait for seconds
                        return await asyncio.wait_for(survivor.put(_key(n), load.value()), 0.05)
                    except (TimeoutError, aetcd.ClientError):
                        pass

        results["pause"] = await load.longest_pause(write_until_taken, servers[leader].kill)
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
    addresses = [f"127.0.0.1:{port}" for port in _free_ports(size)]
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
