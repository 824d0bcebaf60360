"""Clients that store a file's lines and read as they go, with a record of all that they saw."""

from collections.abc import Callable, Iterator, Sequence, Set
from functools import partial
from itertools import pairwise
from typing import Final

import trio

from rla.adt import GrowSet, MaxRegister
from rla.transports import Client
from rla.verify.history import Recorder, check

_TASKS: Final = 16  # for each client
_MOST_STEPS: Final = 3000  # a longer file is added several lines at a time
_ELEMENTS_READ: Final = 300_000  # about how many all the reads may give, as each is kept
_SET, _MAX = "lines", "last line"


class FileWorkload:
    """A step adds lines to a set, and raises a max-register to the number of the last of them."""

    def __init__(self, lines: Sequence[str]) -> None:
        self._lines = lines
        self._stride = -(-len(lines) // _MOST_STEPS)
        self._steps = -(-len(lines) // self._stride)
        self._read_every = max(1, self._steps // max(8, _ELEMENTS_READ // len(lines)))
        self._begun = 0
        self._recorder = Recorder()
        self._sets_read: list[frozenset[str]] = []
        self.stored = 0
        self.reads = 0

    async def advance(
        self, clients: Sequence[Client], fraction: float, show: Callable[[int], None]
    ) -> None:
        """Go on until `fraction` of the file is stored."""
        first, self._begun = self._begun, round(self._steps * fraction)
        steps = iter(range(first, self._begun))
        show(self.stored)
        async with trio.open_nursery() as nursery:
            for task in range(_TASKS):
                for number, client in enumerate(clients):
                    nursery.start_soon(self._work, f"client {number}.{task}", client, steps, show)

    async def _work(
        self, who: str, client: Client, steps: Iterator[int], show: Callable[[int], None]
    ) -> None:
        lines, highest = GrowSet(client, _SET, str), MaxRegister(client, _MAX, int)
        record = self._recorder.record
        for step in steps:
            part = self._lines[step * self._stride : (step + 1) * self._stride]
            last = step * self._stride + len(part)
            await record(who, _SET, "GrowSet", "update", part, partial(lines.update, part))
            await record(who, _MAX, "MaxRegister", "write", last, partial(highest.write, last))
            self.stored += len(part)
            show(self.stored)
            if step % self._read_every == 0:
                await self.read(who, client)

    async def read(self, who: str, client: Client) -> tuple[Set[str], int | None]:
        async def read_set() -> frozenset[str]:
            return frozenset(await GrowSet(client, _SET, str).read())

        record, highest = self._recorder.record, MaxRegister(client, _MAX, int)
        lines = await record(who, _SET, "GrowSet", "read", None, read_set)
        last = await record(who, _MAX, "MaxRegister", "read", None, highest.read)
        self._sets_read.append(lines)
        self.reads += 2
        return lines, last

    def mismatches(self, lines: Set[str], last: int | None) -> list[str]:
        """How a final read differs from the file."""
        expected = set(self._lines)
        problems = [
            f"{len(wrong):,} {how}, such as {min(wrong)[:60]!r}"
            for how, wrong in [
                ("of the file's lines did not come back", expected - set(lines)),
                ("of the lines that came back are not in the file", set(lines) - expected),
            ]
            if wrong
        ]
        if last != len(self._lines):
            problems.append(f"the max-register holds {last}, not {len(self._lines)}")
        return problems

    def disorders(self) -> list[str]:
        """How the reads fail to be ordered: among themselves, and against the writes in time."""
        problems = [str(objection) for objection in check(self._recorder.history())]
        if not all(a <= b for a, b in pairwise(sorted(self._sets_read, key=len))):
            problems.append("of two reads of the set, neither includes the other")
        return problems
