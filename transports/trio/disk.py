"""Group commit on a thread of its own: all that comes in during one sync goes into the next."""

import queue
import time
from collections.abc import Callable
from functools import partial
from typing import Final

import trio

from rla.core.cluster import Store, Synced
from rla.transports.storage.folder import Storage
from rla.transports.trio.background import background

BACKLOG: Final = 1024
"""With this many stores waiting for the disk, the replica reads no further requests."""


class Disk:
    def __init__(self, storage: Storage, deliver: Callable[[Synced], None]) -> None:
        self._storage, self._deliver = storage, deliver
        self._unsynced: queue.SimpleQueue[Store | None] = queue.SimpleQueue()
        self._running = True
        self.syncs, self.sync_seconds = 0, 0.0

    def store(self, store: Store) -> None:
        self._unsynced.put(store)

    def is_behind(self) -> bool:
        return self._unsynced.qsize() >= BACKLOG

    async def run(self) -> None:
        """Until cancelled, or until a write fails."""
        # Its own limiter: the thread is long-lived, and must not use up the program's pool.
        in_thread = partial(trio.to_thread.run_sync, limiter=trio.CapacityLimiter(1))
        async with background() as nursery:
            nursery.start_soon(in_thread, self._write, trio.lowlevel.current_trio_token())
            try:
                await trio.sleep_forever()
            finally:
                self._running = False
                self._unsynced.put(None)

    def _write(self, token: trio.lowlevel.TrioToken) -> None:
        while True:
            batch = [self._unsynced.get()]
            while not self._unsynced.empty():
                batch.append(self._unsynced.get())
            if not self._running:
                return  # nothing that is left unwritten was acknowledged
            stores, began = [store for store in batch if store], time.perf_counter()
            self._storage.write(stores)
            self.syncs += 1
            self.sync_seconds += time.perf_counter() - began
            token.run_sync_soon(self._report, Synced(stores[-1].version))

    def _report(self, synced: Synced) -> None:
        if self._running:
            self._deliver(synced)
