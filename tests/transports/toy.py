"""A whole transport on `Driver`, in trio's virtual time. Subclasses of `Process` break it."""

from contextlib import asynccontextmanager
from itertools import count
from random import Random

import trio
from trio.testing import MockClock

from rla.core import ProtocolError
from rla.core.cluster import ClientState, Disconnected, Received, ReplicaState, Synced
from rla.transports import Client, Driver
from rla.transports.conformance import check_transport

LATENCY, SYNC_SECONDS = 0.001, 0.02


class Process(Client):
    """A replica if it has a `disk`, which outlives it, and otherwise a client."""

    driver_class = Driver

    def __init__(self, toy, address=None, disk=None):
        self.toy, self.address, self.disk, self.is_up = toy, address, disk, True
        self.links, self.unsynced = {}, []  # a link is (the peer, what the peer calls us)

    def run(self, state, effects):
        callbacks = {"now": self.now, "later": self.later, "send": self.send, "store": self.store}
        self.driver = self.driver_class(state, **callbacks)
        self.driver.perform(effects)

    def stop(self):
        self.is_up = False
        self.driver.close()
        while self.links:
            self.hang_up(next(iter(self.links)))

    async def submit(self, call):
        return await self.driver.submit(call)

    def entropy(self):
        return self.toy.random.getrandbits(128)

    def now(self):
        return trio.current_time()

    def later(self, delay, action):
        self.toy.after(delay, action)

    def send(self, send):
        if isinstance(send.to, str) and send.to not in self.links:
            if peer := self.toy.running.get(send.to):
                number = next(self.toy.numbers)
                self.links[send.to], peer.links[number] = (peer, number), (self, send.to)
            else:
                self.toy.after(LATENCY, self.unreachable, send.to)
        if link := self.links.get(send.to):
            self.toy.after(LATENCY, link[0].receive, link[1], send.message)

    def receive(self, source, message):
        if source in self.links:
            try:
                self.driver.step(Received(source, message))
            except ProtocolError:
                self.refuse(source)

    def refuse(self, source):
        self.hang_up(source)

    def hang_up(self, name):
        peer, our_name = self.links.pop(name)
        del peer.links[our_name]
        self.toy.after(LATENCY, self.ended, name)
        self.toy.after(LATENCY, peer.ended, our_name)

    def unreachable(self, address):
        self.driver.step(Disconnected(address, "connection refused"))

    def ended(self, source):
        self.driver.step(Disconnected(source))

    def store(self, store):
        self.unsynced.append(store)
        if len(self.unsynced) == 1:
            self.toy.after(SYNC_SECONDS, self.sync, 1)

    def sync(self, stores):
        if self.is_up:
            batch, self.unsynced = self.unsynced[:stores], self.unsynced[stores:]
            if self.unsynced:
                self.toy.after(SYNC_SECONDS, self.sync, len(self.unsynced))
            self.write(batch)

    def write(self, batch):
        self.disk += batch
        self.driver.step(Synced(batch[-1].version))


class TrioTasks:
    """The part of a harness that every transport on trio has."""

    sleep = staticmethod(trio.sleep)

    async def gather(self, *work):
        async def wait(each):
            await each

        async with trio.open_nursery() as nursery:
            for each in work:
                nursery.start_soon(wait, each)

    async def cancel_after(self, seconds, work):
        with trio.move_on_after(seconds):
            await work


class Toy(TrioTasks):
    """The network, and the harness."""

    def __init__(self, nursery, client=Process, replica=Process):
        self.nursery, self.client, self.replica = nursery, client, replica
        self.random, self.numbers, self.disks, self.running = Random(0), count(1), {}, {}

    def after(self, delay, action, *arguments):
        async def wait(until):
            await trio.sleep_until(until)
            action(*arguments)

        # No two actions are due at once, since trio would run them in a random order.
        self.nursery.start_soon(wait, trio.current_time() + delay + next(self.numbers) * 1e-9)

    async def start_replica(self):
        address = f"r{len(self.disks)}:1"
        self.disks[address] = []
        await self.restart_replica(address)
        return address

    async def restart_replica(self, address):
        process = self.running[address] = self.replica(self, address, self.disks[address])
        process.run(*ReplicaState.start(address[:-2], process.disk, entropy=process.entropy()))

    async def stop_replica(self, address):
        self.running.pop(address).stop()

    @asynccontextmanager
    async def connect(self, addresses, *, timeout):
        process = self.client(self)
        process.run(*ClientState.start(addresses, entropy=process.entropy(), timeout=timeout))
        try:
            yield process
        finally:
            process.stop()


def check_toy(checks, **processes):
    async def main():
        async with trio.open_nursery() as nursery:
            try:
                await check_transport(Toy(nursery, **processes), checks, patience=10)
            except AssertionError as failure:
                return failure
            finally:
                nursery.cancel_scope.cancel()

    if failure := trio.run(main, clock=MockClock(autojump_threshold=0)):
        raise failure
