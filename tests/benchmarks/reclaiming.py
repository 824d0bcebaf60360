"""Whether space comes back after deletion and expiry. The rows are as in scale.py."""

import math
import sys
from contextlib import suppress
from time import perf_counter
from typing import NamedTuple

import trio

from rla.adt import Map, Register
from rla.core import Unavailable
from rla.core.cluster.protocol.calls import Poll
from rla.core.cluster.protocol.messages import Status
from rla.transports.storage.layout import DATABASE
from rla.transports.trio import connect
from tests.benchmarks import large_maps, load
from tests.benchmarks.load import on_trio
from tests.benchmarks.rla_cluster import running
from tests.benchmarks.scale import MB, _disk, _let_repair_finish, _memory

RATE = 2000  # a second, at most: what waits to be erased is in proportion to the rate
CALLERS = 512
TTL = 5.0
PARTS = 5
EMPTY_FILE = 1.1 * MB  # a replica keeps up to 1 MiB of free pages
PATIENCE = 240.0


class Usage(NamedTuple):
    """Each figure is the greatest among the replicas."""

    memory: int
    disk: int
    tombstones: int


async def _statuses(client, members):
    found = await client.submit(Poll(tuple(member.address for member in members)))
    return [status for status in found.values() if isinstance(status, Status)]


async def _churn(members, call, count):
    """`call(n)` for each n below `count`. Gives each part's peaks, the rate and the failures."""
    parts, reached, began = [[] for _ in range(PARTS)], 0, trio.current_time()
    due, failures = began, 0

    async def paced(n):
        nonlocal reached, due, failures
        due = max(due + 1 / RATE, trio.current_time() - 1)  # a lull is not made up for
        if due > trio.current_time():
            await trio.sleep_until(math.ceil(due * 10) / 10)  # together, so that calls share rounds
        reached = n
        while True:
            try:
                return await call(n)
            except Unavailable:  # a row reports it: a run of minutes must not end on a busy machine
                if (failures := failures + 1) > count // 10:
                    raise

    async def sample(observer):
        while True:
            part = parts[reached * PARTS // count]
            statuses = await _statuses(observer, members)
            waiting = max((status.tombstones for status in statuses), default=0)
            part.append(Usage(_memory(members), _disk(members), waiting))
            if len(part) % 20 == 1:
                took = trio.current_time() - began
                print(f"{took:.0f} s, {reached:,} done: {part[-1]}", file=sys.stderr)
            await trio.sleep(0.5)

    async with connect([members[0].address]) as observer, trio.open_nursery() as nursery:
        nursery.start_soon(sample, observer)
        await load.each(on_trio, paced, count, CALLERS)
        nursery.cancel_scope.cancel()
    peaks = [Usage(*map(max, zip(*part, strict=True))) for part in parts if part]
    return peaks, count / (trio.current_time() - began), failures


def _levels(what, peaks, rate, failures):
    memory, disk, tombstones = zip(*peaks, strict=True)
    rows = [(f"{what}: rate", f"{rate:,.0f}/s")]
    if failures:
        rows.append(("calls that timed out and were repeated", str(failures)))
    for measure, series in ("replica memory", memory), ("data folder", disk):
        result = ", ".join(f"{used / MB:.0f}" for used in series) + " MB"
        rows.append((f"{measure}, peak in each fifth", result))
    waiting = ", ".join(f"{count / 1000:.0f}" for count in tombstones)
    return [*rows, ("thousands of tombstones waiting, peak in each fifth", waiting)]


def _file(members, name):
    return max((member.folder / name).stat().st_size for member in members)


async def _comes_back(client, members, since, event, before=None):
    """For a cluster in which all has been deleted. SQLite's log is reused, and does not shrink."""
    before, took = before or _file(members, DATABASE), math.inf
    while took == math.inf and perf_counter() < since + PATIENCE:
        await trio.sleep(1)
        waiting = [status.tombstones for status in await _statuses(client, members)]
        if waiting == [0] * len(members) and _file(members, DATABASE) <= EMPTY_FILE:
            took = perf_counter() - since
    await trio.sleep(1)
    after = _file(members, DATABASE)
    sizes = f"{before / MB:.1f} to {after / MB:.2f} MB"
    return [
        (f"from {event} until space is back", f"{took:.0f} s"),
        ("database file", sizes),
    ]


async def deleted_names(size, repeats):
    async with running() as (client, members, _):

        async def create_and_delete(n):
            await Register(client, f"name-{n}", bytes).write(load.value())
            await client.delete(f"name-{n}")

        churned = await _churn(members, create_and_delete, 10 * size)
        back = await _comes_back(client, members, perf_counter(), "the last deletion")
        assert not await client.names()
    return _levels(f"{10 * size:,} names created and deleted", *churned) + back


async def _lateness(entries, key):
    """How long after its ttl an entry was first read as gone. Both calls count against it."""
    due = perf_counter() + TTL
    with suppress(Unavailable):
        await entries.set(key, b"", ttl=TTL)
        while await entries.get(key) is not None and perf_counter() < due + PATIENCE:
            await trio.sleep(0.1)
        return perf_counter() - due
    return math.inf


async def expired_keys(size, repeats):
    """All keys are in one map, which holds only the live ones and the tombstones that wait."""
    async with running() as (client, members, _):
        entries, late = Map(client, "expiring", str, bytes), []

        async def probe(key):
            late.append(await _lateness(entries, key))

        async def set_expiring(n):
            nonlocal last
            if n % 2000 == 0:
                probes.start_soon(probe, f"probe-{n}")
            last = perf_counter()
            await entries.set(f"key-{n}", load.value(), ttl=TTL)

        async with trio.open_nursery() as probes:
            last = perf_counter()
            churned = await _churn(members, set_expiring, 10 * size)
        back = await _comes_back(client, members, last + TTL, "the last ttl")
        assert not await entries.read()
    what = f"from its ttl until an entry reads as gone, {len(late)} entries under that load"
    spread = f"{min(late):.2f} to {max(late):.2f} s, median {sorted(late)[len(late) // 2]:.2f}"
    return [*_levels(f"{10 * size:,} map keys set and expired", *churned), (what, spread), *back]


async def deleted_map(size, repeats):
    """One deletion frees it all, and no other write follows."""
    async with running() as (client, members, _):
        await large_maps.fill(client, size)
        await _let_repair_finish(members)
        before, since = _file(members, DATABASE), perf_counter()
        await client.delete(prefix="map-")
        return await _comes_back(client, members, since, f"deleting a map of {size:,}", before)


ALL = deleted_names, expired_keys, deleted_map
