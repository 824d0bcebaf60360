"""A record of one run, to draw. Taking it changes nothing in the run."""

from collections.abc import Iterable
from typing import NamedTuple

from rla.core.cluster import Message
from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.cluster.protocol.messages import BatchCommit
from rla.transports.memory.network import VirtualNetwork
from rla.verify.simulation.network_faults import traffic_of
from rla.verify.simulation.plan import Traffic


class Flight(NamedTuple):
    sender: str
    receiver: str
    traffic: Traffic
    sent: float
    arrived: float | None  # None if it was lost


class Span(NamedTuple):
    node: str
    start: float
    end: float
    label: str


class Milestone(NamedTuple):
    node: str
    time: float
    what: str


class Trace:
    def __init__(self) -> None:
        self.replicas: tuple[str, ...] = ()
        self.flights: list[Flight] = []
        self.calls: list[Span] = []
        self.milestones: list[Milestone] = []
        self.views: dict[str, list[tuple[float, ClusterView]]] = {}  # as each node has sent them

    @property
    def now(self) -> float:
        return self._network.scheduler.now

    def begin(
        self,
        network: VirtualNetwork,
        replicas: tuple[str, ...],
        founders: Iterable[str],
        view: ClusterView,
    ) -> None:
        self._network, self.replicas = network, replicas
        self.views = {address: [(0.0, view)] for address in founders}
        self._committed = {view.committed}

    def note_milestone(self, node: str, what: str) -> None:
        if (milestone := Milestone(node, self.now, what)) not in self.milestones[-1:]:
            self.milestones.append(milestone)

    def call(self, node: str, start: float, label: str) -> None:
        self.calls.append(Span(node, start, self.now, label))

    def send(
        self,
        sender: str,
        receiver: str,
        message: Message,
        view: ClusterView | None,
        delays: list[float],
    ) -> None:
        if view and self._is_news(view, sender):
            self.views.setdefault(sender, []).append((self.now, view))
            if view.committed not in self._committed:
                self._committed.add(view.committed)
                self.note_milestone(sender, "configuration")
        if isinstance(message, BatchCommit):
            self.note_milestone(sender, "commit")
        flight = Flight(sender, receiver, traffic_of(message), self.now, None)
        for delay in delays:
            self._network.scheduler.after(delay, self._arrive, flight, view)
        if not delays and flight.traffic != "gossip":
            self.flights.append(flight)

    def _arrive(self, flight: Flight, view: ClusterView | None) -> None:
        network, (sender, receiver, *_) = self._network, flight
        arrives = receiver in network.nodes and network.reaches(sender, receiver)
        # Most gossip tells nobody anything, and would hide the rest.
        if flight.traffic != "gossip" or (arrives and view and self._is_news(view, receiver)):
            self.flights.append(flight._replace(arrived=self.now if arrives else None))

    def _is_news(self, view: ClusterView, node: str) -> bool:
        known = self.views.get(node)
        return not known or known[-1][1].join(view) != known[-1][1]
