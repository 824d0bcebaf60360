"""Whole clusters inside one process: no sockets, virtual time, and faults decided by a seed.

    client = Cluster().client()

It runs the same state machines as a real cluster. Its clients work under trio and asyncio, and
under `Cluster.run`, where a run is the same every time. A `Group` does the same for the paper's
`propose` on one lattice.
"""

from rla.transports.memory.cluster import Cluster
from rla.transports.memory.group import Group
from rla.transports.memory.network import Faults
from rla.transports.memory.scheduler import Task

__all__ = ["Cluster", "Faults", "Group", "Task"]
