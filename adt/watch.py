"""Following an object: read it, wait until it may have changed, and read it again."""

import operator
from collections.abc import Callable
from typing import Generic, Self, TypeVar

from rla.adt.consensus.settling import if_settled, read_settled
from rla.adt.remote import Remote
from rla.core import InvalidValue, Unavailable
from rla.core.cluster.protocol.calls import (
    AwaitChange,
    Freshness,
    Query,
    QueryOnce,
    Reading,
    Versions,
    latest_versions,
)
from rla.core.lattices.encoded import EncodedState

V = TypeVar("V")


def freshness_for(stale_after: float | None) -> Freshness | None:
    if stale_after is None:
        return None
    if not (isinstance(stale_after, int | float) and stale_after > 0):
        raise InvalidValue(f"stale_after is a positive number of seconds, not {stale_after!r}")
    return Freshness(stale_after)


class Values(Generic[V]):
    """What `watch` gives. Not a generator, so that it can be used again after an error."""

    def __init__(
        self,
        remote: Remote,
        show: Callable[[EncodedState], V],
        stale_after: float | None,
        differ: Callable[[EncodedState, EncodedState], bool] = operator.ne,
        is_consensus: bool = False,
    ) -> None:
        """`differ` tells whether two states are shown as different values. With `is_consensus`, the
        object is a compare-and-set register, and its settled values stand for its states."""
        self._differ, self._is_consensus = differ, is_consensus
        self._query = (QueryOnce if is_consensus else Query)(remote.name, remote.type)
        self._remote, self._show, self._freshness = remote, show, freshness_for(stale_after)
        self._seen: Versions = frozenset()
        self._covered: Versions = frozenset()
        self._must_read = True
        self._last: tuple[EncodedState] | None = None

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> V:
        try:
            return self._show(await self._next_state())
        except Unavailable:
            if self._freshness:  # the next value tells that the watch is current again
                self._must_read, self._last = True, None
                self._confirm(None)
            raise

    async def _next_state(self) -> EncodedState:
        read = read_settled if self._is_consensus else Remote.read_for_watch
        while True:
            reading = None if self._must_read else await self._await_change()
            state, confirmed_at, covers, *_ = reading or await read(self._remote, self._freshness)
            is_new = not self._last or state != self._last[0]
            # Versions that an earlier read covered say nothing of a name that may have been erased.
            kept = () if is_new or state is None else self._covered
            # Nor does a replica that lacked the object: it looks the same after an erasure.
            self._covered = latest_versions(kept, [it for it in covers if it[1] or state is None])
            self._seen, self._must_read = latest_versions(self._seen, covers), False
            self._confirm(confirmed_at)
            if is_new:
                last, self._last = self._last, (state,)
                if not last or self._differ(last[0], state):
                    return state

    async def _await_change(self) -> Reading | None:
        """Gives the next reading, if that came with the news."""
        name, query = self._remote.name, self._query
        wait = AwaitChange(name, self._seen, self._covered, self._freshness, query=query)
        self._seen, confirmed_at, reading = await self._remote.client.submit(wait)
        self._must_read = True
        self._confirm(confirmed_at)
        if reading and confirmed_at is not None:  # it includes the value that was confirmed then
            reading = reading._replace(at=max(reading.at, confirmed_at))
        return if_settled(reading) if reading and self._is_consensus else reading

    def _confirm(self, at: float | None) -> None:
        self._freshness = self._freshness and Freshness(self._freshness.stale_after, at)
