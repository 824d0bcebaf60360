"""The paper's `propose` in memory, on any lattice and any configuration."""

from typing import Generic

from rla.core import InvalidValue, Lattice, Proposer
from rla.core.cluster import Send, Store
from rla.core.collections.persistent import PersistentMap
from rla.core.configuration import C
from rla.core.knowledge import S
from rla.core.machine.calls import in_seconds
from rla.core.machine.names import check_name
from rla.core.node.calls import Node
from rla.core.node.machine import NodeSetup, NodeState, initial_knowledge, start_node
from rla.core.node.packing import UNENCODED
from rla.core.node.peers import Directory
from rla.transports.machine import MachineEffects
from rla.transports.memory.cluster import Simulation
from rla.transports.memory.network import Faults
from rla.transports.memory.nodes import MemoryDriver


class Group(Simulation, Generic[S, C]):
    """Processes that agree on states of `lattice`, starting from `initial` or else its bottom.

    A process starts, with a disk of its own, when `node` or a configuration first names it. Time
    passes only while something is awaited.
    """

    def __init__(
        self,
        lattice: Lattice[S],
        configuration: C,
        *,
        initial: S | None = None,
        seed: int = 0,
        faults: Faults | None = None,
    ) -> None:
        super().__init__(seed, faults)
        self._known = initial_knowledge(lattice, configuration, initial)
        self._nodes: dict[str, _MemoryNode[S, C]] = {}
        for name in sorted(configuration.members):
            self.node(name)

    def node(self, name: str, *, timeout: float | None = 10.0) -> Proposer[S, C]:
        """The process of that name, also after it restarts. A proposal that gets no quorum
        within `timeout` virtual seconds raises Unavailable."""
        check_name(name)
        seconds = in_seconds(timeout)
        if name not in self._nodes:
            self._nodes[name] = _MemoryNode(self, name, self._new_id(), [])
        return Node[S, C](lambda call: self._nodes[name].submit(call), seconds)

    def crash(self, name: str) -> None:
        """Stop a process. It may lose what it had not synced, and its calls raise Unavailable."""
        self._started(name).crash()

    def restart(self, name: str, *, wipe: bool = False) -> None:
        """Start a process again from its disk, or, with `wipe`, having forgotten everything."""
        old = self._started(name)
        old.crash()
        id, disk = (self._new_id(), []) if wipe else (old.id, old.disk[-1:])
        self._nodes[name] = _MemoryNode(self, name, id, disk)

    def partition(self, *names: str) -> None:
        """Cut these processes off from all others, until `heal`."""
        self._network.sides.append(frozenset(self._started(name).name for name in names))

    def _started(self, name: str) -> "_MemoryNode[S, C]":
        if not isinstance(name, str) or name not in self._nodes:
            raise InvalidValue(
                f"{name!r} is not one of {sorted(self._nodes)}: start it with `node`"
            )
        return self._nodes[name]


class _MemoryNode(MemoryDriver[NodeState[S, C]]):
    _role = "node"

    def __init__(self, group: Group[S, C], name: str, id: str, disk: list[Store]) -> None:
        self._group, self.id, network = group, id, group._network
        setup = NodeSetup[S, C](name, id, UNENCODED, has_disk=True)
        # Of any two processes, the later one knows of the earlier, and can tell it or ask it.
        directory = Directory(PersistentMap({other: other for other in group._nodes}), by_name=True)
        started = start_node(setup, group._known, directory, disk, network.random.getrandbits(128))
        super().__init__(network, name, started, disk)

    def _perform(self, effects: MachineEffects) -> None:
        for effect in effects:
            if isinstance(effect, Send) and isinstance(effect.to, str):
                self._group.node(effect.to)
        super()._perform(effects)
