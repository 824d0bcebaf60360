"""Seeded runs of a group under faults, and faults planted in the node that they must catch."""

from contextlib import suppress
from itertools import combinations, count
from random import Random

import pytest

from rla.core import Majorities, Unavailable
from rla.core.cluster import SetTimer
from rla.core.configuration import includes
from rla.core.node import machine
from rla.core.node.machine import NodeDraft
from rla.core.node.peers import Acknowledgements, Directory
from rla.transports.memory import Faults, Group
from tests.core.configurations import EXPENDABLE, FAMILIES

SEEDS = 40
ABC = Majorities.of(*"abc")


class Sets:
    bottom = frozenset()

    def join(self, a, b):
        return a | b


def below(a, b):
    return a.object <= b.object and includes(b.configuration, a.configuration)


class Run:
    """Records proposals, and holds what they learn to the paper's validity and consistency."""

    def __init__(self, seed, first, audit=None, **faults):
        self.random, self.first = Random(seed), first
        self.group = Group(Sets(), first, seed=seed, faults=Faults(**faults))
        self.group._network.audit = audit
        self.proposed, self.learnt, self.values = set(), [], count()

    async def propose(self, name, configuration=None):
        earlier, value = list(self.learnt), next(self.values)
        self.proposed.add(value)
        learnt = await self.group.node(name, timeout=None).propose(
            frozenset([value]), configuration
        )
        assert value in learnt.object and learnt.object <= self.proposed, "validity"
        assert includes(learnt.configuration, configuration or self.first), "validity"
        assert all(below(each, learnt) for each in earlier), "validity"
        self.learnt.append(learnt)
        return learnt

    def finish(self, main):
        try:
            self.group.run(main, limit=120)
        except Unavailable as error:
            raise AssertionError("liveness") from error
        assert all(below(a, b) or below(b, a) for a, b in combinations(self.learnt, 2)), (
            "consistency"
        )


def everything_at_once(seed, audit=None):
    """Loss, duplicates, a dead replica, restarts, partitions and concurrent reconfigurations."""
    first, changes = list(FAMILIES.values())[seed % len(FAMILIES)]
    run = Run(
        seed, first, audit, loss=0.15, duplication=0.1, delay=(0.001, 0.05), sync=(0.001, 0.05)
    )
    group, random = run.group, run.random
    group.crash(EXPENDABLE)

    async def work(name, configurations):
        for configuration in configurations:
            await group.sleep(random.uniform(0, 0.3))
            while True:
                with suppress(Unavailable):  # the node restarted
                    await run.propose(name, configuration)
                    break

    async def disturb():
        for _ in range(8):
            await group.sleep(random.uniform(0, 0.3))
            group.heal()
            random.choice([group.restart, group.partition])(random.choice("abcpq"))
        group.heal()

    async def main():
        group.node("p"), group.node("q")
        workers = [work(name, [None] * 4) for name in "ppqa"]
        workers += [work(name, [change]) for name, change in zip("pqb", changes, strict=True)]
        await group.gather(disturb(), *workers)
        last = await run.propose("q")
        for name in first.members - last.configuration.members:
            group.crash(name)
        await run.propose("p")

    run.finish(main())


def power_cuts(seed):
    """All replicas restart the moment a proposal returns, and its proposer is never heard again."""
    run = Run(seed, ABC, sync=(0.05, 0.1))

    async def main():
        for name in "pqrs":
            await run.propose(name)
            run.group.crash(name)
            await run.group.sleep(0.003)  # for its last messages to arrive
            for replica in "abc":
                run.group.restart(replica)

    run.finish(main())


def replaced_behind_a_clients_back(seed):
    """The operator and the old replicas die as the change returns. Others know only the old."""
    run = Run(seed, ABC, loss=0.3)
    group = run.group

    async def main():
        group.node("early")
        group.partition("early")
        stuck = group.spawn(run.propose("early"))
        await run.propose("operator", ABC.add(*"def").remove(*"abc"))
        for name in ["operator", *"abc"]:
            group.crash(name)
        group.heal()
        await stuck
        await run.propose("late")

    run.finish(main())


def replaced_after_a_greeting(seed):
    """The new replicas do not know of the client, which last heard from them before the change."""
    run = Run(seed, ABC, loss=0.1)
    group = run.group

    async def main():
        for name in ["operator", *"def", "client"]:
            group.node(name)
        await group.sleep(10)
        group.partition("client")
        await run.propose("operator", ABC.add(*"def").remove(*"abc"))
        for name in ["operator", *"abc"]:
            group.crash(name)
        group.heal()
        await run.propose("client")

    run.finish(main())


def client_restarts(seed):
    """Responses to a client's earlier run arrive during the same round of its next."""
    run = Run(seed, ABC, delay=(0.001, 0.09), duplication=0.5)
    group = run.group

    async def main():
        for _ in range(6):
            group.node("p")
            group.restart("p", wipe=True)
            first = group.spawn(group.node("p").propose(frozenset()))
            await group.sleep(run.random.uniform(0.05, 0.12))
            first.cancel()
            group.restart("p", wipe=True)
            await run.propose("p")
            group.crash("p")
            await run.propose("q")

    run.finish(main())


def a_replica_forgets(seed):
    """Only a and b have a value, and a loses its disk. The reader has to wait for b."""
    run = Run(seed, ABC)
    group = run.group

    async def main():
        await group.sleep(1)
        group.partition("c")
        await run.propose("p")
        group.crash("p"), group.crash("b")
        await group.sleep(1)
        group.restart("a", wipe=True)
        group.heal()
        reading = group.spawn(run.propose("q"))
        await group.sleep(2)
        group.restart("b")
        await reading

    run.finish(main())


SCENARIOS = [
    everything_at_once,
    power_cuts,
    replaced_behind_a_clients_back,
    replaced_after_a_greeting,
    client_restarts,
    a_replica_forgets,
]


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_validity_consistency_and_liveness(scenario):
    for seed in range(SEEDS):
        scenario(seed)


def _same_incarnation(knowledge, round, process=machine.Process):
    return process(knowledge, (1, 0))


def _joining_late(turn, event, handle=NodeDraft.handle):
    handle(turn, event)
    if turn.running:
        turn.running = frozenset(set(turn.calls) - set(turn.learnt))


PLANTS = {
    "responds before the sync": (NodeDraft, "is_durable", lambda *_: True, power_cuts, "validity"),
    "no retransmission": (NodeDraft, "retransmit", lambda _: None, everything_at_once, "liveness"),
    "returns before a quorum has the commit": (
        NodeDraft,
        "is_established",
        lambda *_: True,
        replaced_behind_a_clients_back,
        "liveness",
    ),
    "asks only the replicas that it knows": (
        NodeDraft,
        "ask_everyone",
        lambda _: None,
        replaced_after_a_greeting,
        "liveness",
    ),
    "reuses its incarnation": (machine, "Process", _same_incarnation, client_restarts, "validity"),
    "counts a replica that forgot": (
        Directory,
        "has_forgotten",
        lambda *_: False,
        a_replica_forgets,
        "validity",
    ),
    "a late call shares a running proposal": (
        NodeDraft,
        "handle",
        _joining_late,
        everything_at_once,
        "validity",
    ),
}


@pytest.mark.parametrize("plant", PLANTS)
def test_a_planted_fault_is_caught(plant, monkeypatch):
    *target, scenario, check = PLANTS[plant]
    monkeypatch.setattr(*target)
    with pytest.raises(AssertionError, match=check):
        for seed in range(SEEDS):
            scenario(seed)


@pytest.mark.parametrize("relayed", [True, False])
def test_a_commit_reaches_a_replica_that_missed_it_although_its_proposer_died(relayed, monkeypatch):
    if not relayed:
        monkeypatch.setattr(Acknowledgements, "missing", lambda *_: set())
    group = Group(Sets(), ABC)
    group.partition("c")
    learnt = group.run(group.node("p").propose(frozenset([1])))
    group.crash("p")
    group.run(group.sleep(1))
    group.heal()
    group.run(group.sleep(5))
    assert (group._nodes["c"].state._parts.process.knowledge.committed == learnt) == relayed


@pytest.mark.parametrize("seed", range(3))
def test_the_stated_invariants_hold_after_every_step(seed):
    withheld = []

    def audit(name, before, after, effects):
        old, new = before._parts, after._parts
        calls, learnt = set(new.calls), set(new.learnt)
        assert old.process.knowledge <= new.process.knowledge and new.durable <= new.version
        assert all(version > new.durable for version, _ in new.withheld)
        assert new.running | learnt <= calls and not new.running & learnt
        assert bool(new.process.proposing) == bool(new.running) == bool(calls - learnt)
        timers = sum(isinstance(effect, SetTimer) for effect in effects)
        assert timers <= (new.waited is not None) and (
            timers or old.waited is not None or not calls
        )
        withheld.extend(new.withheld)

    everything_at_once(seed, audit)
    assert withheld
