"""A quorum system of your own, on a transport of your own: the paper's `propose` over UDP.

The transport supplies a socket, timers and a disk. The node retransmits what UDP loses, and answers
only once its knowledge is on disk. A state must fit into one datagram.
"""

import asyncio
import secrets
import socket
import tempfile
from collections.abc import AsyncGenerator, Set
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from rla.core import Proposer, ProtocolError, SetOf, Unavailable, check_configurations
from rla.core.cluster import Received, Send, Store, Synced, split_address
from rla.core.node import NodeState
from rla.transports import Decoder, Driver, Storage, encode


@dataclass(frozen=True)
class Wheel:
    """A quorum is the hub and any one spoke, or else all spokes. The hub's name sorts first."""

    members: frozenset[str]

    def is_quorum(self, replicas: Set[str], /) -> bool:
        hub, *spokes = sorted(self.members)
        if hub in replicas:
            return not spokes or any(spoke in replicas for spoke in spokes)
        return bool(spokes) and all(spoke in replicas for spoke in spokes)

    def join(self, other: "Wheel", /) -> "Wheel":
        return Wheel(self.members | other.members)


WHEEL = Wheel(frozenset({"hub", "spoke-1", "spoke-2", "spoke-3"}))
check_configurations([WHEEL, Wheel(frozenset({"hub"})), Wheel(frozenset({"spoke-4"}))])


@asynccontextmanager
async def node(
    name: str, sock: socket.socket, addresses: dict[str, str], folder: Path
) -> AsyncGenerator[Proposer[Set[str], Wheel], None]:
    loop, stores = asyncio.get_running_loop(), asyncio.Queue[Store]()

    def send(effect: Send) -> None:
        with suppress(OSError):  # then it is lost, which any message may be
            sock.sendto(encode(effect.message), split_address(str(effect.to)))

    async def receive() -> None:
        while True:
            with suppress(ConnectionError, ProtocolError):  # UDP has no connection to close
                data, (host, port) = await loop.sock_recvfrom(sock, 1 << 16)
                for message in Decoder().feed(data):
                    driver.step(Received(f"{host}:{port}", message))

    async def write() -> None:
        while True:
            store = await stores.get()
            await loop.run_in_executor(thread, disk.write, [store])
            driver.step(Synced(store.version))

    with Storage(folder) as disk, ThreadPoolExecutor(1) as thread:  # a write ends before the close
        state, effects = NodeState.start(
            name,
            SetOf(str),
            WHEEL,
            addresses=addresses,
            entropy=secrets.randbits(128),
            id=disk.id,
            stored=disk.load(),
        )
        driver = Driver(
            state, now=loop.time, later=loop.call_later, send=send, store=stores.put_nowait
        )
        driver.perform(effects)
        async with asyncio.TaskGroup() as group:
            tasks = group.create_task(receive()), group.create_task(write())
            try:
                yield state.proposer(driver, timeout=None)
            finally:
                driver.close()
                for task in tasks:
                    task.cancel()


async def main(root: Path, sockets: dict[str, socket.socket]) -> None:
    addresses = {name: f"127.0.0.1:{sock.getsockname()[1]}" for name, sock in sockets.items()}

    async def propose_among(word: str, *names: str) -> Proposer[Set[str], Wheel]:
        """Start only these nodes, each from its disk. In production, each is a program."""
        async with AsyncExitStack() as stack:
            starting = [node(name, sockets[name], addresses, root / name) for name in names]
            first, *_ = [await stack.enter_async_context(each) for each in starting]
            learnt = await first.propose({word})
            print(f"{' and '.join(names)} learnt:", *sorted(learnt.object))
            return first

    await propose_among("apple", "hub", "spoke-1")
    stopped = await propose_among("berry", "spoke-3", "spoke-2", "spoke-1")
    try:
        await stopped.propose({"cherry"})
    except Unavailable:
        print("a stopped node refuses calls")


with tempfile.TemporaryDirectory() as scratch, ExitStack() as held:
    bound = {n: held.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for n in WHEEL.members}
    for each in bound.values():
        each.bind(("127.0.0.1", 0))
        each.setblocking(False)
    asyncio.run(main(Path(scratch), bound))
