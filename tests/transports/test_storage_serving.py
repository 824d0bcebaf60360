"""What a running replica writes, when it answers, and what it does when its disk fails."""

import threading
from contextlib import AsyncExitStack

import pytest
import trio
from attrs import evolve

from rla.adt import Counter, GrowSet, MaxRegister, Register
from rla.core import StorageError, Unavailable
from rla.core.cluster.protocol.messages import Ask, BatchRequest, Hello, Ping, Scan
from rla.transports import Storage, encode
from rla.transports.storage.layout import DATABASE
from rla.transports.trio import connect, serve
from rla.transports.tuning import Tuning
from tests.transports.loopback import PATIENCE, dial, site, until
from tests.transports.specimens import MAX, NUMBER


class Disk:
    """Records the transactions of every replica, and holds them up while it is stalled."""

    def __init__(self):
        self.transactions, self.turning = [], threading.Event()
        self.turning.set()


@pytest.fixture
def disk(monkeypatch):
    disk, write = Disk(), Storage.write

    def recorded(storage, stores):
        disk.transactions.append([write.name for store in stores for write in store.writes])
        assert disk.turning.wait(PATIENCE)
        write(storage, stores)

    monkeypatch.setattr(Storage, "write", recorded)
    return disk


def request(status, round, name, delta):
    return BatchRequest(
        round, status.replica, status.view, (Ask(name, MAX.text, 0, delta, None, None),)
    )


async def stall_a_write(peer, disk):
    """Leaves round 0, a write to "first", stuck in its sync. Gives the replica's status."""
    status = await peer.ask(Hello(1, None))
    disk.transactions.clear()
    disk.turning.clear()
    await peer.send(request(status, 0, "first", NUMBER(1)))
    await until(lambda: disk.transactions)
    return status


async def test_reads_and_stale_writes_write_nothing(tmp_path, disk):
    async with site(tmp_path, 1) as here, connect(here.members) as writer:
        await MaxRegister(writer, "max", int).write(5)
        await GrowSet(writer, "set", str).add("x")
        await Register(writer, "register", str).write("x")
        assert disk.transactions
        disk.transactions.clear()
        async with connect(here.members) as cold:
            for client in (writer, cold, cold):
                assert await MaxRegister(client, "max", int).read() == 5
                assert await GrowSet(client, "set", str).read() == {"x"}
                assert await Register(client, "register", str).read() == "x"
                assert await Counter(client, "never written").read() == 0
                assert await client.names() == ["max", "register", "set"]
                await MaxRegister(client, "max", int).write(4)
                await GrowSet(client, "set", str).add("x")
        assert disk.transactions == []


async def test_replies_wait_for_the_disk_and_writes_that_wait_share_one_sync(tmp_path, disk):
    async with site(tmp_path, 1) as here, dial(here.members[0]) as peer:
        status = await stall_a_write(peer, disk)
        names = [f"name {n}" for n in range(1, 21)]
        for round, name in enumerate(names, 1):
            await peer.send(request(status, round, name, NUMBER(1)))
        await peer.send(request(status, 21, "first", None))
        # This is answered although the disk is stalled, and before all that was sent earlier.
        assert (await peer.ask(Hello(99, None))).round == 99
        disk.turning.set()
        assert sorted([(await peer.receive()).round for _ in range(22)]) == list(range(22))
        assert disk.transactions == [["first"], names]


@pytest.mark.parametrize("commits", [0, 1000], ids=["always slow", "quick until now"])
async def test_a_slow_disk_holds_up_no_durable_read_and_no_heartbeat(tmp_path, disk, commits):
    tuning = Tuning(slow_commits=commits)
    if not commits:
        tuning = evolve(tuning, look_seconds=2 * PATIENCE)  # so only a call can wake the stand-in
    async with (
        site(tmp_path, 1, tuning=tuning) as here,
        connect(here.members) as client,
        dial(here.members[0]) as peer,
    ):
        await MaxRegister(client, "durable", int).write(5)
        status = await stall_a_write(peer, disk)
        assert await MaxRegister(client, "durable", int).read() == 5
        pong = await peer.ask(Ping(7, status.replica, status.view, False))
        assert (pong.round, pong.withheld, disk.transactions) == (7, (0,), [["first"]])
        disk.turning.set()
        assert (await peer.receive()).round == 0


async def test_all_ready_sockets_share_one_commit(tmp_path, disk):
    async with site(tmp_path, 1) as here, AsyncExitStack() as stack:
        (address,) = here.members
        peers = [await stack.enter_async_context(dial(address)) for _ in range(4)]
        *_, status = [await peer.ask(Hello(1, None)) for peer in peers]
        busy, sent = threading.Event(), threading.Event()
        here.replicas[address]._driver.loop.from_thread(lambda: busy.set() or sent.wait(PATIENCE))
        await until(busy.is_set)
        disk.transactions.clear()
        for number, peer in enumerate(peers):
            await peer.send(request(status, 2, f"{number}", NUMBER(1)))
        sent.set()
        assert [(await peer.receive()).round for peer in peers] == [2] * 4
        assert {"0", "1", "2", "3"} <= set(disk.transactions[0])


async def test_a_replica_far_behind_its_disk_stops_reading_only_writers(tmp_path, disk):
    async with site(tmp_path, 1, tuning=Tuning(backlog=2)) as here, dial(here.members[0]) as peer:
        status = await stall_a_write(peer, disk)
        writes = [request(status, round, f"waiting {round}", NUMBER(1)) for round in (2, 3)]
        await peer.send(b"".join(map(encode, [*writes, Hello(4, None)])))
        assert (await peer.receive()).round == 4
        await peer.send(Hello(5, None))
        with trio.move_on_after(0.2) as unanswered:
            await peer.receive()
        async with dial(here.members[0]) as reader:
            for round in (6, 7):
                assert (await reader.ask(request(status, round, "other", None))).round == round
        disk.turning.set()
        assert unanswered.cancelled_caught
        assert {(await peer.receive()).round for _ in range(4)} == {0, 2, 3, 5}


async def test_a_replica_whose_disk_fills_stops_and_acknowledges_nothing_more(tmp_path):
    async with site(tmp_path, 1) as here:
        (address,) = here.members
        await here.stop(address)

        async def run_until_full(task_status):
            with pytest.raises(StorageError, match="the disk is full"):
                async with serve(address, here.folder(address)) as replica:
                    replica._storage._db.execute("PRAGMA max_page_count = 8")
                    task_status.started()
                    await trio.sleep_forever()

        async with trio.open_nursery() as nursery:
            await nursery.start(run_until_full)
            async with connect([address]) as client:
                await Register(client, "r", str).write("fits")
            async with connect([address], timeout=0.5) as client:
                with pytest.raises(Unavailable):
                    await Register(client, "r", str).write("x" * 100_000)
        async with connect([await here.start(address)]) as client:
            assert await Register(client, "r", str).read() == "fits"


async def test_a_replica_does_not_start_on_an_emptied_database(tmp_path):
    async with site(tmp_path, 1) as here:
        (address,) = here.members
        await here.stop(address)
        (here.folder(address) / DATABASE).write_bytes(b"")
        with pytest.raises(StorageError, match="damaged"):
            await here.start(address)
        with pytest.raises(OSError):
            async with dial(address):
                pass


async def test_a_lagging_replica_catches_up_with_no_client_connected(tmp_path):
    async with site(tmp_path, 3) as here:
        lagging = here.members[0]
        await here.stop(lagging)
        async with connect(here.members) as client, trio.open_nursery() as nursery:
            for n in range(500):  # more than a page
                nursery.start_soon(MaxRegister(client, f"{n:03}", int).write, n)
        async with dial(await here.start(lagging)) as peer:
            while (status := await peer.ask(Hello(1, None))).objects < 500:
                await trio.sleep(0.05)
            page = await peer.ask(Scan(2, status.replica, status.view, "499", "", 0, True))
        assert [record.pieces for record in page.records] == [(NUMBER(499),)]
