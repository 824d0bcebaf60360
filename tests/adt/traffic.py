"""A tap on a memory cluster's network, and other ways to observe it."""

from functools import wraps

from rla.core.cluster.protocol.messages import BatchRequest


def tap(cluster, drop=lambda sender, receiver, message: False):
    """The list to which each (sender, receiver, message) is added from now on."""
    network, seen = cluster._network, []

    def delays(*letter):
        seen.append(letter)
        return [] if drop(*letter) else network.random_delays(*letter)

    network.delays = delays
    return seen


async def replace_all(cluster, client, **options):
    """Move the cluster to three new replicas, and switch the old ones off."""
    old = [member.address for member in await client.members()]
    new = [cluster.start_replica(**options) for _ in range(3)]
    await client.reconfigure(add=new, remove=old)
    for address in old:
        cluster.crash(address)
    return new


def rounds(traffic, client):
    """How many rounds on objects `client` began in `traffic`, which is then emptied."""
    sent = [message for sender, _, message in traffic if sender == client.name]
    traffic.clear()
    return len({message.round for message in sent if isinstance(message, BatchRequest)})


def follow(cluster, values):
    """The list to which each of `values` is added from now on."""
    seen = []

    async def collect():
        async for value in values:
            seen.append(value)

    cluster.spawn(collect())
    return seen


async def erased(cluster):
    """Wait until every replica has had its tombstones, and erased them."""
    await cluster.sleep(3)
    replicas = [replica for replica in cluster._replicas.values() if replica.up]
    assert all(replica.state._ledger.garbage for replica in replicas)
    while any(replica.state._ledger.garbage for replica in replicas):
        await cluster.sleep(1)


def leftovers(client):
    """What a client still keeps of calls and of routines at work."""
    state = client.state
    kept = state._waiting.calls, state._routines.busy, state._batcher.queued, state._batcher.running
    return [
        each
        for each in (*kept, state._sleepers.due, state._watches.calls, state._tickets.mine)
        if each
    ]


def in_virtual_time(test):
    """Runs an async test on its `cluster`, and then stops the tasks that it left."""

    @wraps(test)
    def run(cluster, **arguments):
        tasks, spawn = [], cluster.spawn
        cluster.spawn = lambda work: tasks.append(spawn(work)) or tasks[-1]
        cluster.run(test(cluster, **arguments))
        for task in tasks * 2:  # the first time, one that holds a lock begins to release it
            task.cancel()

    return run
