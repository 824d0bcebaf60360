"""An epoch that never decreases, to fence off a deposed primary.

A max-register does not elect anyone: two servers can announce the same number. So an epoch is a
number with its owner's name, and of two equal numbers the greater name wins.
"""

from rla.adt import MaxRegister
from rla.core import Caller
from rla.transports.memory import Cluster


class Server:
    def __init__(self, client: Caller, name: str) -> None:
        self.name, self.mine = name, (0, name)
        self.epoch = MaxRegister(client, "epoch", tuple[int, str])

    async def take_over(self) -> None:
        number, _ = await self.epoch.read() or (0, "")
        self.mine = number + 1, self.name
        await self.epoch.write(self.mine)

    async def is_current(self) -> bool:
        return await self.epoch.read() == self.mine


async def main(cluster: Cluster) -> None:
    east, west = Server(cluster.client(), "east"), Server(cluster.client(), "west")
    await east.take_over()
    print("east holds", east.mine, await east.is_current())

    cluster.crash(cluster.addresses[0])
    await west.take_over()
    print("west holds", west.mine, await west.is_current())

    await east.epoch.write(east.mine)  # east wakes from a long pause, and announces itself again
    print("east holds", east.mine, await east.is_current())
    print("the epoch is", await east.epoch.read())


cluster = Cluster()
cluster.run(main(cluster))
