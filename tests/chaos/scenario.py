"""The course of a run: form a cluster, load it under faults, and read everything back."""

from contextlib import AsyncExitStack
from random import Random

import trio

from rla.transports.trio import connect
from tests.chaos.backups import Backups
from tests.chaos.contenders import open_contenders
from tests.chaos.faults import BRIEF, Faults
from tests.chaos.fleet import open_fleet
from tests.chaos.listings import Listings
from tests.chaos.locking import Locking
from tests.chaos.members import Members
from tests.chaos.reclaiming import SHORTEST_RUN, Reclaiming
from tests.chaos.watches import Watches
from tests.chaos.workload import COLD_CLIENTS, TIMEOUTS, Workload

_SLOWDOWN = 6  # of the clients in a long run, which leaves most of the machine to others
_CONTENDERS = 2
_GENERATION_SECONDS = 60
_BALLAST = 800  # names: two pages of a listing
_BACKUP_REST = 45


async def play(folder, names, journal, tally, *, seconds, seed, replicas):
    def random(purpose):
        return Random(f"{purpose} {seed}")

    counts, is_long = tally.counts, seconds >= SHORTEST_RUN
    scale, slowdown = min(1, seconds / SHORTEST_RUN), _SLOWDOWN if is_long else 3
    processes = 1 if seconds < BRIEF else _CONTENDERS
    async with AsyncExitStack() as stack:
        fleet = await stack.enter_async_context(open_fleet(folder, replicas, random("lag")))

        async def client(timeout):
            return await stack.enter_async_context(connect(fleet.addresses(), timeout=timeout))

        operator = await client(5.0)
        members = Members(fleet, operator, await operator.init(fleet.addresses()), counts)
        await names.add_ballast("operator", operator, round(scale * _BALLAST))
        # These last the whole run, and so must outlive every replica that they were told of.
        clients = {f"client-{n}": await client(timeout) for n, timeout in enumerate(TIMEOUTS, 1)}
        lasting = list(clients.values())
        workload = Workload(names, counts, random("calls"), slowdown)
        locking = Locking(journal, counts, random("locks"), slowdown)
        watches = Watches(lasting, operator, locking, tally, random("watches"))
        listings = Listings(names, locking, members, tally, random("listings"))
        backups = Backups(folder, fleet, names, locking, members, tally, random("backups"))
        reclaiming = Reclaiming(fleet, operator, counts) if is_long else None
        faults_over = trio.Event()

        watching = await stack.enter_async_context(trio.open_nursery())
        watches.start(watching)
        async with trio.open_nursery() as saving:
            saving.start_soon(backups.keep_saving, _BACKUP_REST, faults_over)
            async with (
                open_contenders(
                    folder, journal, fleet.addresses, slowdown, processes
                ) as contenders,
                trio.open_nursery() as load,
            ):
                load.start_soon(workload.keep_busy, clients)
                for _ in range(COLD_CLIENTS):
                    load.start_soon(workload.come_and_go, fleet.addresses)
                load.start_soon(workload.await_expiries, "operator", operator, max(scale, 0.1))
                load.start_soon(
                    names.rotate, "operator", operator, min(_GENERATION_SECONDS, seconds / 8)
                )
                load.start_soon(locking.run, clients, fleet.addresses)
                load.start_soon(watches.keep_changing, lasting, slowdown)
                load.start_soon(listings.keep_listing, lasting[2:], slowdown)
                faults = Faults(fleet, members, contenders, seconds, counts, random("faults"))
                await faults.run(reclaiming and reclaiming.next_epoch)
                load.cancel_scope.cancel()
            faults_over.set()
            names.expect_expiry()
            if reclaiming:  # so that reading back shows whatever returns once its tombstone is gone
                reclaiming.check_erased()
                await reclaiming.drain()
            # A new client goes first, as the others could restore a lost update from their memory.
            async with connect(fleet.addresses()) as final:
                await names.read_back("final", final)
            for caller, reader in clients.items():
                await names.read_back(caller, reader)
            await watches.compare_all()
        watching.cancel_scope.cancel()
