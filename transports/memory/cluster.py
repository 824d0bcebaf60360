"""A cluster in memory, and the handles to run it and to break it."""

import math
from collections.abc import Awaitable, Iterable
from random import Random
from typing import Any, TypeVar

from rla.core import Custom, InvalidValue, Unavailable
from rla.core.cluster import Store
from rla.core.cluster.protocol.configuration import ClusterConfiguration
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.machine.address import listed
from rla.core.view import View
from rla.transports.client import Client
from rla.transports.memory.blocking import BlockingMemoryClient
from rla.transports.memory.network import Faults, VirtualNetwork
from rla.transports.memory.nodes import MemoryClient, MemoryReplica
from rla.transports.memory.scheduler import Future, Scheduler, Task, result_of
from rla.transports.synchronous import BlockingClient

T = TypeVar("T")


class Simulation:
    """Virtual time and a seeded network, with the ways to run tasks in them."""

    _sizes = Sizes()

    def __init__(self, seed: int, faults: Faults | None) -> None:
        self._scheduler = Scheduler()
        self._network = VirtualNetwork(
            self._scheduler, Random(seed), faults or Faults(), self._sizes
        )

    @property
    def now(self) -> float:
        """Virtual seconds since the start."""
        return self._scheduler.now

    @property
    def faults(self) -> Faults:
        """How the network and the disks behave. It can be set at any time."""
        return self._network.faults

    @faults.setter
    def faults(self, faults: Faults) -> None:
        self._network.faults = faults

    def heal(self) -> None:
        """End all partitions."""
        self._network.sides.clear()

    def run(self, main: Awaitable[T], *, limit: float = 600.0) -> T:
        """Run `main` with no event loop, the same way every time, and give its result.

        Raises what `main` raises, or else what a spawned task raised that nobody awaited, or
        Unavailable if `main` is not done after `limit` virtual seconds.
        """
        scheduler, task = self._scheduler, self.spawn(main)
        deadline = scheduler.now + limit
        while not task.done and scheduler.now < deadline:
            scheduler.step()
        finished = task.done
        task.cancel()
        failed, scheduler.failed = scheduler.failed, []
        for culprit in [task] if task in failed else failed:
            result_of(culprit)
        if not finished:
            raise Unavailable(f"still not done after {limit:g} virtual seconds: see limit=")
        return result_of(task)

    def advance(self, seconds: float) -> None:
        """Let virtual time pass, from code with no event loop."""
        self.run(self.sleep(seconds), limit=math.inf)

    def spawn(self, work: Awaitable[T]) -> Task[T]:
        """Run `work` beside the caller, in virtual time."""
        return Task(self._scheduler, work)

    async def gather(self, *work: Awaitable[T]) -> list[T]:
        """Run all of `work` at once, and give the results in order. The first to fail cancels
        the rest."""
        ended: Future[None] = Future(self._scheduler)
        results: dict[int, T] = {}

        async def collect(position: int, task: Task[T]) -> None:
            try:
                results[position] = await task
            except Exception as error:
                ended.finish(error=error)
            if len(results) == len(work):
                ended.finish()

        tasks = [self.spawn(each) for each in work]
        collectors = [self.spawn(collect(*pair)) for pair in enumerate(tasks)]
        try:
            if work:
                await ended
        finally:
            for task in (*collectors, *tasks):
                task.cancel()
        return [results[position] for position in range(len(work))]

    async def sleep(self, seconds: float) -> None:
        """Let virtual time pass."""
        if not seconds >= 0:
            raise InvalidValue(f"cannot sleep for {seconds} seconds")
        alarm: Future[None] = Future(self._scheduler)
        self._scheduler.after(seconds, alarm.finish)
        await alarm

    def _new_id(self) -> str:
        return f"{self._network.random.getrandbits(64):016x}"


class Cluster(Simulation):
    """A formed cluster of `replicas` replicas, or with 0, a place to start blank ones.

    Time passes only while something is awaited.
    """

    def __init__(
        self,
        replicas: int = 3,
        *,
        seed: int = 0,
        faults: Faults | None = None,
        lattices: Iterable[Custom[Any]] = (),
    ) -> None:
        if type(replicas) is not int or replicas < 0:
            raise InvalidValue(f"{replicas!r} is not a number of replicas")
        super().__init__(seed, faults)
        self._lattices = tuple(lattices)
        self._replicas: dict[str, MemoryReplica] = {}
        self._clients: list[MemoryClient] = []
        founders = {self._new_id(): _address(number) for number in range(1, replicas + 1)}
        formed = Store(1, View(ClusterConfiguration.founding(founders)), ())
        for id, address in founders.items():
            self._start(address, id, [formed], self._lattices)

    @property
    def addresses(self) -> tuple[str, ...]:
        """Of every replica ever started, in that order: "r1:7400", "r2:7400" and so on."""
        return tuple(self._replicas)

    def client(self, seeds: Iterable[str] | None = None, *, timeout: float | None = 10.0) -> Client:
        """A new client, which finds the cluster through `seeds`: by default, all replicas."""
        return self._connect(seeds, timeout)

    def blocking_client(
        self, seeds: Iterable[str] | None = None, *, timeout: float | None = 10.0
    ) -> BlockingClient:
        """As `client`, but for the handles of `rla.adt.blocking`. Use it from one thread at a time,
        and outside `run`. Its timeouts are in virtual seconds."""
        return BlockingMemoryClient(self._scheduler, self._connect(seeds, timeout))

    def _connect(self, seeds: Iterable[str] | None, timeout: float | None) -> MemoryClient:
        addresses = self.addresses if seeds is None else listed(seeds)
        client = MemoryClient(self._network, f"c{len(self._clients) + 1}", addresses, timeout)
        self._clients.append(client)
        return client

    def start_replica(self, *, lattices: Iterable[Custom[Any]] | None = None) -> str:
        """Start a blank replica, and give its address for `Client.reconfigure`."""
        address = _address(len(self._replicas) + 1)
        known = self._lattices if lattices is None else tuple(lattices)
        self._start(address, self._new_id(), [], known)
        return address

    def crash(self, node: str | Client) -> None:
        """Stop a client for good, or a replica, which may lose what it had not synced."""
        self._node(node).crash()

    def restart(self, address: str, *, wipe: bool = False) -> None:
        """Start a replica again from its disk, or, with `wipe`, as a blank one."""
        if not isinstance(address, str):
            raise InvalidValue("only a replica can be restarted: make a new client instead")
        self.crash(address)
        old = self._replicas[address]
        id, disk = (self._new_id(), []) if wipe else (old.id, old.disk)
        self._start(address, id, disk, old.lattices)

    def partition(self, *nodes: str | Client) -> None:
        """Cut these replicas and clients off from all others, until `heal`."""
        self._network.sides.append(frozenset(self._node(node).name for node in nodes))

    def _start(
        self, address: str, id: str, disk: list[Store], lattices: tuple[Custom[Any], ...]
    ) -> None:
        self._replicas[address] = MemoryReplica(self._network, address, id, disk, lattices)

    def _node(self, node: str | Client) -> MemoryReplica | MemoryClient:
        node = node.node if isinstance(node, BlockingMemoryClient) else node
        if isinstance(node, MemoryClient) and node in self._clients:
            return node
        if isinstance(node, str) and node in self._replicas:
            return self._replicas[node]
        raise InvalidValue(f"{node!r} is not a client of this cluster or one of {self.addresses}")


class OpenCluster(Cluster):
    """A cluster with sizes of the caller's choosing and its parts laid open, for the simulator."""

    def __init__(
        self,
        replicas: int = 3,
        *,
        seed: int = 0,
        faults: Faults | None = None,
        lattices: Iterable[Custom[Any]] = (),
        sizes: Sizes,
    ) -> None:
        self._sizes = sizes
        super().__init__(replicas, seed=seed, faults=faults, lattices=lattices)
        self.network, self.replicas = self._network, self._replicas

    def move(self, address: str) -> str:
        """Stop a replica, start it from its disk at a new address, and give that address."""
        self.crash(address)
        old, new = self.replicas[address], _address(len(self.replicas) + 1)
        self._start(new, old.id, list(old.disk), old.lattices)
        return new


def _address(number: int) -> str:
    return f"r{number}:7400"
