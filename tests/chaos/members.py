"""Changing the members as an operator would, and telling others when that is under way."""

import trio

from rla.core import MembershipError, Unavailable
from tests.chaos.failure import PATIENCE, Failure


class Members:
    """Makes one change at a time."""

    def __init__(self, fleet, operator, members, counts):
        self._fleet, self._operator, self._counts = fleet, operator, counts
        self._ids = {member.address: member.id for member in members}
        self._waiting = trio.lowlevel.ParkingLot()
        self.is_changing = False

    async def next_change(self):
        """Returns as the replicas for a change are started, about a second before the change."""
        await self._waiting.park()

    async def change(self, add=0, remove=0):
        """Take so many new replicas in, and remove so many of the oldest."""
        old = self._fleet.nodes[:remove]
        await self._reconfigure([await self._fleet.start() for _ in range(add)], old)
        for node in old:
            self._fleet.retire(node)  # at once: nothing may still depend on it

    async def readmit(self, wiped):
        await self._reconfigure([wiped], [wiped])

    async def _reconfigure(self, new, old):
        self._waiting.unpark_all()
        for node in new:
            await node.wait_until_up()
        add, remove = [node.address for node in new], [node.address for node in old]
        self.is_changing = True
        self._fleet.note(f"adding {add} and removing {remove}")
        members = await self._insist(add, remove)
        self.is_changing = False
        gone = {self._ids.pop(address) for address in remove}
        expected = sorted([*self._ids, *add])
        self._ids = {member.address: member.id for member in members}
        if list(self._ids) != expected or gone & set(self._ids.values()):
            raise Failure(f"adding {add} and removing {gone} left the members {members}")

    async def _insist(self, add, remove):
        """Outages can make a change fail, so repeat it."""
        leaving, refusal = remove, "no answer"
        with trio.move_on_after(PATIENCE):
            while True:
                try:
                    return await self._operator.reconfigure(add=add, remove=leaving)
                except (Unavailable, MembershipError) as error:
                    # If that took effect after all, an address may now stand for a newcomer.
                    leaving, refusal = [self._ids[address] for address in remove], error
                    self._fleet.note(f"the change failed: {error}")
                    self._counts["repeated"] += 1
                    await trio.sleep(0.2)
        raise Failure(f"progress stopped: cannot add {add} and remove {remove}: {refusal}")
