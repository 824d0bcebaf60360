"""Whether a client is in contact with its cluster, judged at each heartbeat."""

from collections.abc import Set
from typing import Final

from attrs import frozen

from rla.core.cluster.protocol.configuration import ClusterView
from rla.core.collections.copying import evolve

_PATIENCE_BEATS: Final = 3


@frozen
class Contact:
    """Only logs, errors and takeovers depend on this. No round does."""

    heard: frozenset[str] = frozenset()  # replicas, since the last heartbeat
    holds: bool | None = None  # None until a new client has found out
    silent_beats: int = 0  # in a row, without quorums
    hopeless_beats: int = 0  # in a row, with so many replicas gone for good that none can be had

    def hearing(self, replica: str, view: ClusterView | None) -> "Contact":
        heard = self.heard | {replica}
        if view and view.has_quorums(heard):
            return Contact(heard, True)
        return evolve(self, heard=heard)

    def beat(self, view: ClusterView | None, gone: Set[str]) -> "Contact":
        if view and view.has_quorums(self.heard):
            return Contact(holds=True)
        silent = self.silent_beats + 1
        is_hopeless = view is not None and not view.has_quorums(set(view.replicas) - gone)
        holds = self.holds if silent < _PATIENCE_BEATS else False
        return Contact(frozenset(), holds, silent, self.hopeless_beats + 1 if is_hopeless else 0)

    @property
    def is_hopeless(self) -> bool:
        """Only after a wait, since a replica that remains may yet tell of a newer view."""
        return self.hopeless_beats >= _PATIENCE_BEATS
