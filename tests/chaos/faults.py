"""The faults, in two lanes that run at once: outages that pass, and changes of members."""

from contextlib import ExitStack

import trio

from rla.core import MembershipError, Unavailable
from tests.chaos.failure import PATIENCE, Failure

# Each with how often it is drawn.
_OUTAGES = {"kill": 2, "kill all": 1, "pause": 2, "reset": 2, "black hole": 2}
_CHANGES = {"wipe": 1, "replace": 3}
_MILD = {"pause": 1, "reset": 1, "black hole": 1}
FAULTS = (*_OUTAGES, *_CHANGES)

_LAST = "kill all"  # so that what is read back afterwards can only have come from the disks
_STORM_SECONDS = 3
_DIRECTIONS = (["requests"], ["replies"], ["requests", "replies"])


class Faults:
    """Only one disk is ever lost at a time; all else is undone after a while."""

    def __init__(self, fleet, operator, members, seconds, counts, random):
        self._counts = counts
        self._fleet, self._operator, self._random = fleet, operator, random
        self._ids = {member.address: member.id for member in members}
        self._seconds = seconds
        # A short run must fit in one of each, so its faults are brief and close together.
        self._scale = min(1.0, max(0.3, seconds / 30))

    async def run(self, next_epoch=None):
        """Returns when the time is up, but not before each fault has happened and been undone.

        Restarts and changes of members keep an epoch from ending. So with `next_epoch`, which waits
        for that, they come in storms, one to an epoch.
        """
        end = trio.current_time() + self._seconds

        def is_time_up():
            return trio.current_time() >= end

        if next_epoch:
            await self._beside(_OUTAGES, 1.0, self._storm)
            while not is_time_up():
                await self._beside(_MILD, 4.0, next_epoch)
                await self._beside(_OUTAGES, 1.0, self._storm)
        else:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._lane, _OUTAGES, 1.5, is_time_up)
                nursery.start_soon(self._lane, _CHANGES, 8.0, is_time_up)
        await self._apply(_LAST)

    async def _storm(self):
        """Its change of members comes while outages go on."""
        end = trio.current_time() + _STORM_SECONDS
        await self._lane(_CHANGES, 6.0, lambda: trio.current_time() >= end)

    async def _beside(self, outages, rest, work):
        """Make outages for as long as `work` takes."""
        over = trio.Event()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._lane, outages, rest, over.is_set)
            await work()
            over.set()

    async def _lane(self, weights, rest, is_over):
        untried = [fault for fault in weights if fault != _LAST and not self._counts[fault]]
        self._random.shuffle(untried)
        while untried or not is_over():
            await self._linger(rest)
            (drawn,) = self._random.choices(list(weights), list(weights.values()))
            await self._apply(untried.pop() if untried else drawn)

    async def _apply(self, fault):
        self._fleet.note(f"{fault} begins")
        await getattr(self, "_" + fault.replace(" ", "_"))()
        self._fleet.note(f"{fault} is over")
        self._counts[fault] += 1

    async def _linger(self, longest):
        await trio.sleep(self._scale * self._random.uniform(longest / 5, longest))

    def _minority(self):
        nodes = self._fleet.nodes
        return self._random.sample(nodes, self._random.randint(1, (len(nodes) - 1) // 2))

    def _some(self):
        """Usually a minority, so that calls go on; at times any number."""
        if self._random.random() < 0.75:
            return self._minority()
        nodes = self._fleet.nodes
        return self._random.sample(nodes, self._random.randint(1, len(nodes)))

    async def _hold(self, conditions, longest):
        with ExitStack() as stack:
            for condition in conditions:
                stack.enter_context(condition)
            await self._linger(longest)
        await self._fleet.wait_until_up()

    async def _kill(self):
        await self._hold([node.killed() for node in self._minority()], 1.5)

    async def _kill_all(self):
        await self._hold([node.killed() for node in self._fleet.nodes], 0.5)

    async def _pause(self):
        await self._hold([node.paused() for node in self._some()], 3.0)

    async def _black_hole(self):
        choice = self._random.choice
        await self._hold([node.proxy.black_hole(choice(_DIRECTIONS)) for node in self._some()], 3.0)

    async def _reset(self):
        nodes = self._some()
        for _ in range(5):
            for node in nodes:
                node.proxy.reset()
            await self._linger(0.3)

    async def _wipe(self):
        node = self._random.choice(self._fleet.nodes)
        node.wipe()
        await self._linger(1.0)  # the members and clients still take it for its former self
        await self._swap(node, node)

    async def _replace(self):
        old, new = self._fleet.nodes[0], await self._fleet.start()
        await self._swap(old, new)
        self._fleet.retire(old)  # at once: nothing may still depend on it

    async def _swap(self, old, new):
        """Outages can make a change fail, so repeat it as an operator would."""
        await new.wait_until_up()
        leaving, refusal = old.address, "no answer"
        with trio.move_on_after(PATIENCE):
            while True:
                try:
                    members = await self._operator.reconfigure(add=[new.address], remove=[leaving])
                except (MembershipError, Unavailable) as error:
                    # If that took effect after all, the address now stands for the newcomer.
                    leaving, refusal = self._ids[old.address], error
                    self._fleet.note(f"replacing {old.address} failed: {error}")
                    self._counts["repeated"] += 1
                    await trio.sleep(0.2)
                else:
                    return self._confirm(members, old, new)
        raise Failure(f"progress stopped: cannot replace {old.address} by {new.address}: {refusal}")

    def _confirm(self, members, old, new):
        gone = self._ids.pop(old.address)
        expected = sorted([*self._ids, new.address])
        self._ids = {member.address: member.id for member in members}
        if [member.address for member in members] != expected or gone in self._ids.values():
            raise Failure(f"replacing {gone} by {new.address} left the members {members}")
