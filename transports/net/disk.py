"""Group commit: all the stores that gather before a sync go into it."""

import time
from typing import Final

from rla.core.cluster import Store, Synced
from rla.transports.net.loop import Callback
from rla.transports.storage.folder import Storage
from rla.transports.tuning import Tuning

SLOW_SECONDS: Final = 0.002
"""A commit that takes longer is slow."""


class Disk:
    """`commit` blocks, on any one thread. The rest belongs to the event loop."""

    def __init__(self, storage: Storage, tuning: Tuning, on_store: Callback | None = None) -> None:
        self.tuning = tuning
        self._storage, self._on_store = storage, on_store
        self.waiting: list[Store] = []
        self.syncs, self.sync_seconds = 0, 0.0
        self._slow_commits = 0  # in a row

    def store(self, store: Store) -> None:
        self.waiting.append(store)
        if self._on_store:
            self._on_store()

    def excess(self) -> int:
        count, backlog = len(self.waiting), self.tuning.backlog
        return 0 if count < backlog else count - backlog + 1

    @property
    def is_slow(self) -> bool:
        """Not judged by an average, which a few waits for a busy CPU would raise."""
        return self._slow_commits >= self.tuning.slow_commits

    def take(self) -> list[Store]:
        stores, self.waiting = self.waiting, []
        return stores

    def commit(self, stores: list[Store]) -> Synced:
        began = time.perf_counter()
        self._storage.write(stores)
        seconds = time.perf_counter() - began
        self.syncs += 1
        self.sync_seconds += seconds
        self._slow_commits = self._slow_commits + 1 if seconds > SLOW_SECONDS else 0
        return Synced(stores[-1].version)
