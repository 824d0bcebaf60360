"""Each object keeps the paper's promises, under concurrency, faults and reconfiguration."""

from contextlib import AsyncExitStack
from functools import partial
from random import Random

import pytest
import trio

from rla.transports.memory import Cluster, Faults
from rla.transports.trio import connect, serve
from rla.verify.history import check
from tests.adt.workload import HANDLES, Workload

STORMY = Faults(loss=0.08, duplication=0.1, delay=(0.001, 0.03))


def stormy_history(kind, seed):
    """Five tasks on three clients, while two racing changes replace all three replicas."""
    random, cluster = Random(seed), Cluster(seed=seed, faults=STORMY)
    workload, old = Workload(random), cluster.addresses
    a, b, doomed = clients = [cluster.client() for _ in range(3)]
    new = [cluster.start_replica() for _ in range(3)]

    async def disturb():
        await cluster.sleep(random.uniform(0, 0.5))
        cluster.restart(random.choice(old))
        cluster.partition(b, random.choice(old))
        await cluster.sleep(random.uniform(0, 0.3))
        cluster.heal()
        await cluster.sleep(random.uniform(0.3, 1))
        cluster.crash(doomed)

    async def main():
        tasks = [workload.run(clients[n % 3], f"task {n}", kind, 8) for n in range(5)]
        changes = [a.reconfigure(add=new[:2], remove=old[:1]), b.reconfigure(add=new[2:])]
        await cluster.gather(*tasks, *changes, disturb())
        await a.reconfigure(remove=old[1:])
        for address in (*old, new[0]):
            cluster.crash(address)
        await workload.run(cluster.client(new), "newcomer", kind, 4)

    cluster.run(main())
    return workload.recorder.history()


@pytest.mark.parametrize(
    "kind",
    [
        *[
            pytest.param(kind, id=f"theorem_update_query_ladts_are_linearizable-{kind}")
            for kind in ("MaxRegister", "GrowSet", "AbortFlag", "Counter")
        ],
        pytest.param("ConflictDetector", id="theorem_conflict_detector"),
        pytest.param("Register", id="theorem_atomic_snapshot-one_position"),
        pytest.param("Snapshot", id="theorem_atomic_snapshot"),
        pytest.param("CommitAdopt", id="theorem_commit_adopt"),
        pytest.param("SafeAgreement", id="theorem_safe_agreement"),
    ],
)
def test_in_memory(kind):
    results = set()
    for seed in range(8):
        history = stormy_history(kind, seed)
        assert check(history) == (), f"seed {seed}"
        assert {call.caller for call in history if call.end is None} <= {"task 2"}
        results |= {call.result for call in history if call.end is not None}
    assert len(results) > (1 if kind == "ConflictDetector" else 2)


async def test_every_object_over_tcp(tmp_path):
    workload = Workload(Random(0))
    async with AsyncExitStack() as stack:
        replicas = [serve("127.0.0.1:0", tmp_path / str(n)) for n in range(5)]
        addresses = [(await stack.enter_async_context(each)).address for each in replicas]
        a, b = [await stack.enter_async_context(connect([at], timeout=60)) for at in addresses[:2]]
        await a.init(addresses[:3])
        async with trio.open_nursery() as nursery:
            for kind in HANDLES:
                for n, client in enumerate([a, a, b]):
                    nursery.start_soon(workload.run, client, f"task {n}", kind, 8)
            nursery.start_soon(partial(a.reconfigure, add=addresses[3:4], remove=addresses[:1]))
            nursery.start_soon(partial(b.reconfigure, add=addresses[4:], remove=addresses[1:2]))
        assert {member.address for member in await a.members()} == set(addresses[2:])
    history = workload.recorder.history()
    assert check(history) == ()
    assert sum(call.end is not None for call in history) == 9 * 3 * 8
