"""A network in virtual time, that delays, loses, repeats and reorders as its seed decides."""

from collections.abc import Callable
from random import Random
from typing import Any, Protocol

from rla.core import InvalidValue, ProtocolError
from rla.core.cluster import Disconnected, Message, Received, Send
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.frozen import frozen
from rla.transports.memory.scheduler import Scheduler


@frozen(kw_only=True)
class Faults:
    """How badly the network and the disks behave. Times are (least, most), in seconds."""

    delay: tuple[float, float] = (0.0002, 0.002)
    """Each message's own, so that messages overtake each other."""

    loss: float = 0.0
    """The chance that a message is lost."""

    duplication: float = 0.0
    """The chance that a message arrives twice."""

    sync: tuple[float, float] = (0.0002, 0.002)
    """How long a write takes to become durable. A crash before then may lose it."""

    def __attrs_post_init__(self) -> None:
        if not (0 <= self.loss <= 1 and 0 <= self.duplication <= 1):
            raise InvalidValue("loss and duplication are chances, from 0 to 1")
        spans = self.delay, self.sync
        if not all(isinstance(s, tuple) and len(s) == 2 and 0 <= s[0] <= s[1] for s in spans):
            raise InvalidValue("delay and sync are (least, most), with 0 <= least <= most")


class Endpoint(Protocol):
    def handle(self, event: Received | Disconnected, /) -> None: ...


class VirtualNetwork:
    """Nodes have names; a replica's is its address. A node keeps its connection number when it
    restarts, so that, unlike over TCP, messages for its former self can reach it."""

    def __init__(self, scheduler: Scheduler, random: Random, faults: Faults, sizes: Sizes) -> None:
        self.scheduler, self.random, self.faults, self.sizes = scheduler, random, faults, sizes
        self.nodes: dict[str, Endpoint] = {}  # those that are up
        self.sides: list[frozenset[str]] = []
        self.delays: Callable[[str, str, Message], list[float]] = self.random_delays
        """When the copies of a message arrive. A simulator may put its own scheduler here."""
        self.audit: Callable[[str, Any, Any, Any], None] | None = None
        """Is given each step: the node's name, its state before and after, and the effects."""
        self.clock_rates: dict[str, float] = {}  # of the nodes whose clocks drift
        self.lateness: dict[tuple[str, str], float] = {}  # of some timers, by node and name
        self._names: list[str] = []
        self._numbers: dict[str, int] = {}

    def attach(self, name: str, node: Endpoint) -> None:
        self.nodes[name] = node
        if name not in self._numbers:
            self._numbers[name] = len(self._names)
            self._names.append(name)

    def random_delays(self, sender: str, receiver: str, message: Message) -> list[float]:
        faults, random = self.faults, self.random
        if faults.loss and random.random() < faults.loss:
            return []
        copies = 2 if faults.duplication and random.random() < faults.duplication else 1
        return [random.uniform(*faults.delay) for _ in range(copies)]

    def send(self, sender: str, send: Send) -> None:
        if isinstance(send.to, str):
            receiver, event = send.to, Received(self._numbers[sender], send.message)
        else:
            receiver, event = self._names[send.to], Received(sender, send.message)
        if self.reaches(sender, receiver):
            for delay in self.delays(sender, receiver, send.message):
                self.scheduler.after(delay, self._arrive, sender, receiver, event)

    def reaches(self, sender: str, receiver: str) -> bool:
        return not self.sides or all((sender in s) == (receiver in s) for s in self.sides)

    def _arrive(self, sender: str, receiver: str, event: Received) -> None:
        if not self.reaches(sender, receiver):
            return
        if node := self.nodes.get(receiver):
            try:
                node.handle(event)
            except ProtocolError as error:
                if error.__cause__ or self.audit:  # a fault in the user's join, or in a simulation
                    raise
                node.handle(Disconnected(event.source, str(error)))
                self._disconnect(sender, receiver, event, str(error))
        else:
            self._disconnect(sender, receiver, event, "connection refused")

    def _disconnect(self, sender: str, receiver: str, event: Received, reason: str) -> None:
        """Tell the sender of `event` that the connection which it used has failed."""
        if node := self.nodes.get(sender):
            dialled = isinstance(event.source, int)
            peer = receiver if dialled else self._numbers[receiver]
            node.handle(Disconnected(peer, reason))
