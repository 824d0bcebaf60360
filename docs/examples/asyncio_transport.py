"""A whole transport on asyncio streams: a client, and a replica with a disk.

It speaks the stock wire format, so it can be mixed with the stock clients and replicas. It has no
TLS, and does not notice a peer that vanishes without closing its connection.
`check_asyncio_transport.py` runs the conformance suite on it.
"""

import asyncio
import secrets
from collections.abc import AsyncGenerator, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from itertools import count
from pathlib import Path
from typing import Generic, TypeVar

from rla.core import ProtocolError, cluster
from rla.transports import Client, Decoder, Driver, Storage, encode

R = TypeVar("R")
M = TypeVar("M", cluster.ClientState, cluster.ReplicaState)
Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]


class Links(Generic[M]):
    """A driver with its connections, which clients and replicas both need."""

    def __init__(self, group: asyncio.TaskGroup, state: M) -> None:
        self.group, self.closed = group, False
        self.tasks: set[asyncio.Task[None]] = set()
        self.outboxes: dict[str | int, asyncio.Queue[bytes]] = {}
        self.stores: asyncio.Queue[cluster.Store] = asyncio.Queue()
        loop, store = asyncio.get_running_loop(), self.stores.put_nowait
        self.driver: Driver[M] = Driver(
            state, now=loop.time, later=loop.call_later, send=self.send, store=store
        )

    def close(self) -> None:
        self.closed = True
        self.driver.close()
        for task in self.tasks:
            task.cancel()

    def send(self, effect: cluster.Send) -> None:
        if isinstance(effect.to, str) and effect.to not in self.outboxes:
            self.link(effect.to, None)
        if (outbox := self.outboxes.get(effect.to)) and not outbox.full():
            outbox.put_nowait(encode(effect.message))  # else it is lost, which any message may be

    def link(self, peer: str | int, streams: Streams | None) -> None:
        self.outboxes[peer] = asyncio.Queue(256)
        self.tasks.add(task := self.group.create_task(self.converse(peer, streams)))
        task.add_done_callback(self.tasks.discard)
        if streams:  # the task may be cancelled before it starts
            task.add_done_callback(lambda _: streams[1].close())

    async def converse(self, peer: str | int, streams: Streams | None) -> None:
        reason, decoder = "connection closed", Decoder()
        try:
            await asyncio.sleep(0)  # an eager task must not step the driver from within `send`
            streams = streams or await asyncio.open_connection(*cluster.split_address(str(peer)))
            async with asyncio.TaskGroup() as group:
                writing = group.create_task(write(self.outboxes[peer], streams[1]))
                while data := await streams[0].read(1 << 18):
                    for message in decoder.feed(data):
                        self.driver.step(cluster.Received(peer, message))
                writing.cancel()
        except* (OSError, ProtocolError) as errors:
            reason = str(errors.exceptions[0])
        finally:
            del self.outboxes[peer]
            if streams:
                streams[1].transport.abort()
        self.driver.step(cluster.Disconnected(peer, reason))


async def write(outbox: asyncio.Queue[bytes], writer: asyncio.StreamWriter) -> None:
    while True:
        writer.write(await outbox.get())
        await writer.drain()


class StreamClient(Client):
    def __init__(self, driver: Driver[cluster.ClientState]) -> None:
        self.driver = driver

    async def submit(self, call: cluster.Call[R], /) -> R:
        return await self.driver.submit(call)


@asynccontextmanager
async def connect(
    seeds: Sequence[str], *, timeout: float | None = 10
) -> AsyncGenerator[Client, None]:
    entropy = secrets.randbits(128)
    state, effects = cluster.ClientState.start(tuple(seeds), entropy=entropy, timeout=timeout)
    async with asyncio.TaskGroup() as group:
        links = Links(group, state)
        links.driver.perform(effects)
        try:
            yield StreamClient(links.driver)
            for _ in range(25):  # a moment for work that outlasts its call
                if links.driver.state.is_proposing:
                    await asyncio.sleep(0.01)
        finally:
            links.close()


async def serve(port: int, folder: Path, listening: Callable[[int], object]) -> None:
    """Run a replica on loopback until cancelled. `listening` is told the port."""

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.close() if links.closed else links.link(next(peers), (reader, writer))

    with Storage(folder) as disk, ThreadPoolExecutor(1) as thread:  # a write ends before the close
        entropy, peers, loop = secrets.randbits(128), count(1), asyncio.get_running_loop()
        state, first = cluster.ReplicaState.start(disk.id, disk.load(), entropy=entropy)
        async with asyncio.TaskGroup() as group:
            links = Links(group, state)
            server = await asyncio.start_server(accept, "127.0.0.1", port)
            try:
                links.driver.perform(first)
                listening(server.sockets[0].getsockname()[1])
                while True:  # all that comes in during one sync goes into the next
                    batch = [await links.stores.get()]
                    batch += [links.stores.get_nowait() for _ in range(links.stores.qsize())]
                    await loop.run_in_executor(thread, disk.write, batch)
                    links.driver.step(cluster.Synced(batch[-1].version))
            finally:
                links.close()
                loop.remove_reader(server.sockets[0])  # asyncio leaks a half-accepted connection,
                await asyncio.sleep(0)  # so stop accepting one turn before the close
                server.close()
