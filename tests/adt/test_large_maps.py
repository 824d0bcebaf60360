"""The shortcuts that make large maps cheap give what the plain way would."""

from random import Random

from rla.adt import Map
from rla.transports.memory import Cluster


def test_each_watched_mapping_has_its_own_length_in_whatever_order_it_is_asked():
    cluster, random = Cluster(seed=1), Random(1)
    entries = Map(client := cluster.client(), "m", int, int)

    async def main():
        watch, model, seen = entries.watch(), {}, []
        for step in range(40):
            if step == 20:
                await client.delete("m")
                model = {}
            elif model and random.random() < 0.5:
                await entries.delete(key := random.choice(list(model)))
                del model[key]
            else:
                await entries.update(more := dict.fromkeys(random.sample(range(300), 20), step))
                model |= more
            seen.append((await anext(watch), len(model)))
        random.shuffle(seen)
        assert [len(mapping) for mapping, _ in seen] == [length for _, length in seen]

    cluster.run(main())


def test_a_map_that_is_loaded_in_slices_from_replicas_that_differ_is_whole():
    cluster, model = Cluster(seed=1), {n: n for n in range(9000)}
    entries = Map(cluster.client(), "m", int, int)

    async def main():
        await entries.update(model)
        cluster.crash("r1:7400")
        await entries.update({0: -1, 9000: -1})
        await entries.delete(1)
        cluster.crash("r2:7400")
        cluster.restart("r1:7400")
        found = dict(await Map(cluster.client(), "m", int, int).read())
        assert found == {n: n for n in range(2, 9000)} | {0: -1, 9000: -1}

    cluster.run(main())
