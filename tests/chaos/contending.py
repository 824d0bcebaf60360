"""Taking locks and leading elections. Run as a program, it is a client process that does only this.

python -m tests.chaos.contending JOURNAL ADDRESSES SLOWDOWN
"""

import logging
import secrets
import sys
import time
from contextlib import suppress
from pathlib import Path
from random import Random

import trio

from rla.adt import Election, Lock
from rla.core import LeaseLost, Unavailable
from rla.transports.trio import connect
from tests.chaos.journal import Journal
from tests.chaos.leases import Holding

LOCK, ELECTION = "lease/contended", "lease/election"
TTL = 1.5  # shorter than many faults, so that leases are lost
_CHECK_SECONDS = 0.05


class Contending:
    def __init__(self, label, journal, random, slowdown):
        self._label, self._journal, self._random, self._slowdown = label, journal, random, slowdown

    def new_holder(self):
        return f"{self._label}-{secrets.token_hex(6)}"

    async def contend(self, client):
        """Until cancelled. Two tasks share the lock's handle."""
        lock, election = Lock(client, LOCK, ttl=TTL), Election(client, ELECTION, str, ttl=TTL)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._repeat, LOCK, lambda holder: lock)
            nursery.start_soon(self._repeat, LOCK, lambda holder: lock)
            nursery.start_soon(self._repeat, ELECTION, election.campaign)

    async def _repeat(self, name, lease_for):
        while True:
            await trio.sleep(self._random.uniform(0, 2) * self._slowdown)
            holder = self.new_holder()
            seconds = self._random.choice([0.1, 0.3, 1.0]) * self._random.uniform(0, self._slowdown)
            with suppress(Unavailable, LeaseLost):
                await self.hold(name, holder, lease_for(holder), seconds)

    async def hold(self, name, holder, lease, seconds):
        asked = time.monotonic()
        async with lease as held:
            await self.stay(
                Holding(name, holder, held.token, asked, time.monotonic()), held, seconds
            )

    async def stay(self, holding, held, seconds):
        """Note the lease, and then each check of it that passes."""
        self._journal.note(holding)
        while True:
            now = time.monotonic()
            try:
                await held.check()
            except LeaseLost:
                self._journal.note(holding._replace(lost=True))
                await trio.sleep(self._random.uniform(0, TTL))  # others may wait for the handle
                raise
            self._journal.note(holding := holding._replace(sure_until=now))
            if now >= holding.granted + seconds:
                return
            await trio.sleep(_CHECK_SECONDS)


async def _main(path, addresses, slowdown):
    contending = Contending("contender", Journal(Path(path)), Random(), float(slowdown))
    async with connect(addresses, timeout=3, tls=False) as client, trio.open_nursery() as nursery:
        nursery.start_soon(contending.contend, client)
        await trio.lowlevel.wait_readable(sys.stdin)  # which closes if the run dies
        nursery.cancel_scope.cancel()


if __name__ == "__main__":
    logging.basicConfig(level=logging.ERROR)
    trio.run(_main, *sys.argv[1:])
