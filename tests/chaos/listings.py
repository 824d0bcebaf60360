"""Listings during the faults, most of them during changes of members."""

import time

import trio

from rla.core import Unavailable
from rla.transports import Client
from tests.chaos.completeness import check_names, owed
from tests.chaos.locking import LASTING

_AT_ONCE = 4


class _Dawdling(Client):
    """Waits after some calls, so that a change can come between two pages of a listing."""

    def __init__(self, client, random):
        self._client, self._random = client, random

    async def submit(self, call):
        result = await self._client.submit(call)
        await trio.sleep(self._random.choice([0, 2]) * self._random.random())
        return result


class Listings:
    def __init__(self, names, locking, members, tally, random):
        self._names, self._locking, self._members = names, locking, members
        self._tally, self._random = tally, random

    async def keep_listing(self, clients, slowdown):
        """Several are under way at once, so that they meet a change at each of its steps."""
        async with trio.open_nursery() as nursery:
            while True:
                with trio.move_on_after(self._random.uniform(1, 3) * slowdown):
                    while not self._members.is_changing:
                        await trio.sleep(0.05)
                client = _Dawdling(self._random.choice(clients), self._random)
                if len(nursery.child_tasks) < _AT_ONCE:
                    nursery.start_soon(self._list, client)
                await trio.sleep(self._random.uniform(0.1, 0.5))

    async def _list(self, client):
        counts, kept = self._tally.counts, self._names.kept()
        prefix = self._random.choice(["", "", "", self._random.choice(kept).prefix])
        leases = [name for name in self._locking.tokens() if name in LASTING]
        start, was_changing = time.monotonic(), self._members.is_changing
        try:
            found = await client.names(prefix)
        except Unavailable:
            counts["failed listings"] += 1
            return
        debts = owed(self._names.history_of_kept(), start, time.monotonic())
        names = [name for name in (*debts, *leases) if name.startswith(prefix)]
        self._tally.violations += check_names("listing", f"the one at {start}", names, found)
        counts["listings"] += 1
        counts["listings in changes"] += was_changing or self._members.is_changing
        counts["listed names"] += len(names)
