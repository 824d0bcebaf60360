"""What the run's own process does with leases, besides contending: it deletes a free lock, lets a
leader die, and observes the elections."""

import time
from contextlib import suppress
from functools import partial

import trio

from rla.adt import Election, Lock
from rla.core import LeaseLost, Unavailable
from rla.transports.trio import connect
from tests.chaos.contending import ELECTION, LOCK, TTL, Contending
from tests.chaos.failure import PATIENCE, Failure
from tests.chaos.leases import Holding, Sighting

RECYCLED, ABANDONED = "lease/recycled", "lease/abandoned"
ELECTIONS = (ELECTION, ABANDONED)
LASTING = (LOCK, *ELECTIONS)  # the names that are never deleted
_PATIENCE = 4 * PATIENCE  # between grants, which are rare and need several rounds in a row


class Locking:
    def __init__(self, journal, counts, random, slowdown):
        self._journal, self._counts, self._random = journal, counts, random
        self._slowdown = slowdown
        self._contending = Contending("run", journal, random, slowdown)
        self._offset, self._tokens, self._granted = 0, {}, {}

    async def run(self, clients, addresses):
        """Until cancelled. The last of the clients is the most patient."""
        *_, patient = clients.values()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._contending.contend, patient)
            nursery.start_soon(self._recycle, list(clients.values())[1:])
            nursery.start_soon(self._abandon, addresses)
            for name in ELECTIONS:
                nursery.start_soon(self._poll, name, clients)
            began = time.monotonic()
            while True:
                await trio.sleep(5)
                self.check_progress(began, time.monotonic())

    def check_progress(self, began, now):
        self.tokens()
        for name in (*LASTING, RECYCLED):
            if now - self._granted.get(name, began) > _PATIENCE:
                raise Failure(f"progress stopped: nobody got {name} in {_PATIENCE} s")

    def tokens(self):
        """The highest token that each name has given so far."""
        holdings, _, self._offset = self._journal.read(self._offset)
        for name, _, token, _, granted, *_ in holdings:
            self._tokens[name] = max(token, self._tokens.get(name, token))
            self._granted[name] = max(granted, self._granted.get(name, granted))
        return dict(self._tokens)

    async def _rest(self, longest):
        await trio.sleep(self._random.uniform(0, longest) * self._slowdown)

    async def _recycle(self, clients):
        """Only this task takes the lock, and so no deletion that it makes meets another holder."""
        choice, contending = self._random.choice, self._contending
        while True:
            with suppress(Unavailable, LeaseLost):
                lock = Lock(choice(clients), RECYCLED, ttl=TTL)
                await contending.hold(RECYCLED, contending.new_holder(), lock, 0)
                if self._random.random() < 0.7:
                    await choice(clients).delete(RECYCLED)
                    self._counts["deleted locks"] += 1
            # At times for so long that the tombstone is erased.
            await self._rest(30 if self._random.random() < 0.01 else 1)

    async def _abandon(self, addresses):
        """A leader's client closes without resigning, and nobody campaigns for a while."""
        while True:
            holder, asked = self._contending.new_holder(), time.monotonic()
            async with connect(addresses(), timeout=3) as client:
                with suppress(Unavailable, LeaseLost):
                    campaign = Election(client, ABANDONED, str, ttl=TTL).campaign(holder)
                    held = await campaign.__aenter__()
                    holding = Holding(ABANDONED, holder, held.token, asked, time.monotonic())
                    await self._contending.stay(holding, held, 0.5)
            await self._rest(10)

    async def _poll(self, name, clients):
        while True:
            await trio.sleep(self._random.uniform(0, TTL))
            observer, client = self._random.choice(list(clients.items()))
            with suppress(Unavailable):
                await self._sight(name, observer, Election(client, name, str).leader)

    def follow(self, name, election):
        """Gives a function that awaits the next value of a watch, and notes it."""
        return partial(self._sight, name, "watch", election.watch().__anext__)

    async def _sight(self, name, observer, look):
        start, leader = time.monotonic(), await look()
        self._journal.note(Sighting(name, observer, leader, start, time.monotonic()))
        return leader


async def take_token(client, name):
    is_election = name in ELECTIONS
    lease = Election(client, name, str).campaign("restored") if is_election else Lock(client, name)
    async with lease as held:
        return held.token
