"""Mistakes and accidents that befall operators, each with real replica processes."""

import json
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from typing import NamedTuple

import pytest
import trio

from rla.adt import GrowSet, MaxRegister, Register
from rla.cli import main
from rla.cli.exits import Code
from rla.cli.processes import Replicas
from rla.transports.trio import connect
from tests.transports.loopback import PATIENCE, Ports, until


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


def arguments(*words):
    """A replica stands for its address."""
    return [getattr(word, "address", word) for word in words]


@pytest.fixture
def rla(capsys):
    def run(*words, code=0):
        capsys.readouterr()
        outcome = Outcome(main(arguments(*words)), *capsys.readouterr())
        assert outcome.code == code, outcome
        return outcome

    return run


def race(*commands):
    with ThreadPoolExecutor() as pool:
        return list(pool.map(main, [arguments(*command) for command in commands]))


@pytest.fixture
def replicas(tmp_path):
    with Replicas(tmp_path) as replicas:
        yield replicas


@pytest.fixture
def founders(replicas, rla, monkeypatch):
    """A cluster of three that holds one value."""
    founders = replicas.start(3)
    monkeypatch.setenv("RLA_CLUSTER", ",".join(arguments(*founders)))
    rla("init", *founders)
    rla("put", "motto", "kept")
    return founders


def members(rla, *options):
    listed = json.loads(rla("member", "list", "--json", *options).out)["members"]
    return {member["id"] for member in listed}


def assert_serves(rla, *options):
    assert rla("get", "motto", *options).out == "kept\n"
    rla("put", "motto", "kept", *options)


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_all_replicas_are_killed_at_once_under_load(founders, replicas):
    added, raised, numbers = set(), {}, count()

    async def write(client, name):
        for n in numbers:
            await GrowSet(client, "numbers", int).add(n)
            added.add(n)
            await Register(client, name, int).write(n)
            raised[name] = n

    async def load_and_kill():
        enough = len(added) + 300
        async with connect(arguments(*founders)) as client, trio.open_nursery() as nursery:
            for task in range(20):
                nursery.start_soon(write, client, f"task {task}")
            await until(lambda: len(added) > enough)
            for replica in founders:
                replica.signal(signal.SIGKILL)
            await trio.sleep(0.05)  # replies that were already on their way count too
            nursery.cancel_scope.cancel()

    async def check():
        async with connect(arguments(*founders)) as client:
            assert added <= set(await GrowSet(client, "numbers", int).read())
            for name, n in raised.items():
                assert await Register(client, name, int).read() >= n

    for survivors in (founders, founders[1:]):
        trio.run(load_and_kill)
        replicas.restart(survivors)
        trio.run(check)


def test_a_replica_restarts_with_a_wiped_folder(founders, rla):
    wiped, b, c = founders
    old_id = wiped.id
    wiped.restart(wipe=True)
    status = json.loads(rla("status", "--json").out)["members"]
    health = {member["id"]: member["health"] for member in status}
    assert health == {old_id: "wiped", b.id: "up", c.id: "up"}
    assert f"rla member replace {wiped.address} {wiped.address}" in rla("status").out
    assert "member replace" in rla("member", "add", wiped, code=Code.REFUSED).err

    b.kill()
    error = rla("get", "motto", "--timeout", "1", code=Code.UNAVAILABLE).err
    assert f"{wiped.address} (a blank replica" in error
    b.restart()

    rla("member", "replace", wiped, wiped)
    assert wiped.id != old_id
    assert members(rla) == {wiped.id, b.id, c.id}
    rla("member", "remove", b, c)
    b.kill()
    c.kill()
    assert_serves(rla)


def test_a_mistyped_or_unreachable_address_is_added(founders, replicas, rla):
    (blank,) = replicas.start(1)
    assert "not an address" in rla("member", "add", "127.0.0.1;7404", code=Code.USAGE).err
    with Ports() as ports:
        nobody = ports.take()
        for change in (["add", blank, nobody], ["replace", founders[0], nobody]):
            error = rla("member", *change, "--timeout", "1", code=Code.REFUSED).err
            assert f"no replica answers at {nobody} (connection refused)" in error
        assert "not a member" in rla("member", "remove", nobody, code=Code.REFUSED).err
    assert members(rla) == {replica.id for replica in founders}
    assert not any("pending" in replica.log() for replica in replicas)
    assert_serves(rla)
    assert "in cluster" not in blank.log()


def test_a_removal_would_leave_no_members_or_no_live_quorum(founders, rla):
    a, b, dead = founders
    assert "no members" in rla("member", "remove", *founders, code=Code.REFUSED).err
    dead.kill()
    error = rla("member", "remove", a.id, code=Code.REFUSED).err
    assert "no live quorum" in error
    assert dead.address in error
    assert_serves(rla)
    rla("member", "remove", dead)
    assert members(rla) == {a.id, b.id}


def test_two_operators_at_once_remove_all_replicas_between_them(founders, rla):
    a, b, c = founders
    first, second = race(["member", "remove", a, b], ["member", "remove", c])
    left = {
        (0, Code.REFUSED): [c],
        (Code.REFUSED, 0): [a, b],
        (Code.REFUSED, Code.REFUSED): [a, b, c],
    }[first, second]
    for removed in set(founders).difference(left):
        removed.kill()
    assert members(rla) == {replica.id for replica in left}
    assert_serves(rla)


DIES_AFTER_ONE_PAGE = """
import os, signal, sys, trio
from rla.transports.trio import connect

def die(moved):
    print(moved, flush=True)
    os.kill(os.getpid(), signal.SIGKILL)

async def replace(new, *old):
    async with connect(old) as client:
        await client.reconfigure(add=[new], remove=old, progress=die)

trio.run(replace, *sys.argv[1:])
"""


def test_the_process_that_runs_a_reconfiguration_dies_half_way(founders, replicas, rla):
    names = [f"{n:03}" for n in range(900)]

    async def write():
        async with connect(arguments(*founders)) as client, trio.open_nursery() as nursery:
            for name in names:
                nursery.start_soon(MaxRegister(client, name, str).write, name)

    async def check(client, name):
        assert await MaxRegister(client, name, str).read() == name

    async def check_all():
        async with connect([new.address]) as client, trio.open_nursery() as nursery:
            for name in names:
                nursery.start_soon(check, client, name)

    trio.run(write)
    (new,) = replicas.start(1)
    command = [sys.executable, "-c", DIES_AFTER_ONE_PAGE, *arguments(new, *founders)]
    mover = subprocess.run(command, capture_output=True, timeout=PATIENCE)
    assert mover.returncode == -signal.SIGKILL
    assert 0 < int(mover.stdout) < len(names)

    rla("put", "meanwhile", "written")
    assert_serves(rla)
    eventually(lambda: "member in cluster" in new.log())
    for old in founders:
        old.kill()
    assert members(rla, "--cluster", new) == {new.id}
    assert rla("get", "meanwhile", "--cluster", new).out == "written\n"
    trio.run(check_all)


def test_a_removed_replica_restarts_with_its_old_folder(founders, replicas, rla):
    told, untold, c = founders
    (new,) = replicas.start(1)
    untold.kill()
    rla("member", "replace", untold, new)
    rla("member", "remove", told)
    eventually(lambda: "removed from cluster" in told.log())
    told.kill()
    rla("put", "later", "news")

    said_before = told.log().count("removed from cluster")
    replicas.restart([told, untold])
    assert told.log().count("removed from cluster") > said_before
    eventually(lambda: "removed from cluster" in untold.log())
    for removed in (told, untold):
        assert members(rla, "--cluster", removed) == {c.id, new.id}
        assert rla("get", "later", "--cluster", removed).out == "news\n"
        assert "was removed" in rla("member", "add", removed, code=Code.REFUSED).err


def test_a_replica_of_another_cluster_is_named_or_init_is_repeated(founders, replicas, rla):
    foreign, blank = replicas.start(2)
    rla("init", foreign)
    for change in (["add", foreign], ["replace", founders[0], foreign]):
        assert "another cluster" in rla("member", *change, code=Code.REFUSED).err
    assert "not a member" in rla("member", "remove", foreign, code=Code.REFUSED).err
    both = f"{founders[0].address},{foreign.address}"
    error = rla("put", "motto", "lost", "--cluster", both, code=Code.REFUSED).err
    assert "different clusters" in error

    rla("init", *reversed(founders))
    for named in ([*founders, foreign], [*founders, blank], founders[:2]):
        assert "already belongs" in rla("init", *named, code=Code.REFUSED).err
    assert members(rla) == {replica.id for replica in founders}
    assert members(rla, "--cluster", foreign) == {foreign.id}
    assert "in cluster" not in blank.log()
    assert_serves(rla)
    rla("get", "motto", "--cluster", foreign, code=Code.UNSET)


def test_the_same_init_is_raced(replicas, rla):
    a, b = replicas.start(2)
    assert race(["init", a, b], ["init", b, a]) == [0, 0]
    assert members(rla, "--cluster", a) == members(rla, "--cluster", b) == {a.id, b.id}


def test_overlapping_inits_are_raced(replicas, rla):
    a, shared, b = replicas.start(3)
    codes = race(["init", a, shared], ["init", shared, b])
    assert sorted(codes) == [0, Code.REFUSED]
    winner, loser = (a, b) if codes[0] == 0 else (b, a)
    assert members(rla, "--cluster", shared) == {winner.id, shared.id}
    rla("member", "add", loser, "--cluster", shared)  # it was left blank


def test_a_majority_is_down(founders, replicas, rla):
    alive, dead, frozen = founders
    dead.kill()
    frozen.signal(signal.SIGSTOP)
    for command in (["put", "other", "x"], ["member", "remove", dead, frozen]):
        error = rla(*command, "--timeout", "1", code=Code.UNAVAILABLE).err
        assert f"{dead.address} (connection refused)" in error
        assert f"{frozen.address} (no answer)" in error
        assert alive.address not in error
    dead.restart()
    assert_serves(rla)
    frozen.signal(signal.SIGCONT)
    alive.kill()
    assert_serves(rla)
