"""Clients that call on shared objects and record what they see."""

from contextlib import suppress
from math import inf

import trio

from rla.core import Unavailable
from rla.transports.trio import connect
from tests.chaos.failure import PATIENCE, Failure
from tests.chaos.generation import UNSETTLED
from tests.chaos.objects import DELETE_NAME, KINDS, Step

TIMEOUTS = (0.2, 0.5, 1.0, 3.0)  # one lasting client for each
TASKS = 3  # in each of them
COLD_CLIENTS = 2  # at most, at one time
BURST_SECONDS = 0.25
LONG_TTLS = (2, 20)  # the range of those that are to outlast faults


class Workload:
    """A light load spread evenly would hardly ever race, so calls come in bursts on one object."""

    def __init__(self, names, counts, random, slowdown=1):
        """With `slowdown`, bursts and cold clients are so many times further apart."""
        self._names, self._counts, self._random, self._slowdown = names, counts, random, slowdown
        self._current = {}
        self._focus = next(iter(KINDS))
        self._burst = trio.lowlevel.ParkingLot()
        self._served = {}  # lasting client -> when a call of its last returned

    async def keep_busy(self, clients):
        """Call through these lasting clients until cancelled, or until one of them is stuck."""
        self._served = dict.fromkeys(clients, trio.current_time())
        async with trio.open_nursery() as nursery:
            for caller, client in clients.items():
                for _ in range(TASKS):
                    nursery.start_soon(self._keep_calling, caller, client)
            while True:
                for kind in self._random.sample(list(KINDS), len(KINDS)):
                    self._focus = kind
                    self._burst.unpark_all()
                    await trio.sleep(BURST_SECONDS * self._slowdown)
                self._check_progress()

    def _check_progress(self):
        for caller, served in self._served.items():
            if trio.current_time() - served > PATIENCE:
                raise Failure(f"progress stopped: no call of {caller} returned in {PATIENCE} s")

    async def _keep_calling(self, caller, client):
        while True:
            await self._burst.park()
            await trio.sleep(self._random.uniform(0, 0.1))
            # A call right after another is the one most likely to overtake it.
            for _ in range(self._random.randint(1, 3)):
                if await self._call(caller, client):
                    now = trio.current_time()
                    wait = now - self._served[caller]
                    self._counts["longest wait"] = max(self._counts["longest wait"], wait)
                    self._served[caller] = now

    async def come_and_go(self, addresses):
        """Clients that know one replica and nothing of any object, and leave without notice.

        `addresses` gives those of the replicas now in use.
        """
        while True:
            await trio.sleep(self._random.uniform(0.1, 0.8) * self._slowdown)
            self._counts["cold clients"] += 1
            caller = f"cold-{self._counts['cold clients']}"
            async with connect([self._random.choice(addresses())], timeout=0.5) as client:
                for _ in range(self._random.randint(1, 4)):
                    await self._call(caller, client)

    async def _call(self, caller, client):
        """Make one call, and say whether it returned."""
        random = self._random
        old = random.choice(self._names.in_use).targets
        if old and random.random() < 0.12:
            # Nothing has written to an old name for long, so only transfers have kept it alive. Its
            # tombstones may have been erased, while this client still has what they overwrote.
            target, deletions = random.choice(old), 0.6
            updating = target.unsettled < UNSETTLED and random.random() < 0.3
        else:
            target, deletions = self._target(self._focus), 0.06
            updating = random.random() < 0.3
        kind, number = KINDS[target.kind], next(self._names.numbers)
        step = kind.update(number, random) if updating else kind.observe(number)
        if updating and kind.deletable and random.random() < deletions:
            step = DELETE_NAME
        target.calls += 1
        target.unsettled += updating
        with trio.move_on_after(random.uniform(0, 0.02) if random.random() < 0.04 else inf):
            try:
                await target.call(caller, client, step)
            except Unavailable:
                self._counts["timed out"] += 1
                return False
            target.unsettled -= updating
            return True
        self._counts["cancelled"] += 1
        return False

    def _target(self, kind):
        target, youngest = self._current.get(kind), self._names.in_use[-1]
        if not target or target.is_worn or target.generation not in self._names.in_use[-2:]:
            target = self._current[kind] = youngest.add(kind)
        return target

    async def await_expiries(self, caller, client, scale):
        """Set an entry and read it until it goes, again and again. Bursts overwrite theirs too soon
        to show a timer that a restart or a change of members has cut short."""
        while True:
            target, ttl = (
                self._names.in_use[-1].add("Map"),
                scale * self._random.uniform(*LONG_TTLS),
            )
            due = trio.current_time() + ttl
            try:
                await target.call(caller, client, Step("set_expiring", ("z", 0, ttl)))
            except Unavailable:
                self._counts["timed out"] += 1
                continue
            while target.generation in self._names.in_use:
                if await self._has_expired(caller, client, target):
                    self._counts["expiries"] += 1
                    break
                await trio.sleep(max(0.3, (due - trio.current_time() - 0.1) / 2))

    async def _has_expired(self, caller, client, target):
        with suppress(Unavailable):
            return await target.call(caller, client, Step("get", "z")) is None
        self._counts["timed out"] += 1
        return False
