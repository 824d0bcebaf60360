"""Crowds at one lock and at one register, beside etcd: medians of interleaved repeats.

Every client has a connection of its own. etcd gets its best case: its clients are at the leader,
their leases are granted beforehand, and they call its Lock service, which runs etcd's own recipe (a
key under the lease, and a watch on the key created before it) inside the server.
"""

import asyncio
import statistics
import sys
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, contextmanager
from time import monotonic
from unittest import mock

from aetcd import rpc

from rla.adt import CASRegister, Lock
from rla.core import Unavailable
from rla.transports.asyncio import connect
from tests.benchmarks import workers
from tests.benchmarks.delay import delayed
from tests.benchmarks.stores import EtcdClient, Links, etcd_cluster, rla_cluster

CONTENDERS = 2, 16, 100
UPDATERS = 16, 64, 200
REPEATING_SECONDS = 45  # on each kind of link, after which no further repeat begins


class OnRla:
    def __init__(self, client, name):
        self._lock, self._register = Lock(client, name), CASRegister(client, f"{name}/n", int)

    async def take_turn(self):
        async with self._lock:
            return monotonic()

    async def read(self):
        return await self._register.read() or 0

    async def increment(self):
        await self._register.update(lambda value: (value or 0) + 1)


class OnEtcd:
    """aetcd has no stubs for the Lock service, so this borrows messages with the same fields."""

    def __init__(self, client, name, lease):
        self._client, self._key = client, f"{name}-n".encode()
        self._lock, self._unlock = (
            client.channel.unary_unary(f"/v3lockpb.Lock/{method}") for method in ("Lock", "Unlock")
        )
        # A LockRequest has bytes as field 1, and the lease as field 2.
        self._request = rpc.KeyValue(key=name.encode(), create_revision=lease).SerializeToString()

    async def take_turn(self):
        reply = await self._lock(self._request)
        acquired = monotonic()
        key = rpc.AuthenticateResponse.FromString(reply).token  # a header, and the key as field 2
        await self._unlock(rpc.KeyValue(key=key.encode()).SerializeToString())
        return acquired

    async def read(self):
        found = await self._client.get(self._key)
        return int(found.value) if found else 0

    async def increment(self):
        ops, key, seen = self._client.transactions, self._key, 0
        while True:
            is_same = ops.version(key) == seen  # each change adds one to both version and value
            done, found = await self._client.transaction(
                [is_same], [ops.put(key, b"%d" % (seen + 1))], [ops.get(key)]
            )
            if done:
                return
            seen = int(found[0][0][0])


@asynccontextmanager
async def _connected(target, name):
    if target.store == "rla":
        async with connect(**target.rla_arguments()) as client:
            yield OnRla(client, name)
    else:
        async with EtcdClient(target.ports[0]) as client:
            yield OnEtcd(client, name, (await client.lease(600)).id)


async def _take_turns(client, seconds):
    """When each wait began and ended."""
    turns, end = [], monotonic() + seconds
    while (began := monotonic()) < end:
        turns.append((began, await client.take_turn()))
    return turns


async def _update_once(client):
    began = monotonic()
    await client.increment()
    return began, monotonic()


def _share(target, name, count, work, *arguments):
    """One process's clients, which begin when all are connected. None for each that fails."""

    async def attempt(client):
        try:
            return await work(client, *arguments)
        except Unavailable:
            return None

    async def run():
        async with AsyncExitStack() as stack:
            clients = [
                await stack.enter_async_context(_connected(target, name)) for _ in range(count)
            ]
            for client in clients:
                await client.read()
            await asyncio.to_thread(workers.meet)
            results = await asyncio.gather(*map(attempt, clients))
            await asyncio.to_thread(workers.meet)  # so that closing takes no time from the others
            return results

    return asyncio.run(run())


def _crowd(pool, target, name, size, *work):
    """The results of the clients that succeeded."""
    counts = [len(range(first, size, workers.MOST)) for first in range(workers.MOST)]
    jobs = [pool.submit(_share, target, name, count, *work) for count in counts]
    return [result for job in jobs for result in job.result() if result is not None]


def _contend(pool, target, name, size, seconds):
    """Turns a second and the longest wait, or None if any client failed."""
    clients = _crowd(pool, target, name, size, _take_turns, seconds)
    if len(clients) < size:
        return None, None
    began, acquired = zip(*(turn for turns in clients for turn in turns), strict=True)
    longest = max(end - start for start, end in zip(began, acquired, strict=True))
    return len(acquired) / (max(acquired) - min(began)), 1e3 * longest


def _update(pool, target, name, size):
    """The time from the first call to the last return, or None if any client failed."""

    async def total():
        async with _connected(target, name) as client:
            return await client.read()

    calls = _crowd(pool, target, name, size, _update_once)
    if len(calls) < size:
        return None
    assert asyncio.run(total()) == size
    began, ended = zip(*calls, strict=True)
    return 1e3 * (max(ended) - min(began))


def _measures(pool, targets, delay, repeat, seconds):
    """Each measure's title and form, and a figure for each target."""
    for size in () if delay else CONTENDERS:
        name, who = f"lock-{size}-{repeat}", f"{size} contenders"
        results = [_contend(pool, target, name, size, seconds) for target in targets]
        rates, waits = zip(*results, strict=True)
        yield f"turns of a lock, {who}", "{:,.0f}/s", rates
        yield f"longest wait, {who}", "{:,.0f} ms", waits
    for size in UPDATERS:
        title = f"{size} clients each update once" + (
            f", {1e3 * delay:g} ms of delay" if delay else ""
        )
        name = f"register-{size}-{repeat}"
        yield title, "{:,.0f} ms", [_update(pool, target, name, size) for target in targets]


def _row(title, form, pairs):
    ours, theirs = zip(*pairs, strict=True)
    etcd = form.format(statistics.median(theirs))
    if None in ours:
        return [title, f"`Unavailable` in {ours.count(None)} of {len(ours)} runs", etcd, ""]
    ratio = statistics.median(mine / other for mine, other in pairs)
    return [title, form.format(statistics.median(ours)), etcd, f"{ratio:.3g}"]


@contextmanager
def _delayed_apart(ports, seconds):
    """A forwarder for each port. One can `select` on only 1,024 sockets, and 200 clients of three
    replicas need 1,200."""
    with ExitStack() as stack:
        yield [stack.enter_context(delayed([port], seconds))[0] for port in ports]


def _repeated(pool, links, repeats, seconds):
    with ExitStack() as stack:
        with mock.patch("tests.benchmarks.stores.delayed", _delayed_apart):
            rla, _ = stack.enter_context(rla_cluster(3, links))
        etcd, _ = stack.enter_context(etcd_cluster(3, links))
        end = monotonic() + REPEATING_SECONDS
        for repeat in range(repeats):
            print(f"locks, delay {1e3 * links.delay:g} ms, repeat {repeat + 1}", file=sys.stderr)
            yield from _measures(pool, (rla, etcd), links.delay, repeat, seconds)
            if monotonic() > end:
                return


def table(repeats, seconds, delay):
    runs = {}
    with workers.processes() as pool:
        for links in Links(), Links(delay=delay):
            for title, form, pair in _repeated(pool, links, repeats, seconds):
                runs.setdefault((title, form), []).append(pair)
    rows = [_row(*measure, pairs) for measure, pairs in runs.items()]
    return [["measure", "rla", "etcd", "rla ÷ etcd"], *rows]
