from contextlib import asynccontextmanager

import pytest
import trio
from attrs import evolve

from rla.core import InvalidValue
from rla.core.cluster import (
    Cancelled,
    Disconnected,
    Elapsed,
    Received,
    Return,
    Send,
    Store,
    Synced,
)
from rla.core.cluster.protocol import messages
from rla.core.codec import limits
from rla.transports.conformance import CHECKS, Nonconformance, check_transport
from rla.transports.memory import Cluster, Faults, nodes
from rla.transports.memory.nodes import MemoryClient, MemoryReplica
from rla.transports.trio import connect, serve
from rla.transports.wire.frames import encode
from tests.transports.clients import connect_with
from tests.transports.test_breaches import BREACHES
from tests.transports.toy import TrioTasks


class MemoryHarness:
    def __init__(self, cluster):
        self.cluster, self.gather, self.sleep = cluster, cluster.gather, cluster.sleep

    async def start_replica(self):
        return self.cluster.start_replica()

    async def stop_replica(self, address):
        self.cluster.crash(address)

    async def restart_replica(self, address):
        self.cluster.restart(address)

    @asynccontextmanager
    async def connect(self, addresses, *, timeout):
        client = self.cluster.client(addresses, timeout=timeout)
        try:
            yield client
        finally:
            self.cluster.crash(client)

    async def cancel_after(self, seconds, work):
        expired = False

        async def expire():
            nonlocal expired
            await self.sleep(seconds)
            expired = True
            task.cancel()

        task, alarm = self.cluster.spawn(work), self.cluster.spawn(expire())
        try:
            await task
        except Exception:
            if not expired:
                raise
        finally:
            alarm.cancel()


class TrioHarness(TrioTasks):
    connect = staticmethod(connect)

    def __init__(self, nursery, root):
        self.nursery, self.root, self.folders, self.running = nursery, root, {}, {}

    async def start_replica(self):
        folder = self.root / f"r{len(self.folders)}"
        return await self.nursery.start(self.serve, "127.0.0.1:0", folder)

    async def restart_replica(self, address):
        await self.nursery.start(self.serve, address, self.folders[address])

    async def serve(self, listen, folder, task_status):
        stopped = trio.Event()
        with trio.CancelScope() as scope:
            async with serve(listen, folder) as replica:
                self.folders[replica.address] = folder
                self.running[replica.address] = scope, stopped
                task_status.started(replica.address)
                await trio.sleep_forever()
        stopped.set()

    async def stop_replica(self, address):
        scope, stopped = self.running.pop(address)
        scope.cancel()
        await stopped.wait()


def check_memory(checks=CHECKS, **options):
    cluster = Cluster(1, **options)
    cluster.run(check_transport(MemoryHarness(cluster), checks))


@pytest.mark.parametrize("check", CHECKS)
def test_memory_conforms(check):
    check_memory([check])


@pytest.mark.parametrize("seed", range(3))
def test_memory_conforms_with_faults(seed):
    check_memory(seed=seed, faults=Faults(loss=0.05, duplication=0.1, delay=(0.001, 0.02)))


@pytest.mark.parametrize("check", CHECKS)
async def test_trio_conforms(check, nursery, tmp_path):
    harness = TrioHarness(nursery, tmp_path)
    await check_transport(harness, [check])
    assert harness.folders and not harness.running


@pytest.mark.parametrize("check", [c for c in CHECKS if c != "repair"])  # that tries only replicas
@pytest.mark.parametrize("kind", ["uvloop", "blocking"])  # test_examples.py has asyncio's own loop
async def test_the_other_clients_conform(kind, check, nursery, tmp_path):
    harness = TrioHarness(nursery, tmp_path)
    harness.connect = connect_with(kind)
    await check_transport(harness, [check])
    assert harness.folders and not harness.running


def ignores(node, unwanted):
    def sabotage(patch):
        handle = node.handle
        patch.setattr(node, "handle", lambda self, event: unwanted(event) or handle(self, event))

    return sabotage


def alters(node, alter):
    """`alter` takes a node and an effect, and gives the effect to carry out, if any."""

    def sabotage(patch):
        perform = node._perform

        def altered(self, effects):
            perform(self, filter(None, [alter(self, effect) for effect in effects]))

        patch.setattr(node, "_perform", altered)

    return sabotage


def acknowledges_at_once(replica, effect):
    if isinstance(effect, Store):
        replica._network.scheduler.after(0, replica.handle, Synced(effect.version))
    return effect


def stores_no_objects(replica, effect):
    return evolve(effect, writes=()) if isinstance(effect, Store) else effect


def swallows_errors(client, effect):
    return Return(effect.number) if isinstance(effect, Return) else effect


def answers_the_oldest_call(client, effect):
    if isinstance(effect, Return) and client._waiting:
        return evolve(effect, number=min(client._waiting))
    return effect


def drops_large_messages(node, effect):
    return None if isinstance(effect, Send) and len(encode(effect.message)) > limits.MIB else effect


def never_dials(replica, effect):
    return None if isinstance(effect, Send) and isinstance(effect.to, str) else effect


def dials_only_seeds(client, effect):
    first, seeds = vars(client).setdefault("began", (client.state, set()))
    if isinstance(effect, Send) and client.state is first:
        seeds.add(effect.to)
    return None if isinstance(effect, Send) and effect.to not in seeds else effect


def never_redials(client, effect):
    lost = vars(client).setdefault("lost", set())
    if isinstance(effect, Send) and effect.to not in client._network.nodes:
        lost.add(effect.to)
    return None if isinstance(effect, Send) and effect.to in lost else effect


def reuses_entropy(patch):
    start = nodes.start_client
    patch.setattr(nodes, "start_client", lambda seeds, entropy, *rest: start(seeds, 1, *rest))


def is_news(event):
    return isinstance(event, Received) and isinstance(event.message, messages.Changed)


def is_a(kind):
    return lambda event: isinstance(event, kind)


BROKEN = {
    "acknowledges before the sync": ("durability", alters(MemoryReplica, acknowledges_at_once)),
    "stores no objects": ("durability", alters(MemoryReplica, stores_no_objects)),
    "drops a client's timers": ("timeouts", ignores(MemoryClient, is_a(Elapsed))),
    "drops a replica's timers": ("repair", ignores(MemoryReplica, is_a(Elapsed))),
    "has replicas that cannot dial": ("repair", alters(MemoryReplica, never_dials)),
    "swallows errors": ("errors", alters(MemoryClient, swallows_errors)),
    "mixes up results": ("concurrent_calls", alters(MemoryClient, answers_the_oldest_call)),
    "drops large messages": ("large_messages", alters(MemoryReplica, drops_large_messages)),
    "dials only its seeds": ("reconfiguration", alters(MemoryClient, dials_only_seeds)),
    "gives up on its only replica": ("reconnection", alters(MemoryClient, never_redials)),
    "gives up on one after another": ("dead_minority", alters(MemoryClient, never_redials)),
    "hides disconnections": ("disconnection", ignores(MemoryClient, is_a(Disconnected))),
    "hides cancellations": ("cancellation", ignores(MemoryClient, is_a(Cancelled))),
    "takes only replies": ("notifications", ignores(MemoryClient, is_news)),
    "reuses entropy": ("entropy", reuses_entropy),
}


@pytest.mark.parametrize("flaw", BROKEN)
def test_a_broken_transport_fails(flaw, monkeypatch):
    check, sabotage = BROKEN[flaw]
    sabotage(monkeypatch)
    with pytest.raises(Nonconformance, match=f"^{check} failed: .*It checks that") as failure:
        check_memory([check], faults=Faults(sync=(0.01, 0.02)))
    assert not isinstance(failure.value.__cause__, AttributeError | NameError), "a broken saboteur"


def test_every_check_is_seen_to_fail():
    assert {check for check, _ in BROKEN.values()} | set(BREACHES) == set(CHECKS)


@pytest.mark.parametrize("checks", [[], ["durable"]])
def test_a_run_that_would_check_nothing_is_refused(checks):
    with pytest.raises(InvalidValue, match="durability"):
        check_memory(checks)
