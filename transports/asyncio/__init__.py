"""A client for asyncio programs. It runs on the caller's event loop, which may be uvloop.

For example:

    async with connect("10.0.0.5:7401") as client:
        await MaxRegister(client, "epoch", int).write(7)
"""

from rla.transports.asyncio.client import connect
from rla.transports.tls import TLS

__all__ = ["TLS", "connect"]
