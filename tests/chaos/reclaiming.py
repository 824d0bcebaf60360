"""Following the replicas' statuses, to show that tombstones are erased during a run."""

import trio

from rla.core.cluster.protocol.calls import Poll
from rla.core.cluster.protocol.messages import Status
from tests.chaos.failure import Failure

SHORTEST_RUN = 180
"""Seconds. Erasure takes five epochs, and each needs ten seconds with no restart or new member."""

_EPOCH_PATIENCE = 90
_DRAIN_PATIENCE = 150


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
        """With faults and calls over, wait until no replica has a tombstone. No new name now hides
        that the count of names falls."""
        statuses, began = [], trio.current_time()
        with trio.move_on_after(_DRAIN_PATIENCE) as patience:
            statuses = await self._statuses()
            most = statuses[0].objects
            while any(status.tombstones for status in statuses):
                statuses = await self._statuses()
                most = max(most, statuses[0].objects)
        if patience.cancelled_caught:
            raise Failure(f"reclaiming stopped with faults off: {_show(statuses)}")
        if statuses[0].objects == most:
            raise Failure(f"no tombstone is left, yet none of {most} names was erased")
        self._counts["erased names"] = most - statuses[0].objects
        self._counts["seconds to drain"] = round(trio.current_time() - began)


def _show(statuses):
    return "; ".join(
        f"{s.replica} has {s.tombstones} tombstones in epoch {s.epoch}, and waits for {s.lagging}"
        for s in statuses
    )
