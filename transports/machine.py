"""The three state machines, as the code that runs any of them sees them."""

from typing import Any, TypeAlias, TypeVar

from rla.core import cluster
from rla.core.node import NodeState

MachineEvent: TypeAlias = cluster.ClientEvent | cluster.ReplicaEvent
MachineEffects: TypeAlias = tuple[cluster.ClientEffect | cluster.ReplicaEffect, ...]

M = TypeVar("M", bound=cluster.ClientState | cluster.ReplicaState | NodeState[Any, Any])
