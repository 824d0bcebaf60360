"""Clients that call on shared objects and record what they see."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from math import inf

import trio

from rla.core import Unavailable
from rla.transports.trio import connect
from rla.verify.history import Recorder
from tests.chaos.failure import PATIENCE, Failure
from tests.chaos.objects import DELETE_NAME, KINDS, TTLS, perform

TIMEOUTS = (0.2, 0.5, 1.0, 3.0)  # one lasting client for each
TASKS = 3  # in each of them
COLD_CLIENTS = 2  # at most, at one time
BURST_SECONDS = 0.25
UNSETTLED = 6  # updates of unknown outcome on one name; more would excuse too much
READ_BACK_TASKS = 128
EXPIRY_SECONDS = 3  # after its ttl, within which an entry goes while a quorum is up


@dataclass
class Target:
    kind: str
    name: str
    calls: int = 0
    unsettled: int = 0

    @property
    def is_worn(self):
        return self.calls >= KINDS[self.kind].lifetime or self.unsettled >= UNSETTLED


class Workload:
    """A light load spread evenly would hardly ever race, so calls come in bursts on one object."""

    def __init__(self, counts, random):
        self.recorder = Recorder(trio.current_time)
        self._targets = []
        self.longest_wait = 0.0
        self._counts, self._random = counts, random
        self._numbers = count(1)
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
                    await trio.sleep(BURST_SECONDS)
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
                    self.longest_wait = max(self.longest_wait, now - self._served[caller])
                    self._served[caller] = now

    async def come_and_go(self, addresses):
        """Clients that know one replica and nothing of any object, and leave without notice.

        `addresses` gives those of the replicas now in use.
        """
        while True:
            await trio.sleep(self._random.uniform(0.1, 0.8))
            self._counts["cold clients"] += 1
            caller = f"cold-{self._counts['cold clients']}"
            async with connect([self._random.choice(addresses())], timeout=0.5) as client:
                for _ in range(self._random.randint(1, 4)):
                    await self._call(caller, client)

    async def _call(self, caller, client):
        """Make one call, and say whether it returned."""
        random = self._random
        if self._targets and random.random() < 0.12:
            # Nothing has written to an old name for long, so only transfers have kept it alive. Its
            # tombstones may have been erased, while this client still has what they overwrote.
            target, deletions = random.choice(self._targets), 0.6
            updating = target.unsettled < UNSETTLED and random.random() < 0.3
        else:
            target, deletions = self._target(self._focus), 0.06
            updating = random.random() < 0.3
        kind, number = KINDS[target.kind], next(self._numbers)
        step = kind.update(number, random) if updating else kind.observe(number)
        if updating and kind.deletable and random.random() < deletions:
            step = DELETE_NAME
        target.calls += 1
        target.unsettled += updating
        with trio.move_on_after(random.uniform(0, 0.02) if random.random() < 0.04 else inf):
            try:
                await self._record(caller, client, target, step)
            except Unavailable:
                self._counts["timed out"] += 1
                return False
            target.unsettled -= updating
            return True
        self._counts["cancelled"] += 1
        return False

    def _target(self, kind):
        if kind not in self._current or self._current[kind].is_worn:
            self._current[kind] = Target(kind, f"{kind}-{len(self._targets)}")
            self._targets.append(self._current[kind])
        return self._current[kind]

    async def _record(self, caller, client, target, step):
        call = partial(perform, client, target.kind, target.name, step)
        operation, argument = step
        if operation == "set_expiring":  # the history's clock is real, so the ttl gives the time
            key, value, ttl = argument
            argument = key, value, self.recorder.now() + ttl
        await self.recorder.record(caller, target.name, target.kind, operation, argument, call)

    def expect_expiry(self):
        """Once faults are over, each acknowledged entry with a ttl has a time by which it goes. The
        last fault restarted every replica, and with it every timer."""
        latest = self.recorder.now() + max(TTLS) + EXPIRY_SECONDS
        for call in self.recorder.history():
            if call.operation == "set_expiring" and call.end is not None:
                self.recorder.note_expiry(call.name, *call.argument[:2], latest=latest)

    async def read_back(self, caller, client):
        """Observe every name, so that the history shows any acknowledged update that was lost."""
        remaining = iter(self._targets)

        async def read():
            for target in remaining:
                await self._insist(caller, client, target)

        async with trio.open_nursery() as nursery:
            for _ in range(READ_BACK_TASKS):
                nursery.start_soon(read)

    async def _insist(self, caller, client, target):
        with trio.move_on_after(PATIENCE):
            while True:
                step = KINDS[target.kind].observe(next(self._numbers))
                with suppress(Unavailable):
                    return await self._record(caller, client, target, step)
                self._counts["timed out"] += 1
        raise Failure(f"progress stopped: with faults off, {caller} cannot read {target.name}")
