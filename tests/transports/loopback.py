"""Replicas in the test's own process, on loopback ports that stay the test's until it ends."""

import socket
from contextlib import ExitStack, asynccontextmanager
from functools import partial

import trio

from rla.core.cluster import split_address
from rla.core.machine.address import join_address
from rla.transports import Decoder, encode
from rla.transports.trio import connect, serve
from rla.transports.trio.background import background
from rla.transports.trio.replica import open_replica

PATIENCE = 30  # seconds; only a failing test waits this long


class Ports(ExitStack):
    """Free ports. Each stays bound, so that dialling a dead replica never reaches a stranger."""

    def take(self, host="127.0.0.1", port=0):
        holder = self.enter_context(
            socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
        )
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
        holder.bind((host, port))
        return join_address(host, holder.getsockname()[1])


class Site:
    """Starts and stops replicas. Each address keeps its data folder."""

    def __init__(self, nursery, ports, folder, tuning=None):
        self._serve = partial(open_replica, tuning=tuning) if tuning else serve
        self.nursery, self.ports, self._folder = nursery, ports, folder
        self.stack = ExitStack()  # closes while the nursery is still open
        self.replicas, self.members, self._running = {}, [], {}

    def folder(self, address):
        return self._folder / address.replace(":", "-")

    async def start(self, address=None, **options):
        address = address or self.ports.take()
        scope, stopped = self._running[address] = trio.CancelScope(), trio.Event()

        async def run(task_status):
            with scope:
                async with self._serve(address, self.folder(address), **options) as replica:
                    task_status.started(replica)
                    await trio.sleep_forever()
            stopped.set()

        self.replicas[address] = await self.nursery.start(run)
        return address

    async def stop(self, *addresses):
        for address in addresses:
            scope, stopped = self._running.pop(address)
            scope.cancel()
            await stopped.wait()


@asynccontextmanager
async def site(folder, members=0, tls=None, tuning=None):
    """A `Site`, on which a cluster of `members` replicas has been formed."""
    with Ports() as ports, trio.fail_after(2 * PATIENCE):
        async with background() as nursery:
            here = Site(nursery, ports, folder, tuning)
            here.members = [await here.start(tls=tls) for _ in range(members)]
            if members:
                async with connect(here.members, tls=tls) as client:
                    await client.init(here.members)
            with here.stack:
                yield here


class Peer:
    """A bare connection, for saying what no client would."""

    def __init__(self, stream):
        self.stream, self._decoder, self._messages = stream, Decoder(), []

    async def send(self, message):
        await self.stream.send_all(message if isinstance(message, bytes) else encode(message))

    async def receive(self):
        """The next message, or None at the end. A refusal comes out as a ProtocolError."""
        while not self._messages:
            if not (data := await self.stream.receive_some()):
                return None
            self._messages += self._decoder.feed(data)
        return self._messages.pop(0)

    async def ask(self, message):
        await self.send(message)
        return await self.receive()


@asynccontextmanager
async def dial(address):
    async with await trio.open_tcp_stream(*split_address(address)) as stream:
        yield Peer(stream)


async def listen(nursery, address, handler):
    """Have `handler` play a replica, on each connection made to `address`."""
    host, port = split_address(address)
    listeners = await trio.open_tcp_listeners(port, host=host)
    await nursery.start(trio.serve_listeners, handler, listeners)


async def until(condition):
    """For what happens in the background, and announces itself to nobody."""
    with trio.fail_after(PATIENCE):
        while not condition():
            await trio.sleep(0.01)
