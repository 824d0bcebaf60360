"""What every transport shares, and all that a new one needs beside the state machines.

The transports themselves are `rla.transports.trio`, `rla.transports.memory`, and, for programs
that do not run trio, `rla.transports.asyncio` and `rla.transports.blocking`. Every name not
listed in a package's `__all__` is private.
"""

from typing import TYPE_CHECKING

from rla.core.exports import on_first_use
from rla.transports.client import Client
from rla.transports.driver import Driver
from rla.transports.wire.frames import Decoder, encode

if TYPE_CHECKING:
    from rla.transports.storage.folder import Storage
else:
    __getattr__, __dir__ = on_first_use(globals(), {"rla.transports.storage.folder": ["Storage"]})

__all__ = ["Client", "Decoder", "Driver", "Storage", "encode"]
