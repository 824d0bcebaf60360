"""An application of the earlier release, which test_upgrade.py runs on that release's code.

It forms a cluster from the addresses given, and then keeps calling until its stdin ends. Each line
of stdin is a request in JSON, answered by a line on stdout. A call that fails ends the program.
"""

import json
import sys
from itertools import count

import trio

import rla.core
from rla.adt import LADT, Counter, GrowSet, MaxRegister, Register, Replicated
from rla.core import MapOf, Max
from rla.transports.trio import connect

CLAIMS = LADT("claims", MapOf(tuple[str, str], Max(int)))
CLAIMED = {(f"owner {n}", "car"): n for n in range(1, 100)}  # enough for several stored pieces


class Load:
    """`done` has the last step that each kind of work has completed. Steps count from 1."""

    def __init__(self, writer, reader):
        self.writer, self.reader, self.stopping = writer, reader, False
        self.steps = self.kinds()
        self.done = dict.fromkeys([*(step.__name__ for step in self.steps), "watch"], 0)

    def kinds(self):
        return [self.register, self.maximum, self.elements, self.counter, self.listing]

    async def register(self, n):
        await Register(self.writer, "register", int).write(n)
        assert await Register(self.reader, "register", int).read() == n

    async def maximum(self, n):
        await MaxRegister(self.writer, "maximum", int).write(n)
        assert await MaxRegister(self.reader, "maximum", int).read() == n

    async def elements(self, n):
        await GrowSet(self.writer, "elements", int).add(n)
        assert await GrowSet(self.reader, "elements", int).read() == set(range(1, n + 1))

    async def counter(self, n):
        await Counter(self.writer, "counter").add(1)
        assert await Counter(self.reader, "counter").read() == n

    async def listing(self, n):
        await Register(self.writer, f"new/{n:05}", int).write(n)
        assert await self.reader.names("new/") == [f"new/{i:05}" for i in range(1, n + 1)]

    async def repeat(self, step):
        for n in count(1):
            await step(n)
            self.done[step.__name__] = n
            if self.stopping:
                return
            await trio.sleep(0.1)

    async def watch(self):
        async for value in MaxRegister(self.reader, "maximum", int).watch():
            assert (value or 0) >= self.done["watch"]
            self.done["watch"] = value or 0

    async def go_on(self):
        """Returns once every kind of work has completed a step that began after this call."""
        goals = {kind: n + 2 for kind, n in self.done.items()}
        goals["watch"] = goals["maximum"]
        while any(self.done[kind] < goal for kind, goal in goals.items()):
            await trio.sleep(0.02)

    async def answer(self, request):
        match request:
            case {"inspect": name}:
                return await inspect(self.reader, name)
            case {"write": name}:
                await Register(self.writer, name, str).write(name)
            case {"reconfigure": change}:
                await self.writer.reconfigure(**change)
        await self.go_on()
        return self.done


def say(answer):
    print(json.dumps(answer), flush=True)


async def inspect(client, name):
    """Whether a name is listed, and what comes of reading it and of writing it."""
    register, found = Register(client, name, str), [name in await client.names()]
    for call in register.read, lambda: register.write("again"):
        try:
            found.append(await call())
        except rla.core.TypeMismatch as error:
            found.append(str(error))
    return found


async def obey(load):
    while line := await trio.to_thread.run_sync(sys.stdin.readline, abandon_on_cancel=True):
        with trio.fail_after(30):
            say(await load.answer(json.loads(line)))
    load.stopping = True


async def main(addresses, load_class=Load):
    async with connect(addresses) as writer, connect(addresses) as reader:
        await writer.init(addresses)
        for key, value in CLAIMED.items():
            await Replicated(writer, "claims", CLAIMS).apply(CLAIMS.update({key: value}))
        say(rla.core.__file__)
        load = load_class(writer, reader)
        async with trio.open_nursery() as watching:
            watching.start_soon(load.watch)
            async with trio.open_nursery() as working:
                for step in load.steps:
                    working.start_soon(load.repeat, step)
                await obey(load)
            with trio.fail_after(30):
                while load.done["watch"] < load.done["maximum"]:
                    await trio.sleep(0.02)
            watching.cancel_scope.cancel()
        say(load.done)


if __name__ == "__main__":
    trio.run(main, sys.argv[1:])
