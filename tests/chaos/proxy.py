"""A TCP proxy on loopback that delays, resets and swallows the connections to one replica."""

import socket
import struct
from collections.abc import Callable
from contextlib import contextmanager, suppress
from typing import NamedTuple

import trio

HOST = "127.0.0.1"

# A stale read shows only if an update stays at a minority while two whole reads go by. So most
# data passes at once, and some is held for many round trips.
LAGS = {"requests": (0, 0, 0, 0.005, 0.2), "replies": (0, 0, 0, 0.005)}

_BROKEN = (OSError, trio.BrokenResourceError, trio.ClosedResourceError)


class _Severed(NamedTuple):
    severs: Callable
    healed: trio.Event
    stalled: set


class Proxy:
    """Passes connections on to `port`, or resets them if nothing listens there."""

    def __init__(self, listener, port, random):
        self._own_port = listener.socket.getsockname()[1]
        self.address = f"{HOST}:{self._own_port}"
        self._port, self._random = port, random
        self._connections = []
        self._blocked = {}  # direction -> the event that unblocks it
        self._severed = None

    @classmethod
    async def start(cls, nursery, port, random):
        listeners = await trio.open_tcp_listeners(0, host=HOST)
        proxy = cls(listeners[0], port, random)
        await nursery.start(trio.serve_listeners, proxy._relay, listeners)
        return proxy

    def reset(self, share=1.0):
        """Reset about this share of the connections, losing whatever is on its way."""
        for connection in self._connections:
            if self._random.random() < share:
                connection.cancel()

    @contextmanager
    def black_hole(self, directions):
        """Pass no "requests", no "replies", or neither, and tell nobody.

        Afterwards, as with real TCP, some connections deliver it all late and the rest break.
        """
        healed = trio.Event()
        self._blocked = dict.fromkeys(directions, healed)
        try:
            yield
        finally:
            self.reset(share=0.5)
            self._blocked = {}
            healed.set()

    @contextmanager
    def partitioned(self, severs):
        """A black hole, both ways, for each connection whose ports `severs` picks. Gives the
        set of those that it has held up."""
        healed, stalled = trio.Event(), set()
        self._severed = _Severed(severs, healed, stalled)
        try:
            yield stalled
        finally:
            for connection in stalled:
                if self._random.random() < 0.5:
                    connection.cancel()
            self._severed = None
            healed.set()

    async def _await_passage(self, direction, connection, ports):
        while True:
            if direction in self._blocked:
                await self._blocked[direction].wait()
            elif self._severed and self._severed.severs(ports):
                self._severed.stalled.add(connection)
                await self._severed.healed.wait()
            else:
                return

    async def _relay(self, caller):
        connection = trio.CancelScope()
        self._connections.append(connection)
        try:
            with connection, suppress(*_BROKEN):
                _close_by_reset(caller)
                async with await trio.open_tcp_stream(HOST, self._port) as replica:
                    _close_by_reset(replica)
                    await self._exchange(connection, caller, replica)
        finally:
            self._connections.remove(connection)

    async def _exchange(self, connection, caller, replica):
        ports = caller.socket.getpeername()[1], self._own_port

        async def carry(direction, source, sink):
            with suppress(*_BROKEN):
                async for data in source:
                    if lag := self._random.choice(LAGS[direction]):
                        await trio.sleep(self._random.uniform(0, lag))
                    await self._await_passage(direction, connection, ports)
                    await sink.send_all(data)
            nursery.cancel_scope.cancel()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(carry, "requests", caller, replica)
            nursery.start_soon(carry, "replies", replica, caller)


def _close_by_reset(stream):
    stream.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
