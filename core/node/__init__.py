"""The paper's `propose`, on any lattice and any quorum system, ready for any transport.

`rla.core.Process` is the algorithm alone: it needs reliable channels, and replicas that never
restart. A *node* is a `Process` with retransmission and storage, so it needs neither. It takes the
events of `rla.core.cluster` and gives its effects, and so runs on the same transports:

    node, effects = NodeState.start("a", lattice, first, addresses=addresses, entropy=entropy)
    driver = rla.transports.Driver(node, now=now, later=later, send=send)
    driver.perform(effects)
    learnt = await node.proposer(driver).propose(state)

All nodes are alike. One is a replica while a configuration names it, and any may propose. Whatever
is lost, repeated or restarted from its disk, any two learnt states are ordered, and a call learns
its own proposal and all that was learnt before it began.

In reading order:

    machine.py    the states of a node, their transitions and their invariants
    calls.py      the one call, `Propose`
    envelope.py   the one message
    peers.py      where the other nodes are, and which commits they have acknowledged
    packing.py    the user's states in wire form
    stored.py     what is on disk, and how a node recovers from it

Every name not listed in `__all__` is private.
"""

from typing import TYPE_CHECKING

from rla.core.exports import on_first_use

if TYPE_CHECKING:
    from rla.core.node.machine import NodeEffect, NodeEvent, NodeState
else:
    __getattr__, __dir__ = on_first_use(
        globals(), {"rla.core.node.machine": ["NodeEffect", "NodeEvent", "NodeState"]}
    )

__all__ = ["NodeEffect", "NodeEvent", "NodeState"]
