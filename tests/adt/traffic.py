"""A tap on a memory cluster's network."""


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
