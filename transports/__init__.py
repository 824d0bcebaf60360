"""What every transport shares, and all that a new one needs beside the state machines.

The transports themselves are `rla.transports.trio`, `rla.transports.memory`, and, for programs
that do not run trio, `rla.transports.asyncio` and `rla.transports.blocking`. Every name not
listed in a package's `__all__` is private.
"""

from rla.transports.client import Client
from rla.transports.driver import Driver
from rla.transports.storage.folder import Storage
from rla.transports.wire.frames import Decoder, encode

__all__ = ["Client", "Decoder", "Driver", "Storage", "encode"]
