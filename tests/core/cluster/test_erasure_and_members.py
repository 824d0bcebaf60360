"""The model's counterexamples for erasure under a change of members, played on the real code.

Each story takes several lost messages in just the right order, which random runs do not find. It
tells whether a deleted key came back. That must happen with its rule dropped, and only then.
"""

import pytest
from attrs import evolve

from rla.adt import Map
from rla.core.cluster.client.batcher import Batcher
from rla.core.cluster.client.machine import ClientDraft
from rla.core.cluster.protocol.messages import (
    BatchRequest,
    BatchResponse,
    Enlist,
    Hello,
    Merge,
    Page,
    Pong,
    Scan,
)
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.cluster.replica.machine import membership_of, objects_of
from rla.transports.memory.cluster import OpenCluster

R1, R2, R3, R4 = (f"r{number}:7400" for number in range(1, 5))
FOUNDERS = R1, R2, R3


class Theatre(OpenCluster):
    """Three members and a blank replica. A message is lost if some rule in `losing` says so."""

    def __init__(self):
        super().__init__(3, sizes=Sizes())
        self.start_replica()
        self.losing, usual = {}, self.network.random_delays
        self.network.delays = lambda *letter: (
            [] if any(is_lost(*letter) for is_lost in self.losing.values()) else usual(*letter)
        )

    def patient(self, seeds=FOUNDERS):
        return self.client(seeds, timeout=None)

    def epoch(self, *addresses):
        return min(objects_of(self.replicas[at].state).epoch for at in addresses)

    def pending(self, address):
        return membership_of(self.replicas[address].state).view.pending

    def pulled(self, address):
        return self.replicas[address].state._readiness.pulled

    async def until(self, is_so):
        while not is_so():
            await self.sleep(0.01)

    async def delete_and_erase(self, client):
        assert await keys(client).get("k") == 1
        await keys(client).delete("k")
        await self.until(lambda: self.epoch(*FOUNDERS) == 5)
        await self.sleep(2)


def keys(client, name="m"):
    return Map(client, name, str, int)


def has_names(message):
    return type(message) is BatchRequest and bool(message.asks)


def has_delta(message):
    return has_names(message) and any(ask.delta is not None for ask in message.asks)


async def write_unheard(t, writer):
    """The write of k reaches the members, and their responses to it are lost."""
    await keys(writer).set("other", 0)
    await t.sleep(5)
    rounds = set()

    def is_lost(sender, receiver, message):
        if sender == writer.name and has_delta(message) and message.asks[0].name == "m":
            rounds.update([message.round] if message.asks[0].limited else [])
        return type(message) is BatchResponse and message.round in rounds

    t.losing["responses"] = is_lost
    t.spawn(keys(writer).set("k", 1))
    await t.sleep(1)


async def old_write_reaches_a_joining_replica(t):
    writer, other, proposed = t.patient(), t.patient(), []
    await write_unheard(t, writer)

    def is_cut_off(sender, receiver, message):
        if sender == writer.name and getattr(getattr(message, "view", None), "pending", None):
            proposed.append(True)
        return bool(proposed) and writer.name in (sender, receiver) and R4 not in (sender, receiver)

    # The writer proposes to add r4, and from then on reaches only r4, which reaches no member.
    t.losing["r4"] = lambda a, b, _: R4 in (a, b) and writer.name not in (a, b)
    t.losing["writer"] = is_cut_off
    t.spawn(writer.reconfigure(add=[R4]))
    await t.sleep(5)
    assert proposed
    t.partition(writer)
    await t.delete_and_erase(other)
    t.losing.clear()
    await t.sleep(40)
    return await keys(other).get("k") is not None


async def old_write_reaches_a_new_member(t):
    writer, other = t.patient(t.addresses), t.patient()
    await write_unheard(t, writer)
    t.losing["writer"] = lambda a, b, _: writer.name in (a, b)
    await t.delete_and_erase(other)

    # r4 joins, and hears of views but of no epoch. The writer then reaches r4 alone.
    t.losing["r4"] = lambda a, b, m: b == R4 and a != writer.name and type(m) not in (Hello, Enlist)
    await other.reconfigure(add=[R4])
    await t.sleep(1)
    assert t.epoch(R4) == 0 and not t.pending(R4)
    t.losing["writer"] = lambda a, b, _: writer.name in (a, b) and R4 not in (a, b)
    await t.sleep(10)
    t.partition(writer)
    t.losing.clear()
    await t.sleep(20)
    return await keys(other).get("k") is not None


async def old_reading_reaches_a_joining_replica(t):
    other, deleter, early, losing = t.patient(), t.patient(), t.patient(), t.losing
    await keys(other).update({"k": 1, "clock": 1})
    await t.sleep(6)
    losing["deleter"] = lambda a, _, m: a == deleter.name and has_delta(m)
    t.spawn(keys(deleter).delete("k"))
    await t.sleep(1)
    await keys(other).delete("clock")  # so that epochs pass

    # The tombstone reaches r3 alone, late in epoch 1.
    third = t.replicas[R3].id
    await t.until(lambda: t.epoch(R1, R2) == 1 and third in t.pulled(R1) & t.pulled(R2))
    losing["pages"] = lambda a, _, m: a == R3 and type(m) is Page
    losing["deleter"] = lambda a, b, m: a == deleter.name and b != R3 and has_delta(m)
    await t.sleep(4)
    t.partition(deleter)

    # In epoch 2 a client reads the key from r1 and r2, and begins another read.
    await t.until(lambda: t.epoch(*FOUNDERS) == 2)
    losing["early"] = lambda a, b, _: {a, b} == {early.name, R3}
    assert await keys(early).get("k") == 1
    losing["early"] = lambda a, b, _: early.name in (a, b)
    t.spawn(keys(early).get("k"))
    del losing["pages"]
    await t.until(lambda: t.epoch(*FOUNDERS) == 3)
    assert await keys(other).get("k") is None

    # r3 begins epoch 4, unknown to the others. r4 is proposed, and only that read reaches it.
    losing["pongs"] = lambda _, b, m: b in (R1, R2) and type(m) is Pong
    losing["r3"] = lambda a, *_: a == R3 and t.epoch(R3) == 4
    await t.until(lambda: t.epoch(R3) == 4)
    losing["scans"] = lambda _, __, m: type(m) is Scan
    losing["r4"] = lambda a, b, m: (
        b == R4 and (type(m) in (Scan, Merge, Page) or (has_delta(m) and a != early.name))
    )
    adding = t.spawn(other.reconfigure(add=[R4]))
    await t.until(lambda: t.pending(R1))
    losing["early"] = lambda a, b, m: a == early.name and b != R4 and has_names(m)
    await t.sleep(10)
    t.partition(early)
    del losing["scans"], losing["r3"], losing["pongs"]
    await adding
    await t.until(lambda: t.epoch(R4) == 4)

    # r4 answers a read in epoch 4. The others answer it in epoch 5, having erased the tombstone.
    late = t.patient(t.addresses)
    losing["late"] = lambda a, b, m: a == late.name and b != R4 and has_names(m)
    reading = t.spawn(keys(late).get("k"))
    await t.sleep(2)
    del losing["r4"]
    await t.until(lambda: t.epoch(*t.addresses) == 5)
    await t.sleep(1)
    losing.clear()
    await reading
    await t.sleep(10)
    return await keys(other).get("k") is not None


async def tombstone_of_a_removed_replica_spreads_too_late(t):
    other, deleter, reader, losing = t.patient(), t.patient(), t.patient(), t.losing
    await keys(other).set("k", 1)
    await keys(other, "clock").set("k", 1)
    await t.sleep(6)

    # The tombstone reaches r1 alone. A read finds it there, and its write-back is lost.
    losing["r1"] = lambda a, _, m: a == R1 and type(m) is Page
    losing["deleter"] = lambda a, b, m: a == deleter.name and b != R1 and has_delta(m)
    t.spawn(keys(deleter).delete("k"))
    await t.sleep(1)
    t.partition(deleter)
    losing["reader"] = lambda a, b, m: a == reader.name and (b == R3 or has_delta(m))
    reading = t.spawn(keys(reader).get("k"))
    await t.sleep(1)
    losing["reader"] = lambda a, b, _: reader.name in (a, b)

    # r4 replaces r1, by a transfer that misses r1.
    t.crash(R1)
    await other.reconfigure(add=[R4], remove=[R1])
    await keys(other, "clock").delete("k")  # so that epochs pass
    members = R2, R3, R4
    await t.until(lambda: t.epoch(*members) == 4 and all(len(t.pulled(at)) == 2 for at in members))

    # Late in epoch 4 the reader is back, and reaches r2 and r3.
    losing["r4"] = lambda a, b, m: b == R4 and (type(m) is Page or a == reader.name)
    del losing["reader"]
    first = await reading
    t.partition(reader)
    await t.until(lambda: t.epoch(*members) == 5)
    await t.sleep(1)
    losing.clear()
    await t.sleep(10)
    t.crash(R2)  # so that the next read meets r4
    return first is None and await keys(other).get("k") is not None


def skip_the_empty_round(monkeypatch, *, while_pending):
    learn_view = ClientDraft.learn_view

    def faulty(draft, heard):
        learn_view(draft, heard)
        if bool(draft.peers.view.pending) == while_pending:
            draft.peers = evolve(draft.peers, is_confirmed=True)

    monkeypatch.setattr(ClientDraft, "learn_view", faulty)


def forget_nothing(monkeypatch, *, while_pending):
    reconfigured = Batcher.reconfigured

    def faulty(batcher, context, out):
        is_skipped = bool(context.view.pending) == while_pending
        return batcher if is_skipped else reconfigured(batcher, context, out)

    monkeypatch.setattr(Batcher, "reconfigured", faulty)


@pytest.mark.parametrize("is_dropped", [False, True])
@pytest.mark.parametrize(
    ("story", "drop_rule", "while_pending"),
    [
        (old_write_reaches_a_joining_replica, skip_the_empty_round, True),
        (old_write_reaches_a_new_member, skip_the_empty_round, False),
        (old_reading_reaches_a_joining_replica, forget_nothing, True),
        (tombstone_of_a_removed_replica_spreads_too_late, forget_nothing, False),
    ],
)
def test_a_deleted_key_comes_back_only_without_the_rule(
    story, drop_rule, while_pending, is_dropped, monkeypatch
):
    if is_dropped:
        drop_rule(monkeypatch, while_pending=while_pending)
    theatre = Theatre()
    assert theatre.run(story(theatre)) == is_dropped
