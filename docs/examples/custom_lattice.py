"""A lattice with a join of its own: the three best scores, in a state that never grows larger.

No composition of the combinators forgets anything, so the replicas must be given this join.
"""

from rla.adt import LADT, Replicated
from rla.core import Custom, UnknownLattice, check_lattice
from rla.transports.memory import Cluster

Podium = tuple[tuple[int, str], ...]


def best_three(a: Podium, b: Podium) -> Podium:
    return tuple(sorted({*a, *b}, reverse=True)[:3])


lattice: Custom[Podium] = Custom("best-three", Podium, (), best_three)
check_lattice(lattice, [((1, "a"),), ((2, "b"), (1, "c")), ((5, "d"), (4, "e"), (1, "a"))])
podium = LADT("Podium", lattice)


async def play(cluster: Cluster) -> None:
    scores = [(70, "ann"), (95, "bob"), (40, "cy"), (88, "dee"), (91, "eve")]
    board = Replicated(cluster.client(), "scores", podium)
    await cluster.gather(*(board.apply(podium.update((score,))) for score in scores))
    print(*(f"{name}={points}" for points, name in await board.read()))


prepared = Cluster(lattices=[lattice])  # over TCP: serve(..., lattices=[lattice])
prepared.run(play(prepared))

stock = Cluster()
try:
    stock.run(Replicated(stock.client(), "scores", podium).apply(podium.update(((1, "ann"),))))
except UnknownLattice:
    print("stock replicas refuse it")
