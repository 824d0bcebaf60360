"""Network faults: the delay, loss and duplication of each message.

Stale reads need some messages to be far slower than whole calls, which evenly spread delays almost
never give. So a message is either prompt or slow, by its link and by what it carries.
"""

from random import Random

from rla.core.cluster import Message
from rla.core.cluster.protocol.messages import (
    BatchCommit,
    BatchRequest,
    BatchResponse,
    Merge,
    Page,
    Scan,
)
from rla.verify.simulation.plan import FaultRates, Traffic


def traffic_of(message: Message) -> Traffic:
    match message:
        case BatchRequest(asks=asks):
            return "read" if all(ask.delta is None for ask in asks) else "write"
        case BatchResponse():
            return "response"
        case BatchCommit():
            return "commit"
        case Scan() | Page() | Merge():
            return "transfer"
        case _:
            return "gossip"


class NetworkFaults:
    def __init__(self, rates: FaultRates, random: Random) -> None:
        self.rates, self._random = rates, random
        self._links: dict[tuple[str, str], tuple[bool, float]] = {}  # (is slow, until when)

    def calm(self) -> None:
        self.rates = FaultRates()

    def delays(self, sender: str, receiver: str, message: Message, now: float) -> list[float]:
        rates, chance, traffic = self.rates, self._random.random, traffic_of(message)
        if chance() < rates.loss:
            return []
        ticks = 0.2 + 0.8 * chance() + rates.detours.get((sender, receiver, traffic), 0)
        if chance() < rates.stragglers:
            ticks += 100 * rates.lag * chance()
        elif self._is_slow(sender, receiver, now) or chance() < rates.slow_traffic.get(traffic, 0):
            ticks += rates.lag * (0.25 + 0.75 * chance())
        if chance() < rates.duplication:
            return [ticks * rates.tick, (ticks + rates.lag * chance()) * rates.tick]
        return [ticks * rates.tick]

    def _is_slow(self, sender: str, receiver: str, now: float) -> bool:
        rates = self.rates
        if not rates.slow_links:
            return False
        slow, until = self._links.get((sender, receiver), (False, 0.0))
        if until <= now:
            slow = self._random.random() < rates.slow_links
            self._links[sender, receiver] = slow, now + rates.link_life * rates.tick
        return slow
