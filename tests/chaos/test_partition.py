"""A partition holds up the connections of the processes that it names, and no others."""

import os
import sys
from functools import partial
from random import Random
from typing import NamedTuple

import pytest
import trio

from tests.chaos.partition import Partition
from tests.chaos.proxy import HOST, Proxy

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


class Process(NamedTuple):
    pid: int


ME, OTHER = Process(os.getpid()), Process(0)


async def echo(stream):
    await stream.send_all(await stream.receive_some())


@pytest.mark.parametrize(
    ("known", "side", "is_cut"),
    [([ME], ME, True), ([ME, OTHER], OTHER, False), ([ME], None, False), ([], None, True)],
)
async def test_a_partition_tells_callers_apart(known, side, is_cut, nursery):
    (server,) = await nursery.start(partial(trio.serve_tcp, echo, 0, host=HOST))
    proxy = await Proxy.start(nursery, server.socket.getsockname()[1], Random(0))
    partition = Partition([side], ["replica"], lambda: known)
    async with await trio.open_tcp_stream(HOST, int(proxy.address.split(":")[1])) as stream:
        with proxy.partitioned(partial(partition.severs, "replica")) as stalled:
            await stream.send_all(b"ping")
            if is_cut:
                while not stalled:
                    await trio.sleep(0.01)
            else:
                assert await stream.receive_some() == b"ping"
