"""Whether a client is in contact with its cluster, judged at each heartbeat."""

import math
from collections.abc import Set
from typing import Final

from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.frozen import evolve, frozen

_PATIENCE_BEATS: Final = 3
_SUSPENDED_SECONDS: Final = 4.0  # with no heartbeat, which shows that the process did not run


@frozen
class Contact:
    """Logs, errors and takeovers depend on this, and whether a cache is checked before it is used.
    No guarantee does."""

    heard: frozenset[str] = frozenset()  # replicas, since the last heartbeat
    holds: bool | None = None  # None until a new client has found out
    silent_beats: int = 0  # in a row, without quorums
    hopeless_beats: int = 0  # in a row, with so many replicas gone for good that none can be had
    beat_at: float = math.inf  # the time of the last heartbeat
    woke_at: int | None = None  # the last round before a suspension, until a later one is answered

    def hearing(self, replica: str, view: ClusterView | None) -> "Contact":
        heard = self.heard | {replica}
        if view and view.has_quorums(heard):
            return evolve(self, heard=heard, holds=True, silent_beats=0, hopeless_beats=0)
        return evolve(self, heard=heard)

    def beat(self, view: ClusterView | None, gone: Set[str], now: float) -> "Contact":
        if view and view.has_quorums(self.heard):
            return Contact(holds=True, beat_at=now, woke_at=self.woke_at)
        silent = self.silent_beats + 1
        is_hopeless = view is not None and not view.has_quorums(set(view.replicas) - gone)
        holds = self.holds if silent < _PATIENCE_BEATS else False
        hopeless = self.hopeless_beats + 1 if is_hopeless else 0
        return Contact(frozenset(), holds, silent, hopeless, now, self.woke_at)

    def at_time(self, now: float, last_round: int) -> "Contact":
        was_suspended = now - self.beat_at > _SUSPENDED_SECONDS
        return evolve(self, beat_at=now, woke_at=last_round) if was_suspended else self

    def answered(self, round: int) -> "Contact":
        is_news = self.woke_at is not None and round > self.woke_at
        return evolve(self, woke_at=None) if is_news else self

    @property
    def is_out_of_touch(self) -> bool:
        """Whether the cluster may have gone through epochs that the client has not heard of."""
        return self.woke_at is not None or self.holds is False

    @property
    def is_hopeless(self) -> bool:
        """Only after a wait, since a replica that remains may yet tell of a newer view."""
        return self.hopeless_beats >= _PATIENCE_BEATS
