"""Following the replicas' statuses, to show that tombstones are erased during a run."""

import trio

from rla.core.cluster.protocol.calls import Poll
from rla.core.cluster.protocol.messages import Status
from tests.chaos.failure import Failure

SHORTEST_RUN = 180
"""Seconds. Erasure takes five epochs, and each needs ten seconds with no restart or new member."""

_EPOCH_PATIENCE = 90
_DRAIN_PATIENCE = 150
_SYNC_SECONDS = 2  # for the last erasure to reach the disk


class Reclaiming:
    """Counts "epochs", and the "erased tombstones" and "erased names" of the first replica."""

    def __init__(self, fleet, operator, counts):
        self._fleet, self._operator, self._counts = fleet, operator, counts

    async def _statuses(self):
        """Waits until every replica answers."""
        while True:
            await trio.sleep(0.1)
            addresses = self._fleet.addresses()
            found = await self._operator.submit(Poll(tuple(addresses)))
            if all(isinstance(found[address], Status) for address in addresses):
                return [found[address] for address in addresses]

    async def next_epoch(self):
        """While no replica restarts, its count of tombstones falls only by erasure."""
        statuses = []
        with trio.move_on_after(_EPOCH_PATIENCE):
            statuses = await self._statuses()
            epoch, polls_after = max(status.epoch for status in statuses), 3
            while polls_after:
                before, statuses = statuses[0], await self._statuses()
                after = statuses[0]
                self._counts["erased tombstones"] += max(0, before.tombstones - after.tombstones)
                polls_after -= after.epoch > epoch
            self._counts["epochs"] = after.epoch
            return
        raise Failure(f"reclaiming stopped: no epoch in {_EPOCH_PATIENCE} s: {_show(statuses)}")

    def check_erased(self):
        if not self._counts["erased tombstones"]:
            epochs = self._counts["epochs"]
            raise Failure(f"no tombstones were erased under load, in {epochs} epochs")

    async def drain(self):
        """With faults and calls over, wait until no replica has a tombstone. A status never counts
        deleted names among its objects, so only the data folder shows that they are gone."""
        statuses, began, node = [], trio.current_time(), self._fleet.nodes[0]
        with trio.move_on_after(_DRAIN_PATIENCE) as patience:
            statuses = await self._statuses()
            before = node.names_on_disk()
            while any(status.tombstones for status in statuses):
                statuses = await self._statuses()
        if patience.cancelled_caught:
            raise Failure(f"reclaiming stopped with faults off: {_show(statuses)}")
        self._counts["seconds to drain"] = round(trio.current_time() - began)
        await trio.sleep(_SYNC_SECONDS)
        after, objects = node.names_on_disk(), statuses[0].objects
        if after == before:
            raise Failure(f"no tombstone is left, yet none of {before} names was erased")
        if after != objects:
            raise Failure(
                f"no tombstone is left, yet {after} names are stored for {objects} objects"
            )
        self._counts["erased names"] = before - after


def _show(statuses):
    return "; ".join(
        f"{s.replica} has {s.tombstones} tombstones in epoch {s.epoch}, and waits for {s.lagging}"
        for s in statuses
    )
