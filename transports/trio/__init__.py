"""Clients, replicas and nodes over TCP, for trio programs."""

from rla.transports.tls import TLS
from rla.transports.trio.client import connect
from rla.transports.trio.group import node
from rla.transports.trio.replica import Replica, serve

__all__ = ["TLS", "Replica", "connect", "node", "serve"]
