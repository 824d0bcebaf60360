"""A replica that answers but is of no use shows in its probes, metrics, log and `rla status`."""

import os
import threading
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta

import pytest
import trio

from rla.adt import Counter
from rla.cli.metrics import serve_metrics
from rla.cli.survey import survey
from rla.core import MembershipError, StorageError
from rla.core.cluster.admin.enlistment import enlist
from rla.core.cluster.protocol.calls import GetView
from rla.transports.trio import connect
from rla.transports.trio.replica import open_replica
from rla.transports.tuning import PRODUCTION, Tuning
from tests.cli.test_serve import fetch
from tests.transports.certificates import issue, pems, write
from tests.transports.loopback import PATIENCE, site, until

QUICK = Tuning(check_seconds=0.01, probe_seconds=0.02, stall_seconds=0.2)


class Probes:
    def __init__(self, address):
        self._address = address

    async def get(self, path):
        status, body = await trio.to_thread.run_sync(fetch, self._address, path)
        return status, body.strip()

    async def expect(self, path, *answer):
        while await self.get(path) != answer:
            await trio.sleep(0.01)

    async def metric(self, name):
        lines = (await self.get("/metrics"))[1].splitlines()
        return next((float(it.split()[1]) for it in lines if it.startswith(f"{name} ")), None)


@asynccontextmanager
async def probed(replica):
    async with serve_metrics(replica, "127.0.0.1:0") as address:
        yield Probes(address)


def hang(here, replica, monkeypatch, owner, name, is_its):
    """Have that replica's calls of a function hang, until the event that is returned is set."""
    turning, original = threading.Event(), getattr(owner, name)

    def hanging(first, *rest):
        assert not is_its(replica._storage, first) or turning.wait(PATIENCE)
        return original(first, *rest)

    monkeypatch.setattr(owner, name, hanging)
    here.stack.callback(turning.set)
    return turning


async def report_on(client, replica):
    found = await survey(client, [replica.address], PATIENCE)
    return next(member for member in found.members if member.id == replica.id)


async def logged(caplog, words):
    await until(lambda: any(words in message for message in caplog.messages))


def test_a_disk_that_hangs_is_reported_within_15_seconds():
    waits = PRODUCTION.probe_seconds, PRODUCTION.stall_seconds, 2 * PRODUCTION.check_seconds
    assert sum(waits) < 15


@pytest.mark.parametrize("is_idle", [False, True], ids=["in a commit", "idle"])
async def test_a_disk_that_hangs(tmp_path, monkeypatch, caplog, is_idle):
    async with site(tmp_path, 3, tuning=QUICK) as here, connect(here.members) as client:
        sick = here.replicas[here.members[0]]
        async with probed(sick) as probes:
            await probes.expect("/ready", 200, "member")
            assert await probes.metric("rla_certificate_expiry_timestamp_seconds") is None
            if is_idle:
                turning = hang(
                    here, sick, monkeypatch, os, "fsync", lambda s, fd: fd == s._watermark.fileno()
                )
            else:
                storage = type(sick._storage)
                turning = hang(here, sick, monkeypatch, storage, "write", lambda s, it: it is s)
                await Counter(client, "hits").add(1)
            await logged(caplog, "unfit to serve, as its disk has not finished a write")
            await probes.expect("/ready", 503, "stalled")
            await probes.expect("/health", 503, "stalled")
            assert await probes.get("/live") == (200, "member")
            while await probes.metric("rla_stalled") != 1:
                await trio.sleep(0.01)
            while (report := await report_on(client, sick)).health == "up":
                await trio.sleep(0.01)
            assert report.health == "down" and "its disk has not finished" in report.reason
            with pytest.raises(MembershipError, match=f"{sick.id}. is unfit to serve .its disk"):
                await client.reconfigure(remove=[here.members[1]])

            turning.set()
            await probes.expect("/ready", 200, "member")
            await logged(caplog, "fit to serve again")


async def test_an_idle_replica_stops_when_its_disk_fails(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(5, "Input/output error")

    with trio.fail_after(PATIENCE), pytest.raises(StorageError, match="Input/output error"):
        async with open_replica("127.0.0.1:0", tmp_path, tuning=QUICK):
            monkeypatch.setattr(os, "fsync", fail)
            await trio.sleep_forever()


async def test_a_certificate_that_is_about_to_expire_does_and_is_renewed(tmp_path, caplog):
    now, files = datetime.now(UTC).replace(microsecond=0), tmp_path / "replica"
    tls, tuning = issue(files), Tuning(check_seconds=0.01)
    async with (
        site(tmp_path, 1, tls, tuning) as here,
        probed(here.replicas[here.members[0]]) as probes,
        connect(here.members, tls=issue(tmp_path / "client")) as client,
    ):
        assert (await survey(client, here.members, PATIENCE)).notes == []
        write(files, pems(not_after=(soon := now + timedelta(weeks=3))))
        await logged(caplog, f"the certificate expires at {soon:%Y-%m-%d}")
        while await probes.metric("rla_certificate_expiry_timestamp_seconds") != soon.timestamp():
            await trio.sleep(0.01)
        await probes.expect("/ready", 200, "member")
        (note,) = (await survey(client, here.members, PATIENCE)).notes
        assert note.startswith(f"{here.members[0]}: its certificate expires at {soon:%Y-%m-%d}")

        write(files, pems(not_after=now - timedelta(seconds=1)))
        await logged(caplog, "unfit to serve, as its certificate expired at")
        for path in "/ready", "/health":
            assert await probes.get(path) == (503, "invalid certificate")
        assert await probes.get("/live") == (200, "member")
        (report,) = (await survey(client, here.members, PATIENCE)).members  # on an old connection
        assert report.health == "down" and "its certificate expired" in report.reason

        write(files, pems())
        await probes.expect("/ready", 200, "member")


async def test_a_replica_that_may_be_a_missing_members_successor_is_not_ready(tmp_path):
    async with site(tmp_path, 1) as here, connect(here.members) as client:
        new = here.replicas[await here.start()]
        await enlist(client, await client.submit(GetView()), {new.id: new.address})
        async with probed(new) as probes:
            await probes.expect("/ready", 503, "joining")
            assert await probes.get("/health") == (200, "joining")
