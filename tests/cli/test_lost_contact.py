"""Watches whose replica process dies and comes back."""

import pytest
import trio

from rla.adt import Register
from rla.cli.processes import Replicas
from rla.core import Unavailable
from rla.transports.trio import connect
from tests.cli.harness import eventually, spawned
from tests.transports.loopback import PATIENCE, Ports, until


@pytest.fixture
def replica(rla, tmp_path, monkeypatch):
    with Replicas(tmp_path) as replicas:
        (replica,) = replicas.start(1)
        monkeypatch.setenv("RLA_CLUSTER", replica.address)
        rla.ok("init", replica.address)
        rla.ok("put", "x", "first")
        yield replica


def test_the_command_exits_if_stale_and_otherwise_tells_of_its_contact(rla, replica, tmp_path):
    log = tmp_path / "stderr"
    with (
        log.open("w") as stderr,
        spawned("watch", "x", "--count", "2", stderr=stderr) as patient,
        spawned("watch", "x", "--stale-after", "2") as strict,
    ):
        assert patient.stdout.readline() == strict.stdout.readline() == b'"first"\n'
        replica.kill()
        out, err = strict.communicate(timeout=PATIENCE)
        assert (strict.returncode, out) == (4, b"")
        assert b"may be stale" in err and replica.address.encode() in err

        eventually(lambda: "lost contact" in log.read_text())
        replica.restart()
        eventually(lambda: "regained" in log.read_text())
        rla.ok("put", "x", "second")
        assert patient.communicate(timeout=PATIENCE)[0] == b'"second"\n'
        assert patient.returncode == 0


def test_stale_after_also_bounds_the_wait_for_the_first_value(rla):
    with Ports() as ports:
        error = rla.fails(4, "watch", "x", "--stale-after", 0.3, "--cluster", ports.take())
    assert "0.3 s" in error


async def test_a_client_logs_and_reports_its_contact_and_its_watches_go_on(replica, caplog):
    caplog.set_level("INFO", "rla")
    with trio.fail_after(2 * PATIENCE):
        async with connect([replica.address]) as client, trio.open_nursery() as nursery:
            register = Register(client, "x", str)
            patient, strict = register.watch(), register.watch(stale_after=2)
            assert await anext(patient) == await anext(strict) == "first"
            assert await client.in_contact()

            async def follow():
                assert await anext(patient) == "second"

            nursery.start_soon(follow)
            replica.kill()
            with pytest.raises(Unavailable, match="may be stale"):
                await anext(strict)
            await until(lambda: "lost contact" in caplog.text)
            assert not await client.in_contact()

            await trio.to_thread.run_sync(replica.restart)
            await until(lambda: "regained" in caplog.text)
            assert await client.in_contact()
            assert await anext(strict) == "first"
            await register.write("second")
