"""What a driver needs of the state machine that it runs: a client, a replica or a node."""

from typing import Protocol, Self, TypeAlias, TypeVar

from rla.core import cluster

MachineEvent: TypeAlias = cluster.ClientEvent | cluster.ReplicaEvent
MachineEffects: TypeAlias = tuple[cluster.ClientEffect | cluster.ReplicaEffect, ...]


class Machine(Protocol):
    """Every machine takes these events. It is given `Synced` only if it asked for a `Store`, and
    `Submitted` and `Cancelled` only if its driver takes calls."""

    def step(
        self, event: cluster.Received | cluster.Disconnected | cluster.Elapsed, /
    ) -> tuple[Self, MachineEffects]: ...


M = TypeVar("M", bound=Machine)
