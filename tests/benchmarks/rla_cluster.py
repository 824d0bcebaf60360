"""rla under the standard loads."""

import tempfile
from contextlib import asynccontextmanager
from pathlib import Path

import trio

from rla.adt import Counter, MaxRegister, Register
from rla.cli.processes import Replicas
from rla.transports.trio import connect
from tests.benchmarks import load
from tests.benchmarks.load import BUSY, NAMES, on_trio


@asynccontextmanager
async def running(size=3):
    """A client, the members' processes, and the means to start more."""
    with tempfile.TemporaryDirectory() as folder, Replicas(Path(folder)) as replicas:
        members = replicas.start(size)
        addresses = [member.address for member in members]
        async with connect(addresses) as client:
            await client.init(addresses)
            yield client, members, replicas


def registers(client, names=NAMES, stride=1):
    """A write and a read of the n-th name."""

    def register(n):
        return Register(client, f"name-{n * stride % names}", bytes)

    async def write(n):
        await register(n).write(load.value())

    async def read(n):
        assert await register(n).read()

    return write, read


async def _run(size, seconds):
    async with running(size) as (client, _, _):
        write, read = registers(client)
        results = await load.standard_loads(on_trio, write, read, seconds)
        highest, counter = MaxRegister(client, "max", int), Counter(client, "counter")
        results["max"] = (await load.measure(on_trio, highest.write, BUSY, seconds)).rate
        add = await load.measure(on_trio, lambda n: counter.add(1), BUSY, seconds)
        results["counter"] = add.rate
        return results


def run(size, seconds):
    return trio.run(_run, size, seconds)
