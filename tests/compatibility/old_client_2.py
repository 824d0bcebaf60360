"""old_client.py with all that the release of wire format 2 added, for test_upgrade_2.py."""

import io
import sys
from contextlib import redirect_stderr

import trio

from rla.adt import CASRegister, Counter, Lock, Map, Register
from rla.cli import main
from rla.core import Majorities, SetOf
from rla.transports.trio import node
from tests.compatibility import old_client


async def add_under_lock(client):
    """Clients of both releases run this. An addition is lost if two hold the lock at once."""
    async with Lock(client, "lock") as held:
        guarded = Register(client, "guarded", tuple[int, int])
        total, token = await guarded.read() or (0, 0)
        assert held.token > token
        await guarded.write((total + 1, held.token))


async def add_by_consensus(client):
    await CASRegister(client, "cas", int).update(lambda total: (total or 0) + 1)


class Load(old_client.Load):
    def kinds(self):
        return [*super().kinds(), self.lock, self.cas, self.entries, self.deletion]

    async def lock(self, n):
        await add_under_lock(self.writer)

    async def cas(self, n):
        await add_by_consensus(self.writer)

    async def entries(self, n):
        await Map(self.writer, "map", int, int).set(n, n, ttl=600)
        await Map(self.writer, "map", int, int).delete(n - 1)
        assert await Map(self.reader, "map", int, int).read() == {n: n}

    async def deletion(self, n):
        await Counter(self.writer, "short-lived").add(1)
        await self.writer.delete("short-lived")
        assert await Counter(self.reader, "short-lived").read() == 0

    async def answer(self, request):
        match request:
            case {"names": prefix}:
                return await self.reader.names(prefix)
            case {"delete": name}:
                return await self.writer.delete(name)
            case {"rla": arguments}:
                with redirect_stderr(io.StringIO()) as errors:
                    return await trio.to_thread.run_sync(main, arguments), errors.getvalue()
            case {"propose": state, "book": book}:
                async with node("old", SetOf(int), Majorities.of(*book), addresses=book) as mine:
                    learnt = set(state)
                    while learnt == set(state):  # until the other node's proposal shows
                        learnt = (await mine.propose(set(state))).object
                    old_client.say(sorted(learnt))
                    await trio.to_thread.run_sync(sys.stdin.readline)  # it needs us for a quorum
                return None
        return await super().answer(request)


if __name__ == "__main__":
    trio.run(old_client.main, sys.argv[1:], Load)
