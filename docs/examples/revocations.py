"""A revocation list: once `add` has returned, no gateway anywhere accepts the token.

The list outlives the replicas that it was written to.
"""

from rla.adt import GrowSet
from rla.transports.memory import Cluster


async def admit(revoked: GrowSet[str], token: str) -> None:
    print(token, "is", "refused" if token in await revoked.read() else "accepted")


async def main(cluster: Cluster) -> None:
    operator = cluster.client()
    at_office = GrowSet(operator, "revoked", str)
    at_gateway = GrowSet(cluster.client(), "revoked", str)

    await admit(at_gateway, "token-17")
    await at_office.add("token-17")
    await admit(at_gateway, "token-17")

    # A gateway with open sessions waits for news instead of asking again and again.
    session = cluster.spawn(at_gateway.wait_until(lambda revoked: "token-42" in revoked))

    old = cluster.addresses
    await operator.reconfigure(add=[cluster.start_replica() for _ in old], remove=old)
    await at_office.update(["token-42", "token-43"])
    print("the session of token-42 ends; revoked:", *sorted(await session))

    for address in old:
        cluster.crash(address)
    await admit(at_gateway, "token-17")
    await admit(at_gateway, "token-99")


cluster = Cluster()
cluster.run(main(cluster))
