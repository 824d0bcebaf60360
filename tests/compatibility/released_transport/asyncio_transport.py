"""A whole transport on asyncio streams: a client, and a replica with a disk.

It speaks the stock wire format, so it can be mixed with the stock clients and replicas. It has no
TLS, and does not notice a peer that vanishes without closing its connection.
`check_asyncio_transport.py` runs the conformance suite on it.
"""

import asyncio
import secrets
from collections.abc import AsyncGenerator, Callable, Coroutine, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from itertools import count
from pathlib import Path
from typing import TypeVar, assert_never, cast

from rla.core import ProtocolError, Unavailable, cluster
from rla.transports import Client, Decoder, Storage, encode

R = TypeVar("R")
Event = cluster.Received | cluster.Disconnected | cluster.Elapsed
Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]


class Node:
    """Connections and timers, which clients and replicas both need."""

    def __init__(self, group: asyncio.TaskGroup, step: Callable[[Event], None]) -> None:
        self.group, self.step, self.closed = group, step, False
        self.tasks: set[asyncio.Task[None]] = set()
        self.outboxes: dict[str | int, asyncio.Queue[bytes]] = {}

    def spawn(self, work: Coroutine[object, None, None]) -> asyncio.Task[None]:
        self.tasks.add(task := self.group.create_task(work))
        task.add_done_callback(self.tasks.discard)
        return task

    def close(self) -> None:
        self.closed = True
        for task in self.tasks:
            task.cancel()

    def perform(self, effect: cluster.Send | cluster.SetTimer) -> None:
        if isinstance(effect, cluster.SetTimer):
            self.spawn(self.wait(effect))
            return
        if isinstance(effect.to, str) and effect.to not in self.outboxes:
            self.link(effect.to, None)
        if (outbox := self.outboxes.get(effect.to)) and not outbox.full():
            outbox.put_nowait(encode(effect.message))  # else it is lost, which any message may be

    async def wait(self, timer: cluster.SetTimer) -> None:
        await asyncio.sleep(timer.delay)
        self.step(cluster.Elapsed(timer.timer, asyncio.get_running_loop().time()))

    def link(self, peer: str | int, streams: Streams | None) -> None:
        self.outboxes[peer] = asyncio.Queue(256)
        task = self.spawn(self.converse(peer, streams))
        if streams:  # the task may be cancelled before it starts
            task.add_done_callback(lambda _: streams[1].close())

    async def converse(self, peer: str | int, streams: Streams | None) -> None:
        reason, decoder = "connection closed", Decoder()
        try:
            streams = streams or await asyncio.open_connection(*cluster.split_address(str(peer)))
            async with asyncio.TaskGroup() as group:
                writing = group.create_task(write(self.outboxes[peer], streams[1]))
                while data := await streams[0].read(1 << 18):
                    for message in decoder.feed(data):
                        self.step(cluster.Received(peer, message))
                writing.cancel()
        except* (OSError, ProtocolError) as errors:
            reason = str(errors.exceptions[0])
        finally:
            del self.outboxes[peer]
            if streams:
                streams[1].transport.abort()
        if not self.closed:
            self.step(cluster.Disconnected(peer, reason))


async def write(outbox: asyncio.Queue[bytes], writer: asyncio.StreamWriter) -> None:
    while True:
        writer.write(await outbox.get())
        await writer.drain()


class StreamClient(Client):
    def __init__(self, group: asyncio.TaskGroup, state: cluster.ClientState) -> None:
        self.node, self.state, self.numbers = Node(group, self.step), state, count(1)
        self.waiting: dict[int, asyncio.Future[cluster.Return]] = {}

    async def submit(self, call: cluster.Call[R], /) -> R:
        if self.node.closed:
            raise Unavailable("the client is closed")
        number, loop = next(self.numbers), asyncio.get_running_loop()
        future = self.waiting[number] = loop.create_future()
        self.step(cluster.Submitted(((number, call),), loop.time()))
        try:
            result = await future
        finally:
            if self.waiting.pop(number, None) and not self.node.closed:
                self.step(cluster.Cancelled(((number, call),)))
        if result.error:
            raise result.error
        return cast(R, result.value)

    def step(self, event: cluster.ClientEvent) -> None:
        self.state, effects = self.state.step(event)
        self.perform(effects)

    def perform(self, effects: Iterable[cluster.ClientEffect]) -> None:
        for effect in effects:
            match effect:
                case cluster.Send() | cluster.SetTimer():
                    self.node.perform(effect)
                case cluster.Return():
                    if (future := self.waiting.pop(effect.number, None)) and not future.done():
                        future.set_result(effect)
                case _:
                    assert_never(effect)


@asynccontextmanager
async def connect(
    seeds: Sequence[str], *, timeout: float | None = 10
) -> AsyncGenerator[Client, None]:
    entropy = secrets.randbits(128)
    state, effects = cluster.ClientState.start(tuple(seeds), entropy=entropy, timeout=timeout)
    async with asyncio.TaskGroup() as group:
        client = StreamClient(group, state)
        client.perform(effects)
        try:
            yield client
        finally:
            client.node.close()
            closed = Unavailable("the client is closed")
            client.perform([cluster.Return(number, error=closed) for number in client.waiting])


async def serve(port: int, folder: Path, listening: Callable[[int], object]) -> None:
    """Run a replica on loopback until cancelled. `listening` is told the port."""
    state: cluster.ReplicaState
    stores: asyncio.Queue[cluster.Store] = asyncio.Queue()

    def step(event: cluster.ReplicaEvent) -> None:
        nonlocal state
        state, effects = state.step(event)
        perform(effects)

    def perform(effects: Iterable[cluster.ReplicaEffect]) -> None:
        for effect in effects:
            stores.put_nowait(effect) if isinstance(effect, cluster.Store) else node.perform(effect)

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.close() if node.closed else node.link(next(peers), (reader, writer))

    with Storage(folder) as disk, ThreadPoolExecutor(1) as thread:  # a write ends before the close
        entropy, peers, loop = secrets.randbits(128), count(1), asyncio.get_running_loop()
        state, first = cluster.ReplicaState.start(disk.id, disk.load(), entropy=entropy)
        async with asyncio.TaskGroup() as group:
            node = Node(group, step)
            server = await asyncio.start_server(accept, "127.0.0.1", port)
            try:
                perform(first)
                listening(server.sockets[0].getsockname()[1])
                while True:  # all that comes in during one sync goes into the next
                    batch = [await stores.get()]
                    batch += [stores.get_nowait() for _ in range(stores.qsize())]
                    await loop.run_in_executor(thread, disk.write, batch)
                    step(cluster.Synced(batch[-1].version))
            finally:
                node.close()
                loop.remove_reader(server.sockets[0])  # asyncio leaks a half-accepted connection,
                await asyncio.sleep(0)  # so stop accepting one turn before the close
                server.close()
