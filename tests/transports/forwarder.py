"""A TCP forwarder on loopback, which can play a firewall, a slow link or a load balancer."""

import socket
from contextlib import suppress

import trio

from rla.core.cluster import split_address
from tests.transports.loopback import listen

_BROKEN = (OSError, trio.BrokenResourceError, trio.ClosedResourceError)


class Forwarder:
    """Passes what comes to `address` on to `backend`. While nothing listens there, it hangs up."""

    def __init__(self, address, backend):
        self.address, self.backend = address, backend
        self.rate = None  # bytes a second, in each direction of each connection
        self.connections = 0
        self.carried = {"up": 0, "down": 0}  # bytes, to the backend and from it
        self._forgotten, self._reading = 0, True

    @classmethod
    async def start(cls, here, backend):
        """In a `Site`."""
        forwarder = cls(here.ports.take(), backend)
        await listen(here.nursery, forwarder.address, forwarder._relay)
        return forwarder

    def forget(self, *, reading):
        """Pass nothing more on the connections that are open, and tell neither end. Their bytes
        are discarded if `reading`, and else left to fill the buffers. New connections work."""
        self._forgotten, self._reading = self.connections, reading

    async def _relay(self, caller):
        self.connections = number = self.connections + 1

        async def carry(direction, source, sink):
            source.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
            with suppress(*_BROKEN):
                while data := await source.receive_some(self.rate and self.rate // 50 + 1):
                    if number > self._forgotten:
                        self.carried[direction] += len(data)
                        await sink.send_all(data)
                        await trio.sleep(len(data) / self.rate if self.rate else 0)
                    elif not self._reading:
                        await trio.sleep_forever()
            if number > self._forgotten:
                nursery.cancel_scope.cancel()

        with suppress(*_BROKEN):
            backend = await trio.open_tcp_stream(*split_address(self.backend))
            async with backend, trio.open_nursery() as nursery:
                nursery.start_soon(carry, "up", caller, backend)
                nursery.start_soon(carry, "down", backend, caller)


async def behind_forwarders(here, replicas, tls=None):
    """Start blank replicas that each advertise a forwarder's address. Returns the forwarders."""
    forwarders = [await Forwarder.start(here, here.ports.take()) for _ in range(replicas)]
    for forwarder in forwarders:
        await here.start(forwarder.backend, advertise=forwarder.address, tls=tls)
    return forwarders
