"""Clients, replicas and nodes over TCP, for trio programs."""

from typing import TYPE_CHECKING

from rla.core.exports import on_first_use
from rla.transports.tls import TLS
from rla.transports.trio.client import connect

if TYPE_CHECKING:
    from rla.transports.trio.group import node
    from rla.transports.trio.replica import Replica, serve
else:
    __getattr__, __dir__ = on_first_use(
        globals(),
        {
            "rla.transports.trio.group": ["node"],
            "rla.transports.trio.replica": ["Replica", "serve"],
        },
    )

__all__ = ["TLS", "Replica", "connect", "node", "serve"]
