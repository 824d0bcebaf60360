"""Counts the rounds and messages of calls to a three-replica cluster on the memory transport."""

from rla.core import SetOf
from rla.core.cluster import Received
from rla.core.cluster.protocol.calls import Constant, UpdateAndQuery
from rla.core.cluster.protocol.messages import (
    BatchRequest,
    BatchResponse,
    Merge,
    Page,
    Scan,
    Status,
)
from rla.core.cluster.protocol.object_type import ObjectType
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.lattices.storable import encode_state
from rla.transports.memory import Faults
from rla.transports.memory.cluster import OpenCluster
from tests.bounds.cost import Cost

UNIT = 0.0001  # seconds in one unit of a schedule
WIDE = Sizes(narrow_rounds=0)  # so that the schedule alone decides who answers first
_SETS = SetOf(int)


class Metered:
    """A cluster with connected clients, whose messages follow a schedule and are counted."""

    def __init__(self, clients, spare=0):
        self.cluster = OpenCluster(faults=Faults(delay=(UNIT, UNIT), sync=(0, 0)), sizes=WIDE)
        self.clients = [self.cluster.client() for _ in range(clients)]
        self.spare = [self.cluster.start_replica() for _ in range(spare)]
        self._numbers = {client.name: n for n, client in enumerate(self.clients)}
        self.costs = [Cost() for _ in self.clients]
        for number, client in enumerate(self.clients):
            self._count_completions(number, client)
        self.settle()

    def settle(self):
        """Let all that is under way end, proposals that outlive their calls too."""
        self.cluster.run(self.cluster.sleep(400 * UNIT))

    def follow(self, schedule):
        """Count afresh, and let `schedule` decide the delays from now on."""
        self.costs = [Cost() for _ in self.clients]
        self._schedule, self._origin = schedule, self.cluster.now
        self.cluster._network.delays = self._delays

    def measure(self, schedule, calls):
        """Client n awaits `calls[n]`."""

        async def at_its_time(number, call):
            await self.cluster.sleep(schedule.start(number) * UNIT)
            await call

        self.follow(schedule)
        self.cluster.run(self.cluster.gather(*(at_its_time(*each) for each in enumerate(calls))))
        self.settle()
        return self.costs[: len(calls)]

    def _delays(self, sender, receiver, message):
        client, replica = (sender, receiver) if sender in self._numbers else (receiver, sender)
        if client not in self._numbers:
            return [UNIT]
        number = self._numbers[client]
        cost = self.costs[number]
        cost.messages += 1
        if isinstance(message, BatchRequest | Scan | Merge):
            cost.requests[message.round] += 1
        now = (self.cluster.now - self._origin) / UNIT
        news = isinstance(message, Status) and message.round == 0
        position = self.cluster.addresses.index(replica)
        return [UNIT * self._schedule.delay(now, number, position, news=news)]

    def _count_completions(self, number, client):
        handle = client.handle

        def counting(event):
            before = client.state._rounds.open
            handle(event)
            if isinstance(event, Received) and isinstance(event.message, BatchResponse | Page):
                round = event.message.round
                self.costs[number].completed += (
                    round in before and round not in client.state._rounds.open
                )

        client.handle = counting


def propose(client, element):
    """An update and a query in one, as the paper's `propose` is."""
    return client.submit(
        UpdateAndQuery("set", ObjectType.of("set", _SETS), Constant(encode_state(_SETS, {element})))
    )


def _with_a_set(clients, spare=0, *, stale=False):
    metered = Metered(clients + 1, spare)
    cluster, founder = metered.cluster, metered.clients[-1]
    if stale:
        cluster.partition(cluster.addresses[1])
    cluster.run(propose(founder, -1))
    metered.settle()
    cluster.heal()
    return metered


def proposals(schedule, c, *, stale=False):
    """`c` clients each propose an element. If `stale`, a replica missed an earlier proposal."""
    metered = _with_a_set(c, stale=stale)
    return metered.measure(schedule, [propose(metered.clients[n], n) for n in range(c)])


def reconfigurations(schedule, c):
    """`c` clients each add a replica, with all that `Client.reconfigure` does."""
    metered = _with_a_set(c, spare=c)
    pairs = zip(metered.clients, metered.spare, strict=False)
    return metered.measure(schedule, [client.reconfigure(add=[new]) for client, new in pairs])


def proposal_among_reconfigurations(schedule, n):
    """The cost of one proposal while `n` other clients each add a replica."""
    metered = _with_a_set(1 + n, spare=n)
    victim, *others = metered.clients
    pairs = zip(others, metered.spare, strict=False)
    changes = [client.reconfigure(add=[new]) for client, new in pairs]
    return metered.measure(schedule, [propose(victim, 0), *changes])[:1]
