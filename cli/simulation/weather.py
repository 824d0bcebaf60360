"""When each message arrives, if it does.

Stale reads need some messages to be far slower than whole calls, which evenly spread delays almost
never give. So a message is either prompt or slow, by its link and by what it carries.
"""

from collections.abc import Sequence
from random import Random
from typing import Final

from rla.cli.simulation.plan import Climate, Traffic
from rla.core.cluster import Message
from rla.core.cluster.messages import Learnt, Merge, Page, Reply, Request, Scan

STAGGER: Final = 5.0
"""In ticks: longer than an update takes."""


def traffic_of(message: Message) -> Traffic:
    match message:
        case Request(asks=asks):
            return "read" if all(ask.delta is None for ask in asks) else "write"
        case Reply():
            return "reply"
        case Learnt():
            return "commit"
        case Scan() | Page() | Merge():
            return "transfer"
        case _:
            return "gossip"


class Weather:
    def __init__(self, climate: Climate, random: Random) -> None:
        self.climate, self._random = climate, random
        self._links: dict[tuple[str, str], tuple[bool, float]] = {}  # whether slow, until when
        self._staggered: tuple[str, Sequence[str]] = ("", ())

    def calm(self) -> None:
        self.climate = Climate()

    def stagger(self, client: str, replicas: Sequence[str]) -> None:
        """Have each of this client's rounds reach the replicas one by one."""
        self._staggered = client, replicas

    def delays(self, sender: str, receiver: str, message: Message, now: float) -> list[float]:
        climate, chance = self.climate, self._random.random
        if chance() < climate.loss:
            return []
        ticks = 0.2 + 0.8 * chance()
        victim, replicas = self._staggered
        if sender == victim and isinstance(message, Request):
            ticks += STAGGER * ((replicas.index(receiver) + message.round) % len(replicas))
        elif chance() < climate.stragglers:
            ticks += 100 * climate.lag * chance()
        elif self._is_slow(sender, receiver, message, now):
            ticks += climate.lag * (0.25 + 0.75 * chance())
        if chance() < climate.duplication:
            return [ticks * climate.tick, (ticks + climate.lag * chance()) * climate.tick]
        return [ticks * climate.tick]

    def _is_slow(self, sender: str, receiver: str, message: Message, now: float) -> bool:
        climate, chance = self.climate, self._random.random
        if receiver == climate.distant and isinstance(message, Reply):
            return True
        slow, until = self._links.get((sender, receiver), (False, 0.0))
        if until <= now or not climate.slow_links:
            slow = chance() < climate.slow_links
            self._links[sender, receiver] = slow, now + climate.link_life * climate.tick
        return slow or chance() < climate.slow_traffic.get(traffic_of(message), 0)
