"""Linearizable replicated objects with no leader, on replicas that can be replaced while they run.

    rla.adt         the objects: registers, sets, counters, and types of your own
    rla.transports  clients and replicas, for trio, asyncio, blocking code and unit tests
    rla.core        lattices, configurations and the pure state machines

It implements "Reconfigurable Lattice Agreement and Applications" (Kuznetsov, Rieutord,
Tucci-Piergiovanni).
"""

__version__ = "1.1.0"
