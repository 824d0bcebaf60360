"""Replica processes, each behind its own proxy, and what can be done to one."""

import os
import shutil
import signal
import tempfile
import time
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path

import trio

from rla.cli.processes import Replicas
from rla.core.cluster import split_address
from rla.core.cluster.protocol.keys import is_key_type
from rla.core.lattices.key import EncodedKey, KeyValue
from rla.core.machine.names import LINEAGE, POSITIONS
from rla.transports.storage.stopped import read_stopped
from tests.chaos import lattice
from tests.chaos.failure import PATIENCE, Failure
from tests.chaos.proxy import HOST, Proxy

LOG_LINES = 60


def is_live_key(write):
    if not is_key_type(write.type):
        return False
    state = EncodedKey().load_all(wire for _, wire in write.pieces)
    return KeyValue.accepted_in(state).value is not None


class Node:
    """A replica that runs whenever no fault holds it down. Faults may overlap, and may strike
    while it is still starting."""

    def __init__(self, process, port, proxy):
        self.process, self.proxy, self.address = process, proxy, proxy.address
        self._port = port
        self._holds = 0
        self._retired = False
        process.options = ("--advertise", self.address, *lattice.OPTION)
        process.spawn()

    @property
    def pid(self):
        return self.process.pid

    @property
    def _should_run(self):
        return not (self._holds or self._retired)

    def check_alive(self):
        if self._should_run and not self.process.running:
            raise self._failure(f"died on its own, with status {self.process.wait()}")

    def _failure(self, what):
        lines = self.process.log().splitlines()[-LOG_LINES:]
        return Failure("\n    ".join([f"replica {self.address} {what}; its log ends:", *lines]))

    async def wait_until_up(self):
        with trio.move_on_after(PATIENCE) as patience:
            while not (self._retired or await self._listens()):
                await trio.sleep(0.05)
        if patience.cancelled_caught:
            raise self._failure("does not start")

    async def _listens(self):
        with suppress(OSError):
            async with await trio.open_tcp_stream(HOST, self._port):
                return True
        return False

    def _kill(self):
        self.check_alive()  # or the kill would cover up its death
        self.process.kill()

    @contextmanager
    def killed(self):
        self._kill()
        self._holds += 1
        yield  # no `finally`: a run that is being torn down must start nothing
        self._holds -= 1
        if self._should_run:
            self.process.spawn()

    @contextmanager
    def paused(self):
        self.process.signal(signal.SIGSTOP)
        yield
        self.process.signal(signal.SIGCONT)

    def names_on_disk(self):
        """Those of objects and of tombstones, read from a copy that no write could tear. The live
        keys of a CASMap are left out, as they are from a status."""
        with tempfile.TemporaryDirectory() as scratch:
            with self.paused():
                os.waitid(os.P_PID, self.process.pid, os.WSTOPPED | os.WNOWAIT)
                copy = shutil.copytree(self.process.folder, Path(scratch, "copy"))
            stores = read_stopped(copy, Path(scratch))
            names = {it.name for store in stores for it in store.writes if not is_live_key(it)}
            return len(names - {LINEAGE, POSITIONS})

    def wipe(self):
        with self.killed():
            shutil.rmtree(self.process.folder)

    def retire(self):
        self._kill()
        self._retired = True
        shutil.rmtree(self.process.folder)


class Fleet:
    """`nodes` are the replicas in use, oldest first."""

    def __init__(self, nursery, replicas, timeline, random):
        self.nodes = []
        self._timeline = timeline
        self._nursery, self._replicas, self._random = nursery, replicas, random

    async def start(self):
        process = self._replicas.add()
        _, port = split_address(process.address)
        if not port:
            raise Failure("the run needs Linux, which can reserve a replica's port for its proxy")
        node = Node(process, port, await Proxy.start(self._nursery, port, self._random))
        self.nodes.append(node)
        return node

    def retire(self, node):
        """Its proxy stays, so that those who remember the address reach no stranger there."""
        node.retire()
        self.nodes.remove(node)

    def note(self, event):
        """Kept beside the logs, on the history's clock, to explain a failed run."""
        print(time.monotonic(), event, file=self._timeline, flush=True)

    def addresses(self):
        return [node.address for node in self.nodes]

    async def wait_until_up(self):
        for node in list(self.nodes):
            await node.wait_until_up()

    def check_alive(self):
        for node in self.nodes:
            node.check_alive()

    async def watch(self):
        while True:
            self.check_alive()
            await trio.sleep(0.2)


@asynccontextmanager
async def open_fleet(folder, size, random):
    """Blank replicas that listen. However the block ends, no process outlives it."""
    with Replicas(folder) as replicas, open(folder / "faults.txt", "w") as timeline:
        async with trio.open_nursery() as nursery:
            fleet = Fleet(nursery, replicas, timeline, random)
            nursery.start_soon(fleet.watch)
            for _ in range(size):
                await fleet.start()
            await fleet.wait_until_up()
            yield fleet
            fleet.check_alive()
            nursery.cancel_scope.cancel()
