"""Many named objects under one configuration: the two state machines that a transport drives.

`ClientState.step` and `ReplicaState.step` each take an event and return the next state with the
effects to carry out. They make every protocol decision; a transport moves bytes, runs timers and
writes to disk.

    a call on a name    client/machine.py -> batcher.py -> proposal.py, in rounds.py's rounds
    its request         replica/machine.py -> answers.py -> objects.py -> entry.py
    a reconfiguration   admin/reconfiguration.py -> client/transfer.py

A third machine, the private `node/`, runs the paper's own process on the same events and effects.
"""

from rla.core.cluster.client.machine import ClientState
from rla.core.cluster.replica.machine import ReplicaState
from rla.core.machine.address import split_address
from rla.core.machine.calls import Call
from rla.core.machine.effects import (
    ClientEffect,
    ReplicaEffect,
    Return,
    Send,
    SetTimer,
    Store,
)
from rla.core.machine.events import (
    Cancelled,
    ClientEvent,
    Disconnected,
    Elapsed,
    Received,
    Receiving,
    ReplicaEvent,
    Submitted,
    Synced,
)
from rla.core.machine.message import Message

__all__ = [
    "Call",
    "Cancelled",
    "ClientEffect",
    "ClientEvent",
    "ClientState",
    "Disconnected",
    "Elapsed",
    "Message",
    "Received",
    "Receiving",
    "ReplicaEffect",
    "ReplicaEvent",
    "ReplicaState",
    "Return",
    "Send",
    "SetTimer",
    "Store",
    "Submitted",
    "Synced",
    "split_address",
]
