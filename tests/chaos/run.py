"""One run: form a cluster, load it under faults, read everything back, and judge the history."""

import time
from collections import Counter
from contextlib import AsyncExitStack
from dataclasses import dataclass
from random import Random

import trio

from rla.transports.trio import connect
from rla.verify.history import check
from rla.verify.history.call import RecordedCall
from rla.verify.history.finding import Finding, verdict
from tests.chaos.faults import Faults
from tests.chaos.fleet import open_fleet
from tests.chaos.reclaiming import SHORTEST_RUN, Reclaiming
from tests.chaos.workload import COLD_CLIENTS, TIMEOUTS, Workload
from tests.verify.history.jsonl import read_history, write_history


@dataclass(frozen=True)
class Report:
    calls: tuple[RecordedCall, ...]  # as read back from the file
    findings: tuple[Finding, ...]
    failures: tuple[Exception, ...]
    counts: Counter
    longest_wait: float
    check_seconds: float

    @property
    def verdict(self):
        """Only "ok" is a pass."""
        judged = verdict(self.findings)
        return "failed" if self.failures and judged != "violated" else judged


def run(folder, history, *, seconds, seed, replicas=3):
    """The seed fixes what is drawn, but real processes never repeat their timing."""
    counts, failures = Counter(), ()
    workload = Workload(counts, Random(f"calls {seed}"))
    scenario = (folder, replicas, workload, seconds, counts, seed)
    try:
        trio.run(_scenario, *scenario, restrict_keyboard_interrupt_to_checkpoints=True)
    except* KeyboardInterrupt:
        raise KeyboardInterrupt from None
    except* Exception as group:  # what was recorded until then may well say why
        failures = tuple(_leaves(group))
    finally:
        write_history(history, workload.recorder.history())
    began = time.monotonic()
    calls = read_history(history)
    findings = check(calls)
    elapsed = time.monotonic() - began
    return Report(calls, findings, failures, counts, workload.longest_wait, elapsed)


async def _scenario(folder, replicas, workload, seconds, counts, seed):
    async with AsyncExitStack() as stack:
        fleet = await stack.enter_async_context(open_fleet(folder, replicas, Random(f"lag {seed}")))

        async def client(timeout):
            return await stack.enter_async_context(connect(fleet.addresses(), timeout=timeout))

        operator = await client(5.0)
        members = await operator.init(fleet.addresses())
        # These last the whole run, and so must outlive every replica that they were told of.
        clients = {f"client-{n}": await client(timeout) for n, timeout in enumerate(TIMEOUTS, 1)}
        faults = Faults(fleet, operator, members, seconds, counts, Random(f"faults {seed}"))
        reclaiming = Reclaiming(fleet, operator, counts) if seconds >= SHORTEST_RUN else None
        async with trio.open_nursery() as nursery:
            nursery.start_soon(workload.keep_busy, clients)
            for _ in range(COLD_CLIENTS):
                nursery.start_soon(workload.come_and_go, fleet.addresses)
            await faults.run(reclaiming and reclaiming.next_epoch)
            nursery.cancel_scope.cancel()
        workload.expect_expiry()
        if reclaiming:  # so that reading back shows whatever returns once its tombstone is gone
            reclaiming.check_erased()
            await reclaiming.drain()
        # A new client goes first, as the others could restore a lost update from their memory.
        for caller, reader in {"final": await client(10.0), **clients}.items():
            await workload.read_back(caller, reader)


def _leaves(error):
    if isinstance(error, BaseExceptionGroup):
        return [leaf for inner in error.exceptions for leaf in _leaves(inner)]
    return [error]
