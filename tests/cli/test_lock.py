"""`rla lock`, and what the other commands make of the objects that need consensus."""

import json
import signal
import subprocess
import time
from dataclasses import dataclass

import pytest

from rla.adt.blocking import CASRegister, Election, Lock
from rla.transports.blocking import connect
from tests.cli.harness import eventually, is_running, spawned

# It and its child ignore SIGTERM.
STUBBORN = ["sh", "-c", "trap '' TERM; sleep 60 & echo $$ $!; wait"]


@dataclass
class Node:
    host: str


@pytest.fixture
def client(shared):
    with connect(shared) as client:
        yield client


def test_the_command_gets_a_rising_token_and_gives_its_exit_code(rla, shared, name, tmp_path):
    script = 'echo $RLA_LOCK_TOKEN >> "$0"; exit $1'
    for code in (0, 42):
        result = rla("lock", name, "--wait", 0, "--", "sh", "-c", script, tmp_path / "log", code)
        assert result == (code, "", "")
    first, second = map(int, (tmp_path / "log").read_text().split())
    assert 0 < first < second
    assert rla("lock", name, "--", "sh", "-c", "kill -9 $$").code == 137


def test_mistakes_are_named_and_leave_the_lock_free(rla, client, name, tmp_path):
    assert "No such file" in rla.fails(127, "lock", name, "--", tmp_path / "missing")
    assert "Permission denied" in rla.fails(126, "lock", name, "--", tmp_path)
    assert "ttl" in rla.fails(2, "lock", name, "--ttl", 0, "--", "true")
    assert "--wait" in rla.fails(2, "lock", name, "--wait", "nan", "--", "true")
    assert "COMMAND" in rla.fails(2, "lock", name)
    rla.ok("put", f"{name}/text", "x")
    assert "is a Register[str]" in rla.fails(5, "lock", f"{name}/text", "--", "true")
    assert Lock(client, name).acquire(0)


def test_the_wait_can_be_bounded(rla, client, name, tmp_path):
    with Lock(client, name):
        error = rla.fails(7, "lock", name, "--wait", 0.1, "--", "touch", tmp_path / "ran")
    assert "another holds" in error and not (tmp_path / "ran").exists()


def test_what_the_command_leaves_running_ends_with_the_lock(rla, shared, name, tmp_path):
    script = 'sleep 60 & echo $! > "$0"'
    rla.ok("lock", name, "--ttl", 2, "--", "sh", "-c", script, tmp_path / "pid")
    assert not is_running(int((tmp_path / "pid").read_text()))


def test_signals_and_input_reach_the_command(client, name):
    script = "trap 'echo usr1' USR1; trap 'exit 9' TERM; head -n 1; while :; do sleep 0.05; done"
    with spawned("lock", name, "--", "sh", "-c", script, stdin=subprocess.PIPE) as process:
        process.stdin.write(b"typed\n")
        process.stdin.flush()
        assert process.stdout.readline() == b"typed\n"
        process.send_signal(signal.SIGTSTP)
        process.send_signal(signal.SIGUSR1)
        assert process.stdout.readline() == b"usr1\n"
        process.terminate()
        assert process.wait(10) == 9
    assert Lock(client, name).acquire(0)


def test_the_command_is_gone_before_a_lost_lease_could_be_taken(rla, threaded):
    (address,) = threaded.cluster(1)
    with spawned("lock", "x", "--cluster", address, "--ttl", "2", "--", *STUBBORN) as process:
        pids = [int(pid) for pid in process.stdout.readline().split()]
        threaded.stop(address)
        stopped = time.monotonic()  # which is after the last renewal
        eventually(lambda: not any(map(is_running, pids)))
        assert time.monotonic() - stopped < 2
        assert process.wait(10) == 8
        assert b"The command was stopped" in process.stderr.read()


def test_the_command_does_not_outlive_a_killed_rla(shared, name):
    script = "echo $$; kill -9 $PPID; exec sleep 100"  # as early as can be
    with spawned("lock", name, "--", "sh", "-c", script) as process:
        pid = int(process.stdout.readline())
        assert process.wait(10) == -signal.SIGKILL
        eventually(lambda: not is_running(pid))


def test_ls_and_watch_show_values_and_holders(rla, client, name):
    def shown():
        objects = rla.json("ls", f"{name}/", "--values")["objects"]
        for each in objects:
            assert rla.json("watch", each["name"], "--count", 1)["value"] == each["value"]
        return {each["type"]: each["value"] for each in objects}

    CASRegister(client, f"{name}/c", Node).write(Node("a"))
    with Lock(client, f"{name}/l") as held, Election(client, f"{name}/e", str).campaign("ann"):
        assert shown() == {
            "CASRegister[Node]": {"host": "a"},
            "Election[str]": "ann",
            "Lock": {"held": True, "token": held.token},
        }
    assert list(shown().values())[1:] == [None, {"held": False, "token": None}]


def test_watch_shows_no_renewals_and_sees_a_dead_holders_lease_run_out(client, name):
    held = Lock(client, name, ttl=1).acquire()
    with spawned("watch", name, "--count", "2") as process:
        assert json.loads(process.stdout.readline()) == {"held": True, "token": held.token}
        with pytest.raises(TimeoutError):
            held.wait_lost(timeout=0.4)
        client.close()
        assert json.loads(process.stdout.readline()) == {"held": False, "token": None}


def test_a_restore_frees_locks_and_repeats_no_token(rla, threaded, tmp_path):
    (old,), (new,), file = threaded.cluster(1), threaded.cluster(1), tmp_path / "backup"
    with connect(old) as client:
        CASRegister(client, "c", int).write(5)
        with Lock(client, "l", 600), Election(client, "e", str, 600).campaign("ann"):
            rla.ok("backup", file, "--cluster", old)
        with Lock(client, "l") as later:
            pass
    rla.ok("restore", file, "--cluster", new)
    with connect(new) as client:
        assert client.plain.names() == ["c", "e", "l"]
        assert CASRegister(client, "c", int).compare_and_set(5, 6)
        assert Election(client, "e", str).leader() is None
        lock = Lock(client, "l")
        held = lock.acquire(0)
        assert held.token > later.token
        rla.ok("restore", file, "--cluster", new, "--merge")
        assert Lock(client, "l").acquire(0) is None
        lock.release()
        assert CASRegister(client, "c", int).read() == 6
        client.delete("l")
        assert lock.acquire(0).token > held.token
