"""A consistent snapshot of workers' progress.

Each stage of a pipeline takes an item only after the stage before has reported it. Reading the
three reports one by one could show a stage ahead of its supplier. A snapshot never does.
"""

from rla.adt import Snapshot
from rla.transports.memory import Cluster, Faults

STAGES, ITEMS = ("fetch", "parse", "index"), 10


async def work(progress: Snapshot[int], stage: int) -> None:
    async def supplied(item: int) -> None:
        await progress.wait_until(lambda done: (done[stage - 1] or 0) >= item)

    for item in range(1, ITEMS + 1):
        if stage > 0:
            await supplied(item)
        await progress.update(stage, item)


async def monitor(progress: Snapshot[int]) -> None:
    seen: list[list[int]] = []
    async for snapshot in progress.watch():
        seen.append([done or 0 for done in snapshot])
        if seen[-1][-1] == ITEMS:
            break
    print("saw work under way:", any(0 < fetch < ITEMS for fetch, _, _ in seen))
    print("saw a stage ahead of its supplier:", any(not a >= b >= c for a, b, c in seen))
    print("finished:", dict(zip(STAGES, seen[-1], strict=True)))


async def main(cluster: Cluster) -> None:
    def handle() -> Snapshot[int]:
        return Snapshot(cluster.client(), "progress", int, size=len(STAGES))

    await cluster.gather(monitor(handle()), *(work(handle(), n) for n in range(len(STAGES))))


cluster = Cluster(faults=Faults(loss=0.05))
cluster.run(main(cluster))
