"""The faults, in lanes that run at once: outages that pass, changes of members, and mishaps of
client processes."""

from contextlib import ExitStack
from functools import partial

import trio

from tests.chaos.partition import Partition

# Each with how often it is drawn.
_PARTITIONS = {"partition replicas": 1, "partition clients": 1, "partition both": 1}
_OUTAGES = {"kill": 2, "kill all": 1, "pause": 2, "reset": 1, "black hole": 1, **_PARTITIONS}
_CHANGES = {"wipe": 1, "replace": 4, "grow": 1, "shrink": 4}
_BRIEF_CHANGES = {"wipe": 1, "grow": 1, "shrink": 4}  # a wiped replica is replaced too
_MILD = {"pause": 1, "reset": 1, "black hole": 1, **_PARTITIONS}
_MISHAPS = {"kill client": 1, "pause client": 3}
FAULTS = (*_OUTAGES, *_CHANGES, *_MISHAPS)

BRIEF = 30
"""Seconds. A shorter run starts as few processes as it can, since each takes about a second."""

_MOST_EXTRA = 2  # members, above the number at the start
_LAST = "kill all"  # so that what is read back afterwards can only have come from the disks
_STORM_SECONDS = 3
_DIRECTIONS = (["requests"], ["replies"], ["requests", "replies"])


class Faults:
    """Only one disk is ever lost at a time; all else is undone after a while."""

    def __init__(self, fleet, members, contenders, seconds, counts, random):
        self._counts = counts
        self._fleet, self._members, self._random = fleet, members, random
        self._contenders, self._clients = contenders, [None, *contenders]
        self._founders = len(fleet.nodes)
        self._seconds = seconds
        # A short run must fit in one of each, so its faults are brief and close together.
        self._scale = min(1.0, max(0.3, seconds / BRIEF))
        self._is_brief = seconds < BRIEF

    async def run(self, next_epoch=None):
        """Returns when the time is up, but not before each fault has happened and been undone.

        Restarts and changes of members keep an epoch from ending. So with `next_epoch`, which waits
        for that, they come in storms, one to an epoch.
        """
        end = trio.current_time() + self._seconds

        def is_time_up():
            return trio.current_time() >= end

        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._lane, _MISHAPS, 12.0, is_time_up)
            if next_epoch:
                await self._beside(_OUTAGES, 1.0, self._storm)
                while not is_time_up():
                    await self._beside(_MILD, 4.0, next_epoch)
                    await self._beside(_OUTAGES, 1.0, self._storm)
            else:
                changes = _BRIEF_CHANGES if self._is_brief else _CHANGES
                nursery.start_soon(self._lane, _OUTAGES, 1.0, is_time_up)
                nursery.start_soon(self._lane, changes, 4.0 * self._scale, is_time_up)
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
        def untried():
            return [fault for fault in weights if fault != _LAST and not self._counts[fault]]

        while untried() or not is_over():
            await self._linger(rest)
            faults = list(filter(self._is_possible, untried() or weights))
            (drawn,) = self._random.choices(faults, [weights[fault] for fault in faults])
            began = trio.current_time()
            await self._apply(drawn)
            if drawn == "kill all":  # on a busy machine, several in a row would allow no progress
                await trio.sleep(self._scale * (trio.current_time() - began))

    def _is_possible(self, fault):
        extra = len(self._fleet.nodes) - self._founders
        return {"grow": extra < _MOST_EXTRA, "shrink": extra > 0}.get(fault, True)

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

    async def _partition_replicas(self):
        """Clients still reach all of them."""
        side = self._minority()
        await self._sever(side, self._all_but(side))

    async def _partition_clients(self):
        """One process of clients loses some replicas or all, which still reach each other."""
        nodes = self._random.choice([self._some(), self._fleet.nodes])
        await self._sever([self._random.choice(self._clients)], nodes)

    async def _partition_both(self):
        """Each side has replicas and clients."""
        side, clients = self._minority(), self._random.sample(self._clients, len(self._clients))
        await self._sever([*side, clients[0]], [*self._all_but(side), *clients[1:]])

    def _all_but(self, side):
        return [node for node in self._fleet.nodes if node not in side]

    async def _sever(self, side, other):
        partition = Partition(side, other, lambda: [*self._fleet.nodes, *self._contenders])
        with ExitStack() as stack:
            stalled = [
                stack.enter_context(node.proxy.partitioned(partial(partition.severs, node)))
                for node in self._fleet.nodes
            ]
            await self._linger(4.0)
        self._counts["severed connections"] += sum(map(len, stalled))

    async def _kill_client(self):
        self._random.choice(self._contenders).restart()

    async def _pause_client(self):
        with self._random.choice(self._contenders).paused():
            await self._linger(4.0)

    async def _wipe(self):
        node = self._random.choice(self._fleet.nodes)
        node.wipe()
        await self._linger(1.0)  # the members and clients still take it for its former self
        await self._members.readmit(node)

    async def _replace(self):
        """One member, or so many that the newcomers alone are a quorum. At least one stays, to
        lead lagging clients to the others."""
        replaced = self._random.choice([1, len(self._fleet.nodes) - 1])
        await self._members.change(add=replaced, remove=replaced)
        self._counts["replaced majorities"] += replaced > 1

    async def _grow(self):
        room = self._founders + _MOST_EXTRA - len(self._fleet.nodes)
        await self._members.change(add=1 if self._is_brief else self._random.randint(1, room))

    async def _shrink(self):
        extra = len(self._fleet.nodes) - self._founders
        await self._members.change(remove=self._random.choice([1, extra]))
