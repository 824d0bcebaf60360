"""Signals that come early, or again and again."""

import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.cli.harness import spawned
from tests.transports.loopback import PATIENCE

AT_IMPORT = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
def hook(event, arguments):
    if event == "import" and arguments[0] == sys.argv[1]:
        signal.raise_signal(signal.SIGINT)
sys.addaudithook(hook)
from rla.cli import main
main(["watch", "x"])
"""


@pytest.mark.parametrize("module", ["typer", "rla.core", "trio"])
def test_ctrl_c_while_the_command_loads(module):
    command = [sys.executable, "-c", AT_IMPORT, module]
    ended = subprocess.run(command, capture_output=True, timeout=PATIENCE)
    assert (ended.returncode, ended.stderr) == (-signal.SIGINT, b"")


def terminate_until_it_ends(process):
    deadline = time.monotonic() + PATIENCE
    while process.poll() is None and time.monotonic() < deadline:
        process.terminate()
        time.sleep(0.0005)


def test_repeated_signals_end_a_watch_as_one_does(shared, name):
    with spawned("watch", name) as watch:
        assert b"waiting" in watch.stderr.readline()
        terminate_until_it_ends(watch)
        assert (watch.returncode, watch.stderr.read()) == (143, b"")


def test_repeated_signals_end_a_waiting_get_as_one_does():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        silent.settimeout(PATIENCE)
        cluster = f"--cluster=127.0.0.1:{silent.getsockname()[1]}"
        with spawned("get", "x", cluster) as get, silent.accept()[0] as connection:
            assert connection.recv(1)
            terminate_until_it_ends(get)
            assert (get.returncode, get.stderr.read()) == (143, b"")


def test_repeated_signals_end_a_replica_as_one_does(tmp_path):
    with spawned("serve", "--json", "--listen=127.0.0.1:0", "--data", tmp_path) as replica:
        assert replica.stdout.readline()
        terminate_until_it_ends(replica)
        assert replica.returncode == 0 and replica.stderr.read().endswith(b"INFO stopped\n")


def test_no_command_runs_an_event_loop_that_a_signal_would_break_into():
    sources = (Path(__file__).parents[2] / "cli").rglob("*.py")
    assert [path.name for path in sources if "trio.run(" in path.read_text()] == ["signals.py"]
