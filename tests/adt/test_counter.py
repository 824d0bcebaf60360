from contextlib import suppress

import pytest

from rla.adt import Counter, GrowSet
from rla.core import Unavailable
from rla.core.cluster.protocol.messages import BatchResponse
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.lattices.encoded import size_in_bytes
from rla.transports.memory import Cluster, Faults
from rla.transports.memory.cluster import OpenCluster
from tests.adt.traffic import replace_all, tap


def test_a_resent_or_duplicated_add_counts_once():
    cluster = Cluster(faults=Faults(loss=0.25, duplication=0.9, delay=(0.001, 0.3)))
    counters = [Counter(cluster.client(timeout=None), "c") for _ in range(2)]

    async def add(counter):
        for amount in (10**20, 5, -3, 0, 1):
            await counter.add(amount)

    cluster.run(cluster.gather(*map(add, counters * 2)))
    assert cluster.run(counters[0].read()) == 4 * (10**20 + 3)


@pytest.mark.parametrize("reached", [0, 1, 3])
@pytest.mark.parametrize("warm", [False, True])
def test_an_add_that_timed_out_counts_at_most_once_and_hides_no_later_one(reached, warm):
    cluster = Cluster()
    client = cluster.client(timeout=1)
    counter, cut_off = Counter(client, "c"), cluster.addresses[reached:]

    async def main():
        await Counter(client if warm else cluster.client(), "c").add(1)
        tap(cluster, lambda _, to, message: to in cut_off or isinstance(message, BatchResponse))
        with pytest.raises(Unavailable, match="may still take effect"):
            await counter.add(100)
        tap(cluster)
        await counter.add(10)
        await cluster.sleep(5)
        return await Counter(cluster.client(), "c").read()

    assert cluster.run(main()) in ({111} if warm and reached == 3 else {11, 111})


@pytest.mark.parametrize("seed", range(3))
def test_a_client_that_has_forgotten_the_counter_adds_to_its_own_total(seed):
    faults = Faults(loss=0.1, duplication=0.3, delay=(0.001, 0.02))
    cluster = OpenCluster(seed=seed, faults=faults, sizes=Sizes(cached_objects=1))
    client = cluster.client()
    counter = Counter(client, "c")

    async def main():
        for turn in range(6):
            await counter.add(2)
            cancelled = cluster.spawn(counter.add(100))
            await cluster.sleep(0.01 * turn)
            cancelled.cancel()
            with suppress(Unavailable):
                await cancelled
            await counter.add(-1)
            await counter.read()
            for other in "xyz":
                await GrowSet(client, other, int).add(turn)
                await GrowSet(client, other, int).read()
            assert client.state._batcher.cache.get("c") is None
            if turn == 3:
                await replace_all(cluster, client)
        return await counter.read()

    hundreds, rest = divmod(cluster.run(main()), 100)
    assert rest == 6
    assert hundreds <= 6


def test_it_grows_with_clients_and_not_with_adds():
    cluster = Cluster(replicas=1)

    def size():
        entry = cluster._replicas["r1:7400"].state._objects.entries["c"]
        return size_in_bytes(entry.type.lattice.dump(entry.state))

    counters = [Counter(cluster.client(), "c") for _ in range(20)]
    cluster.run(cluster.gather(*(counter.add(n) for counter in counters for n in (1, -1))))
    before = size()
    assert 30 * 20 < before <= 40 * 20
    for _ in range(50):
        cluster.run(counters[0].add(1))
    assert size() == before
