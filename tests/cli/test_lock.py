"""`rla lock`, and what the other commands make of the objects that need consensus."""

import fcntl
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

from rla.adt.blocking import CASRegister, Election, Lock
from rla.transports.blocking import connect
from tests.cli.harness import eventually, is_running, spawned

LISTS_CHILDREN = os.path.exists(f"/proc/self/task/{os.getpid()}/children")
on_linux = pytest.mark.skipif(not LISTS_CHILDREN, reason="only the process group is stopped here")


@dataclass
class Node:
    host: str


@pytest.fixture
def client(shared):
    with connect(shared) as client:
        yield client


class Family:
    """family.py, under `rla lock`."""

    def __init__(self, file):
        self._file = file

    @contextmanager
    def under_lock(self, *arguments):
        command = sys.executable, "-S", Path(__file__).with_name("family.py"), self._file
        with spawned("lock", *arguments, "--", *command, stdin=subprocess.PIPE) as process:
            assert process.stdout.readline() == b"running\n"
            assert not self.has_ended()
            yield process

    def has_ended(self):
        with self._file.open() as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
        return True


@pytest.fixture
def family(tmp_path):
    (file := tmp_path / "family").touch()
    yield Family(file)
    file.unlink()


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


def test_the_command_inherits_what_rla_has_and_nothing_else(rla, shared, name, tmp_path):
    script = 'exec > "$0"; ls /dev/fd; env | grep -v RLA_LOCK; echo "$@"; kill -HUP $$; echo on'
    arguments = "", "two\nlines", os.fsdecode(b"\xff"), "long" * 20_000
    direct, locked = (["sh", "-c", script, tmp_path / file, *arguments] for file in "ab")
    hangup = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        with open(os.devnull) as extra:
            os.set_inheritable(extra.fileno(), True)
            subprocess.run(direct, env=os.environ, close_fds=False, check=True)
            rla.ok("lock", name, "--", *locked)
    finally:
        signal.signal(signal.SIGHUP, hangup)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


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


@on_linux
def test_what_the_command_leaves_running_ends_before_the_release(client, name, family):
    with family.under_lock(name, "--ttl", "4") as process:
        process.stdin.close()
        with Lock(client, name):
            assert family.has_ended()
        assert process.wait(10) == 0


@on_linux
def test_descendants_get_sigterm_and_their_grace_and_others_nothing(rla, shared, name, tmp_path):
    worker = """trap 'sleep 0.05; touch "$0"; exit' TERM; sh -c 'echo; exec sleep 60' & wait"""
    # The worker has a session of its own, under a parent that waits for it and passes nothing on.
    script = '{ (trap : TERM; setsid sh -c "$1" "$0"; :) & } | head -n 1 > /dev/null'
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as bystander:
        rla.ok("lock", name, "--ttl", 600, "--", "sh", "-c", script, tmp_path / "tidied", worker)
    assert (tmp_path / "tidied").exists() and bystander.returncode == 0


@on_linux
def test_the_job_ends_with_a_lost_lease(rla, threaded, family):
    (address,) = threaded.cluster(1)
    with family.under_lock("x", "--cluster", address, "--ttl", "2") as process:
        threaded.stop(address)
        stopped = time.monotonic()  # which is after the last renewal
        eventually(family.has_ended)
        assert time.monotonic() - stopped < 2
        assert process.wait(10) == 8
        assert b"The command was stopped" in process.stderr.read()


@on_linux
def test_the_job_ends_before_the_lock_is_taken_from_a_frozen_rla(client, name, family):
    with family.under_lock(name, "--ttl", "2") as process:
        process.send_signal(signal.SIGSTOP)
        with Lock(client, name):
            assert family.has_ended()
        process.send_signal(signal.SIGCONT)
        assert process.wait(10) == 8
        assert b"The command was stopped" in process.stderr.read()


@on_linux
def test_the_job_of_a_killed_rla_gets_no_grace(shared, name, family):
    with family.under_lock(name, "--ttl", "86400") as process:
        process.kill()
        eventually(family.has_ended)


def test_a_job_that_was_stopped_is_a_failure_though_the_lease_held(rla, client, name, monkeypatch):
    monkeypatch.setattr("rla.cli.job._SILENCE_SHARE", 0)  # so every order comes too late
    assert "rla was frozen" in rla.fails(8, "lock", name, "--", "true")
    assert Lock(client, name).acquire(0)


def test_the_commands_group_does_not_outlive_a_killed_supervisor(rla, shared, name, tmp_path):
    script = 'echo $$ > "$0"; kill -9 $PPID; exec sleep 100'  # as early as can be
    error = rla.fails(137, "lock", name, "--", "sh", "-c", script, tmp_path / "pid")
    assert "supervisor died" in error
    eventually(lambda: not is_running(int((tmp_path / "pid").read_text())))


def test_a_signal_to_the_commands_parent_is_forwarded(rla, shared, name):
    script = "trap 'exit 9' USR1; sleep 60 & kill -USR1 $PPID; wait"
    assert rla("lock", name, "--", "sh", "-c", script).code == 9


def test_without_a_subreaper_the_group_is_stopped(rla, shared, name, tmp_path, monkeypatch):
    (tmp_path / "ctypes.py").write_text("open(__file__ + '.tried', 'w'); raise ImportError")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    script = 'trap "" TERM; sleep 100 & echo $! > "$0"'
    rla.ok("lock", name, "--ttl", 4, "--", "sh", "-c", script, tmp_path / "pid")
    eventually(lambda: not is_running(int((tmp_path / "pid").read_text())))
    assert (tmp_path / "ctypes.py.tried").exists() == LISTS_CHILDREN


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
