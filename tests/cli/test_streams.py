"""Standard streams that are closed, or that nobody reads."""

import json
import os
import resource
import signal
import socket
import sys
from contextlib import ExitStack

import pytest

from rla.core.cluster import split_address
from tests.cli.harness import eventually, spawned
from tests.transports.loopback import PATIENCE, Ports
from tests.transports.pipes import full_pipe

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and prlimit")


@pytest.mark.parametrize(
    ("closed", "arguments", "code", "said"),
    [
        ("<&-", ["put", "x", "--from", "-"], 2, b"cannot read standard input: it is closed"),
        (">&-", ["--version"], 1, b"standard output is closed"),
        ("2>&-", ["get", "never written"], 3, None),
        ("2>/dev/full", ["get", "never written"], 3, None),
    ],
)
def test_a_closed_stream(shared, closed, arguments, code, said):
    with spawned(*arguments, shell=f"exec {closed}") as process:
        out, err = process.communicate(timeout=PATIENCE)
    assert (process.returncode, out, err) == (code, b"", b"error: %s\n" % said if said else b"")


def test_a_backup_with_no_stderr(rla, shared, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", None)
        result = rla("backup", tmp_path / "backup")
        sys.stderr.close()
    assert result.code == 0


@linux
def test_a_replica_with_no_streams_puts_nothing_in_their_place(rla, tmp_path):
    with Ports() as ports:
        serve = "serve", "--json", "--listen", (address := ports.take()), "--data", tmp_path
        with spawned(*serve, shell="exec <&- >&- 2>&-") as replica:
            until_it_listens(address)
            rla.ok("init", address)
            assert {os.readlink(f"/proc/{replica.pid}/fd/{n}") for n in range(3)} == {os.devnull}
            replica.terminate()
            assert replica.wait(PATIENCE) == 0


def until_it_listens(address):
    def listens():
        with socket.socket() as sock:
            return sock.connect_ex(split_address(address)) == 0

    eventually(listens)


@linux
@pytest.mark.parametrize("end", ["signal", "disk"])
def test_a_replica_serves_and_ends_although_nobody_reads_its_output(rla, tmp_path, end):
    with Ports() as ports, full_pipe() as pipe:
        serve = "serve", "--json", "--listen", (address := ports.take()), "--data", tmp_path
        with spawned(*serve, stdout=pipe, stderr=pipe) as replica:
            until_it_listens(address)
            rla.ok("init", address)
            rla.ok("put", "x", "y", "--cluster", address)
            if end == "signal":
                replica.terminate()
            else:
                resource.prlimit(replica.pid, resource.RLIMIT_FSIZE, (1, 1))
                rla.fails(4, "put", "x", "z", "--cluster", address, "--timeout", 1)
            assert replica.wait(PATIENCE) == (0 if end == "signal" else 6)


@linux
def test_a_replica_outlasts_having_no_descriptors_and_says_so_briefly(rla, tmp_path):
    with spawned("serve", "--json", "--listen=127.0.0.1:0", "--data", tmp_path) as replica:
        address = json.loads(replica.stdout.readline())["address"]
        most = len(os.listdir(f"/proc/{replica.pid}/fd")) + 4
        resource.prlimit(replica.pid, resource.RLIMIT_NOFILE, (most, most))
        with ExitStack() as connections:
            for _ in range(8):
                connections.enter_context(socket.create_connection(split_address(address)))
            line = next(line for line in replica.stderr if b"accept" in line)
        assert line.endswith(b"cannot accept a connection for now: Too many open files\n")
        rla.ok("init", address)


def test_a_command_that_waits_for_its_reader_obeys_a_signal(rla, shared, name):
    rla.ok("put", name, "x" * 200_000)
    with spawned("watch", name) as watch:
        assert os.read(watch.stdout.fileno(), 1)
        watch.send_signal(signal.SIGTERM)
        assert (watch.wait(PATIENCE), watch.stderr.read()) == (143, b"")
