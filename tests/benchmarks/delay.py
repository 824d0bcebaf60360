"""A process that forwards TCP on loopback, and holds back every byte for a while."""

import asyncio
import multiprocessing
import selectors
from collections import deque
from contextlib import contextmanager

HOST = "127.0.0.1"


class _Side(asyncio.Protocol):
    """Passes what it receives to `other`, in order and late. The load is closed-loop, and so
    bounds what waits here."""

    def __init__(self, seconds):
        self.seconds, self.held = seconds, deque()
        self.transport = self.other = None

    def connection_made(self, transport):
        self.transport = transport

    def data_received(self, data):
        self.held.append(data)
        asyncio.get_running_loop().call_later(self.seconds, self.pass_on)

    def connection_lost(self, error):
        self.data_received(None)

    def pass_on(self):
        data, sink = self.held.popleft(), self.other and self.other.transport
        if sink and not sink.is_closing():
            sink.close() if data is None else sink.write(data)


class _Front(_Side):
    def __init__(self, seconds, backend):
        super().__init__(seconds)
        self.backend = backend

    def connection_made(self, transport):
        super().connection_made(transport)
        self.dialling = asyncio.create_task(self.dial())

    def pass_on(self):
        if self.dialling.done():
            super().pass_on()
        else:
            self.dialling.add_done_callback(lambda _: self.pass_on())

    async def dial(self):
        self.other = _Side(self.seconds)
        self.other.other = self
        try:
            await asyncio.get_running_loop().create_connection(
                lambda: self.other, HOST, self.backend
            )
        except OSError:
            self.transport.close()


def _forward(backends, seconds, parent):
    async def main():
        loop, orphaned = asyncio.get_running_loop(), asyncio.Event()
        servers = [
            await loop.create_server(lambda port=port: _Front(seconds, port), HOST, 0)
            for port in backends
        ]
        parent.send([server.sockets[0].getsockname()[1] for server in servers])
        loop.add_reader(parent.fileno(), orphaned.set)
        await orphaned.wait()

    # select counts microseconds, where epoll would round each delay up to a millisecond.
    asyncio.SelectorEventLoop(selectors.SelectSelector()).run_until_complete(main())


@contextmanager
def delayed(ports, seconds):
    """Ports that lead to `ports`, with `seconds` of delay in each direction."""
    if not seconds:
        yield ports
        return
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    forwarder = context.Process(target=_forward, args=(ports, seconds, theirs), daemon=True)
    forwarder.start()
    theirs.close()
    try:
        yield ours.recv()
    finally:
        forwarder.kill()
        forwarder.join()
        ours.close()
