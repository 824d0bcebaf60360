"""Group commit: all the stores that gather before a sync go into it."""

import time
from collections.abc import Callable
from typing import Final, TypeVar

from rla.core.cluster import Store, Synced
from rla.transports.net.loop import Callback
from rla.transports.storage.folder import Storage, probe
from rla.transports.tuning import Tuning

T = TypeVar("T")

SLOW_SECONDS: Final = 0.002
"""A commit that takes longer is slow."""


class Disk:
    """`commit` and `probe` block, on any one thread. The rest belongs to the event loop."""

    def __init__(self, storage: Storage, tuning: Tuning, on_store: Callback | None = None) -> None:
        self.tuning = tuning
        self._storage, self._on_store = storage, on_store
        self.waiting: list[Store] = []
        self.syncs, self.sync_seconds = 0, 0.0
        self._slow_commits = 0  # in a row
        self.wants_probe = False
        self._busy_since: float | None = None
        self._idle_since = time.monotonic()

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

    @property
    def is_stalled(self) -> bool:
        since = self._busy_since
        return since is not None and time.monotonic() - since > self.tuning.stall_seconds

    def probe_if_idle(self) -> None:
        """Or a disk that hangs would go unnoticed until the cluster needed it."""
        is_due = time.monotonic() - self._idle_since >= self.tuning.probe_seconds
        self.wants_probe = is_due and self._busy_since is None

    def take(self) -> list[Store]:
        stores, self.waiting = self.waiting, []
        return stores

    def commit(self, stores: list[Store]) -> Synced:
        seconds = self._timed(self._storage.write, stores)
        self.syncs += 1
        self.sync_seconds += seconds
        self._slow_commits = self._slow_commits + 1 if seconds > SLOW_SECONDS else 0
        return Synced(stores[-1].version)

    def probe(self) -> None:
        self._timed(probe, self._storage)

    def _timed(self, work: Callable[[T], None], argument: T) -> float:
        self._busy_since, self.wants_probe = (began := time.monotonic()), False
        work(argument)
        self._idle_since, self._busy_since = time.monotonic(), None
        return self._idle_since - began
