"""The three state machines, as the code that runs any of them sees them."""

from typing import TYPE_CHECKING, Any, Final, TypeAlias, TypeVar

from rla.core import cluster

if TYPE_CHECKING:
    from rla.core.node import NodeState

MachineEvent: TypeAlias = cluster.ClientEvent | cluster.ReplicaEvent
MachineEffects: TypeAlias = tuple[cluster.ClientEffect | cluster.ReplicaEffect, ...]

M = TypeVar("M", bound="cluster.ClientState | cluster.ReplicaState | NodeState[Any, Any]")

_ROLES: Final = {"ReplicaState": "replica", "NodeState": "node"}


def role_of(state: object) -> str:
    """Which machine this is. It goes by name, so that a client need not import the other two."""
    return _ROLES.get(type(state).__name__, "client")
