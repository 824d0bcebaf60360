"""A client that test_mixed_contention.py runs on this release's code and on an earlier one's.

Its arguments are a folder that all contenders share, its name, and the cluster's addresses. It
prints where its code is. Then each line of stdin names some work, which two connections do at once.
"""

import sys
from pathlib import Path

import trio

import rla.core
from rla.adt import CASRegister, Lock
from rla.transports.trio import connect

ENOUGH = 6
FOLDER, NAME, ADDRESSES = Path(sys.argv[1]), sys.argv[2], sys.argv[3:]


def note(log, value):
    with (FOLDER / log).open("a") as file:
        file.write(f"{NAME} {value}\n")


def all_have_had_enough(log):
    """Each release goes on until the other has been served, so starvation ends in a timeout."""
    names = (FOLDER / log).read_text().split()[::2]
    return min(names.count("old"), names.count("new")) >= ENOUGH


async def take_turns(client):
    while True:
        async with Lock(client, "lock", ttl=60) as held:
            (FOLDER / "inside").mkdir()  # which fails if another holder is inside
            note("tokens", held.token)
            await trio.sleep(0.01)
            (FOLDER / "inside").rmdir()
        if all_have_had_enough("tokens"):
            return


async def increment(client):
    while True:
        note("counts", await CASRegister(client, "count", int).update(lambda n: (n or 0) + 1))
        if all_have_had_enough("counts"):
            return


async def main():
    async with connect(ADDRESSES, timeout=60) as one, connect(ADDRESSES, timeout=60) as other:
        print(rla.core.__file__, flush=True)
        while line := await trio.to_thread.run_sync(sys.stdin.readline):
            work = {"lock": take_turns, "increment": increment}[line.strip()]
            with trio.fail_after(60):
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(work, one)
                    nursery.start_soon(work, other)
            print("done", flush=True)


trio.run(main)
