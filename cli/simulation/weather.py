"""When each message arrives, if it does.

Stale reads need some messages to be far slower than whole calls, which evenly spread delays almost
never give. So a message is either prompt or slow, by its link and by what it carries.
"""

from random import Random

from rla.cli.simulation.plan import Climate, Traffic
from rla.core.cluster import Message
from rla.core.cluster.messages import Learnt, Merge, Page, Reply, Request, Scan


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

    def calm(self) -> None:
        self.climate = Climate()

    def delays(self, sender: str, receiver: str, message: Message, now: float) -> list[float]:
        climate, chance, traffic = self.climate, self._random.random, traffic_of(message)
        if chance() < climate.loss:
            return []
        ticks = 0.2 + 0.8 * chance() + climate.detours.get((sender, receiver, traffic), 0)
        if chance() < climate.stragglers:
            ticks += 100 * climate.lag * chance()
        elif self._is_slow(sender, receiver, now) or chance() < climate.slow_traffic.get(
            traffic, 0
        ):
            ticks += climate.lag * (0.25 + 0.75 * chance())
        if chance() < climate.duplication:
            return [ticks * climate.tick, (ticks + climate.lag * chance()) * climate.tick]
        return [ticks * climate.tick]

    def _is_slow(self, sender: str, receiver: str, now: float) -> bool:
        climate = self.climate
        if not climate.slow_links:
            return False
        slow, until = self._links.get((sender, receiver), (False, 0.0))
        if until <= now:
            slow = self._random.random() < climate.slow_links
            self._links[sender, receiver] = slow, now + climate.link_life * climate.tick
        return slow
