"""An L-ADT of your own, composed from the combinators, so that stock replicas can hold it.

A rollout records the newest version that each host runs. With an abort flag beside it under one
name, a single read tells how far it had got and whether it was called off.
"""

from collections.abc import Mapping

from rla.adt import LADT, FlagADT, Operation, ProductADT, Replicated, check_adt
from rla.core import MapOf, Max
from rla.transports.memory import Cluster

Versions = Mapping[str, int | None]


class Fleet(LADT[Versions]):
    def __init__(self) -> None:
        super().__init__("Fleet", MapOf(str, Max(int)))

    def report(self, host: str, version: int) -> Operation[Versions, None]:
        return self.update({host: version})

    def behind(self, version: int) -> Operation[Versions, list[str]]:
        return self.query(lambda hosts: sorted(h for h in hosts if (hosts[h] or 0) < version))


fleet, flag = Fleet(), FlagADT()
check_adt(fleet, [fleet.report("a", 1), fleet.report("a", 2), fleet.report("b", 1)])
rollout = ProductADT(fleet, flag, name="Rollout")


async def main(cluster: Cluster) -> None:
    hosts = Replicated(cluster.client(), "rollout", rollout)
    console = Replicated(cluster.client(), "rollout", rollout)
    status = rollout.both(fleet.behind(2), flag.read())

    reports = [("web1", 1), ("web2", 1), ("web3", 1), ("web1", 2)]
    await cluster.gather(*(hosts.apply(rollout.first(fleet.report(*r))) for r in reports))
    behind, aborted = await console.apply(status)
    print("behind:", *behind, "- aborted:", aborted)

    await hosts.apply(rollout.both(fleet.report("web2", 2), flag.abort()))  # both or neither
    behind, aborted = await console.apply(status)
    print("behind:", *behind, "- aborted:", aborted)


cluster = Cluster()
cluster.run(main(cluster))
