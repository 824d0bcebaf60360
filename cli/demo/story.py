"""Three replicas take a file in, are all replaced meanwhile, and their successors give it back."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack
from typing import Final

import trio

from rla.cli.demo.workload import FileWorkload
from rla.cli.output import count
from rla.cli.processes import ReplicaProcess, Replicas
from rla.cli.progress import progress
from rla.core.frozen import frozen
from rla.transports import Client
from rla.transports.trio import connect

_CLIENTS: Final = 4
_TIMEOUT: Final = 30.0  # generous, since the machine may be busy and nothing should time out


@frozen
class Report:
    lines: int
    distinct: int
    reads: int
    problems: list[str]


class Story:
    def __init__(self, replicas: Replicas, lines: Sequence[str], say: Callable[[str], None]):
        self._replicas, self._lines, self._say = replicas, lines, say
        self._work = FileWorkload(lines)
        self._clients: list[Client] = []

    async def tell(self) -> Report:
        say = self._say
        say("\n1. Start three replica processes, and form a cluster")
        old = await trio.to_thread.run_sync(self._replicas.start, 3)
        seeds = [replica.address for replica in old]
        async with AsyncExitStack() as stack:
            *self._clients, one, other = [
                await stack.enter_async_context(connect(seeds, tls=False, timeout=_TIMEOUT))
                for _ in range(_CLIENTS + 2)
            ]
            await one.init(seeds)
            await self._show_members()

            say(f"\n2. {_CLIENTS} clients add the lines to a set, raise a max-register, and read")
            new: list[ReplicaProcess] = []

            async def start_successors() -> None:
                new.extend(await trio.to_thread.run_sync(self._replicas.start, 3))

            await self._store(0.25, start_successors)

            say("\n3. They go on, while two reconfigurations at once replace every replica")
            await self._store(
                0.7,
                self._replacing(one, old[:2], new[:2]),
                self._replacing(other, old[2:], new[2:]),
            )
            await self._show_members()

            say(f"\n4. Kill the old replicas, {self._names(old)}")
            for replica in old:
                replica.kill()
            await self._store(0.85)

            say(f"\n5. Kill one of the new, {self._names(new[:1])}")
            new[0].kill()
            await self._store(1.0)
            await self._show_members()
        return await self._verify(new)

    async def _store(self, fraction: float, *meanwhile: Callable[[], Awaitable[None]]) -> None:
        with progress("   Storing", "lines", len(self._lines)) as show:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._work.advance, self._clients, fraction, show)
                for task in meanwhile:
                    nursery.start_soon(task)
        self._say(f"   stored {self._work.stored:,} of {count(len(self._lines), 'line')}")

    def _replacing(
        self, operator: Client, old: list[ReplicaProcess], new: list[ReplicaProcess]
    ) -> Callable[[], Awaitable[None]]:
        self._say(f"   replace {self._names(old)} with {self._names(new)}")

        async def replace() -> None:
            await operator.reconfigure(add=[r.address for r in new], remove=[r.id for r in old])

        return replace

    def _names(self, replicas: Sequence[ReplicaProcess]) -> str:
        return ", ".join(f"r{n}" for n, each in enumerate(self._replicas, 1) if each in replicas)

    async def _show_members(self) -> None:
        members = {member.id for member in await self._clients[0].members()}
        for replica in self._replicas:
            if replica.id in members:
                state = f"pid {replica.pid}" if replica.running else "killed"
                self._say(f"   member {self._names([replica])}  {replica.address}  {state}")

    async def _verify(self, new: list[ReplicaProcess]) -> Report:
        say, work = self._say, self._work
        say(f"\n6. A fresh client, which knows only {self._names(new[-1:])}, reads it all back")
        async with connect([new[-1].address], tls=False, timeout=_TIMEOUT) as client:
            lines, last = await work.read("the last client", client)
            members = {member.id for member in await client.members()}
        strays = [] if members == {r.id for r in new} else ["the members are not the new replicas"]
        distinct, differences = count(len(lines), "distinct line"), work.mismatches(lines, last)
        checks = {
            "every replica was replaced": strays,
            f"the file's {distinct} came back, and the maximum is {last}": differences,
            f"all {work.reads:,} reads were ordered, and none was stale": work.disorders(),
        }
        for claim, problems in checks.items():
            for verdict in [f"FAILED  {problem}" for problem in problems] or [f"ok  {claim}"]:
                say(f"   {verdict}")
        found = [problem for problems in checks.values() for problem in problems]
        return Report(len(self._lines), len(set(self._lines)), work.reads, found)
