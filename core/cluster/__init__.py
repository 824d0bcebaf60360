"""Many named objects under one configuration: the two state machines that a transport drives.

`ClientState.step` and `ReplicaState.step` each take an event and return the next state with the
effects to carry out. They make every protocol decision; a transport moves bytes, runs timers and
writes to disk.

There is no leader. Each object's states form a lattice, and a replica only joins in what it is sent
and answers with what it has. A client writes by sending its change to a quorum, and reads by
finding a state that a quorum agrees on. Each name is one instance of the paper's `propose`, and all
names share one *view*: the committed configuration of members, and the changes that are pending.

    protocol/   calls, messages, configurations, types, generations and epochs
    client/     takes calls, and runs rounds with the replicas
    replica/    stores objects, and answers rounds
    consensus/  compare-and-set on one name, which a client runs as a routine
    admin/      forms a cluster, changes its members, and lists its names

Begin with the docstring of protocol/, which defines the terms. Those of client/ and replica/ then
follow one write through the two machines.

"The paper" is *Reconfigurable Lattice Agreement and Applications* by Kuznetsov, Rieutord and
Tucci-Piergiovanni. Line numbers are those of its Figure 2, which core/agreement.py follows.
"""

from typing import TYPE_CHECKING

from rla.core.cluster.client.machine import ClientState
from rla.core.exports import on_first_use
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

if TYPE_CHECKING:
    from rla.core.cluster.replica.machine import ReplicaState
else:
    __getattr__, __dir__ = on_first_use(
        globals(), {"rla.core.cluster.replica.machine": ["ReplicaState"]}
    )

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
