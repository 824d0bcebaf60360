"""What the driver gives a state machine on every loop, and what every `connect` takes."""

import pytest
import trio
import trustme

from rla.adt import AbortFlag
from rla.core import InvalidValue, Unavailable
from rla.core.cluster import SetTimer
from rla.transports.net.driver import TcpDriver
from rla.transports.tls import TLS
from tests.transports.certificates import issue, pems, write
from tests.transports.clients import every_connect, loop_of  # noqa: F401
from tests.transports.loopback import site, until
from tests.transports.threaded_cluster import hasten


class Ticker:
    """A machine that sets one timer again and again, until it is told to stop."""

    def __init__(self, delay):
        self.timer, self.times, self.is_stopped = SetTimer("tick", delay), [], False

    def step(self, event):
        self.times.append(event.now)
        return self, () if self.is_stopped else (self.timer,)


@pytest.mark.parametrize("delay", [0, 0.0014])
@pytest.mark.parametrize("kind", ["trio", "asyncio", "uvloop", "poller"])
async def test_a_timer_is_never_early_and_lets_other_work_run(kind, delay, nursery):
    ticker, stopped = Ticker(delay), []

    def stop():
        ticker.is_stopped = True
        stopped.append(len(ticker.times))

    with loop_of(kind, nursery) as loop:
        loop.from_thread(lambda: TcpDriver(loop, (ticker, (ticker.timer,)), None))
        await until(lambda: len(ticker.times) > 10)
        loop.from_thread(stop)
        await until(lambda: stopped and len(ticker.times) > stopped[0])
    assert all(a + delay <= b for a, b in zip(ticker.times, ticker.times[1:], strict=False))


async def test_lost_contact_is_logged(connect, tmp_path, caplog, monkeypatch):
    hasten(monkeypatch, "heartbeat", 0.03)

    async def wait(flag):
        with pytest.raises(Unavailable, match="closed"):
            await flag.wait()

    async with (
        site(tmp_path, 1) as here,
        trio.open_nursery() as nursery,
        connect(here.members) as client,
    ):
        await here.stop(*here.members)
        nursery.start_soon(wait, AbortFlag(client, "never"))
        await until(lambda: "lost contact" in caplog.text)
        await here.start(*here.members)
        await until(lambda: "regained contact" in caplog.text)
        await client.members()
        await trio.sleep(0.5)  # so that the watch has read, and is waiting when the client closes


async def test_the_environment_names_the_cluster_and_the_files(connect, tmp_path, monkeypatch):
    async with site(tmp_path, 1, issue(tmp_path / "replica")) as here:
        monkeypatch.setenv("RLA_CLUSTER", f"{here.ports.take()}, {here.members[0]}")
        for part, file in write(tmp_path / "app", pems()).items():
            monkeypatch.setenv(f"RLA_TLS_{part.upper()}", str(file))
        async with connect() as client:
            assert len(await client.members()) == 1
        async with connect(f"{here.members[0]},", tls=False) as client:
            with pytest.raises(Unavailable, match="requires TLS"):
                await client.members()


@pytest.mark.parametrize("replica_has_tls", [False, True])
async def test_tls_for_another_cluster_is_traced_to_the_environment(
    connect, tmp_path, monkeypatch, replica_has_tls
):
    other = trustme.CA()
    files = write(tmp_path / "app", pems(by=other, trusting=[other]))
    async with site(tmp_path, 1, issue(tmp_path / "replica") if replica_has_tls else None) as here:
        for part, file in files.items():
            monkeypatch.setenv(f"RLA_TLS_{part.upper()}", str(file))
        for tls in None, TLS(**files):
            async with connect(here.members, tls=tls) as client:
                with pytest.raises(Unavailable, match="TLS: ") as caught:
                    await client.members()
            assert ("RLA_TLS_*, and tls=False" in str(caught.value)) == (tls is None)
    files["ca"].unlink()
    with pytest.raises(InvalidValue, match=r"cannot load.*RLA_TLS_\*, and tls=False"):
        async with connect("127.0.0.1:0"):
            pass


async def test_what_is_missing_from_the_environment_is_named(connect, monkeypatch):
    for name in ("CLUSTER", "TLS_CERT", "TLS_KEY"):
        monkeypatch.delenv(f"RLA_{name}", raising=False)
    monkeypatch.setenv("RLA_TLS_CA", "ca.pem")
    for addresses, tls, words in [
        (None, False, "set RLA_CLUSTER"),
        (" , ", False, "at least one"),
        ("127.0.0.1:0", None, "RLA_TLS_CERT and RLA_TLS_KEY as well.*tls=False"),
        ("127.0.0.1:0", True, r"TLS\(ca="),
    ]:
        with pytest.raises(InvalidValue, match=words):
            async with connect(addresses, tls=tls):
                pass
