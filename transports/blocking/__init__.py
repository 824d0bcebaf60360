"""A client for programs with no event loop: threads, forked workers, greenlets and scripts.

Use it with the handles of `rla.adt.blocking`:

    client = connect("10.0.0.5:7401")
    MaxRegister(client, "epoch", int).write(7)
"""

from rla.core import TimedOut
from rla.transports.blocking.client import connect
from rla.transports.plain import PlainCalls
from rla.transports.synchronous import BlockingClient
from rla.transports.tls import TLS

__all__ = ["TLS", "BlockingClient", "PlainCalls", "TimedOut", "connect"]
