"""`rla backup` during the faults. Each backup is restored into a new cluster and read back."""

import shutil
import signal
import time
from itertools import count

import trio

from rla.cli.processes import Replicas
from rla.transports.trio import connect
from tests.chaos import lattice
from tests.chaos.command import UNAVAILABLE, running
from tests.chaos.completeness import check_names, check_tokens, check_values, owed
from tests.chaos.failure import PATIENCE
from tests.chaos.locking import LASTING, take_token
from tests.chaos.names import in_parallel
from tests.chaos.objects import KINDS, perform

_LONGEST_HOLD = 5  # seconds, for which a backup waits for a change to begin


class Backups:
    def __init__(self, folder, fleet, names, locking, members, tally, random):
        self._folder, self._fleet, self._names, self._locking = folder, fleet, names, locking
        self._members, self._tally, self._random = members, tally, random

    async def keep_saving(self, rest, stop):
        """Until `stop` is set and at least one backup was checked. The command takes about as long
        to start as a new replica, so it starts with one."""
        while not (self._locking.tokens() or stop.is_set()):
            await trio.sleep(0.2)
        for number in count(1):
            await _until(stop, self._members.next_change)
            if stop.is_set() and self._tally.counts["backups"]:
                return
            await self._back_up(self._folder / f"backup-{number}")
            with trio.move_on_after(rest):
                await stop.wait()

    async def _back_up(self, folder):
        counts, violations = self._tally.counts, self._tally.violations
        folder.mkdir()
        file, tokens, start = folder / "backup.rla", self._locking.tokens(), time.monotonic()
        self._fleet.note(f"{folder.name} begins")
        async with running("backup", file, self._fleet.addresses(), (0, UNAVAILABLE)) as process:
            met_change = await self._draw_out(process, folder)
        end = time.monotonic()
        self._fleet.note(f"{folder.name} is over")
        found = []
        if process.returncode == 0:
            debts = owed(self._names.history_of_kept(), start, end)
            kinds = {t.name: t.kind for each in self._names.kept() for t in each.targets}
            found = await self._check(file, debts, kinds, tokens)
            violations += found
            counts["backups"] += 1
            counts["backups in changes"] += met_change
        else:
            counts["failed backups"] += 1
        if not found:
            shutil.rmtree(folder)

    async def _draw_out(self, process, folder):
        """Left alone, the command reads all objects in a moment. So once it has opened its file,
        pause it again and again while the members change. Says whether they did."""
        uniform, members = self._random.uniform, self._members
        while process.poll() is None and not any(folder.glob("backup.rla*")):
            await trio.sleep(0.01)
        process.send_signal(signal.SIGSTOP)
        with trio.move_on_after(_LONGEST_HOLD):
            while not members.is_changing:
                await trio.sleep(0.01)
        met_change = False
        with trio.move_on_after(PATIENCE):
            while members.is_changing and process.poll() is None:
                met_change = True
                process.send_signal(signal.SIGCONT)
                await trio.sleep(uniform(0, 0.03))
                process.send_signal(signal.SIGSTOP)
                await trio.sleep(uniform(0, 0.5))
        process.send_signal(signal.SIGCONT)
        return met_change

    async def _check(self, file, debts, kinds, tokens):
        label, values = file.parent.name, {}

        async def read(name):
            # An even number asks for the whole object.
            values[name] = await perform(client, kinds[name], name, KINDS[kinds[name]].observe(0))

        with Replicas(file.parent / "restored", *lattice.OPTION) as replicas:
            replica = replicas.add()
            replica.spawn()
            await trio.to_thread.run_sync(replica.await_ready)
            async with connect(replica.address, timeout=PATIENCE) as client:
                await client.init([replica.address])
                async with running("restore", file, [replica.address]):
                    pass
                names = set(await client.names())
                # A building block has no query that leaves it unchanged.
                readable = [name for name in debts if KINDS[kinds[name]].deletable]
                await in_parallel(read, names.intersection(readable), tasks=32)
                taken = {name: await take_token(client, name) for name in tokens}
        shutil.rmtree(file.parent / "restored")
        self._tally.counts.update({"restored names": len(debts), "restored tokens": len(taken)})
        return [
            *check_names("backup", label, [*debts, *tokens.keys() & LASTING], names),
            *check_values(label, debts, values),
            *check_tokens(label, tokens, taken),
        ]


async def _until(event, wait):
    async def first(function):
        await function()
        nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(first, event.wait)
        nursery.start_soon(first, wait)
