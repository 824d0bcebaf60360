"""A short run under every fault, and proof that each way for a run to fail can happen."""

import os
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import chdir, suppress
from dataclasses import replace
from pathlib import Path
from random import Random
from typing import get_args

import pytest
import trio
from attrs import evolve

from rla.adt import Register
from rla.core import Unavailable
from rla.core.cluster.protocol.messages import Status
from rla.transports.client import Client
from rla.transports.trio import connect
from rla.verify.history import HandleName, check
from rla.verify.history.objection import Objection
from tests.chaos.command import running
from tests.chaos.contenders import open_contenders
from tests.chaos.contending import LOCK
from tests.chaos.failure import PATIENCE, Failure
from tests.chaos.faults import FAULTS
from tests.chaos.fleet import open_fleet
from tests.chaos.journal import Journal
from tests.chaos.names import Names
from tests.chaos.reclaiming import Reclaiming
from tests.chaos.report import Report, show
from tests.chaos.run import run
from tests.chaos.tally import Violation
from tests.chaos.workload import Workload
from tests.verify.history.jsonl import read_history, write_history

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reserves ports as Linux allows")

EMPTY = {"MaxRegister": None, "GrowSet": (), "AbortFlag": False, "Snapshot": (None,) * 3}


@pytest.fixture(scope="module", autouse=True)
def importable():
    """Child processes find this package in the working directory."""
    with chdir(Path(__file__).parents[2]):
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("chaos")


@pytest.fixture(scope="module")
def calls(report, folder):
    return read_history(folder / "history.jsonl")


@pytest.fixture(scope="module")
def report(folder):
    report = run(folder, folder / "history.jsonl", seconds=6, seed=1)
    assert not processes_using(folder)
    return report


def processes_using(folder):
    found = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(OSError):
            if os.fsencode(folder) + b"/" in path.read_bytes():
                found.append(int(path.parent.name))
    return found


def test_the_history_is_correct_under_every_fault(report, calls):
    show(report)
    assert report.verdict == "ok"
    assert [fault for fault in FAULTS if not report.counts[fault]] == ["replace"]
    returned = [call for call in calls if call.end is not None]
    assert {call.kind for call in returned} == set(get_args(HandleName))
    assert "delete_name" in {call.operation for call in calls}
    assert any(call.caller.startswith("cold") for call in calls)
    assert len(returned) < len(calls)
    read_back = {call.name for call in returned if call.caller == "final"}
    deleted = {call.name for call in calls if call.caller == "operator"}
    assert read_back | deleted == {call.name for call in calls}


def test_each_check_had_something_to_judge(report):
    needed = [LOCK, "sightings", "listed names", "restored names", "restored tokens"]
    needed += ["watches compared", "severed connections", "deleted prefixes", "expiries"]
    assert [count for count in needed if not report.counts[count]] == []


def test_the_history_is_rejected_with_one_read_falsified(report, calls, tmp_path):
    """The final read of an object comes back empty, as it would if an update had been lost."""
    updated = {
        call.name
        for call in calls
        if call.end is not None and call.operation in ("write", "add", "update", "abort")
    } - {call.name for call in calls if call.operation == "delete_name"}
    finals = [call for call in calls if call.caller == "final" and call.end is not None]
    victims = {call.kind: call for call in finals if call.kind in EMPTY and call.name in updated}
    assert victims
    for kind, victim in victims.items():
        forged = evolve(victim, result=EMPTY[kind])
        path = tmp_path / f"{kind}.jsonl"
        write_history(path, [forged if call is victim else call for call in calls])
        (objection,) = check(read_history(path))
        assert (objection.verdict, objection.name) == ("violated", victim.name)
        assert replace(report, objections=(objection,)).verdict == "violated"


def test_no_undecided_check_violation_or_failure_is_a_pass():
    clean = Report((), (), (), Counter(), cores=0, check_seconds=0)
    undecided = Objection("undecided", "hits", "Counter", "out of budget", ())
    assert replace(clean, objections=(undecided,)).verdict == "undecided"
    assert replace(clean, violations=(Violation("a leader came back", ""),)).verdict == "violated"
    assert replace(clean, failures=(Failure("progress stopped"),)).verdict == "failed"


async def test_a_replica_that_dies_on_its_own_fails_the_run_with_its_log(tmp_path):
    death = pytest.RaisesExc(Failure, match=r"(?s)died on its own, with status -9.*listens at")
    with pytest.RaisesGroup(death):
        async with open_fleet(tmp_path, 1, Random(0)) as fleet:
            process = fleet.nodes[0].process
            await trio.to_thread.run_sync(process.await_ready)
            while "listens at" not in process.log():  # it reports that it is ready before it logs
                await trio.sleep(0.01)
            process.signal(signal.SIGKILL)
            await trio.sleep(PATIENCE)


async def test_a_contender_that_dies_on_its_own_fails_the_run(tmp_path):
    journal = Journal(tmp_path / "leases.jsonl")
    async with open_contenders(tmp_path, journal, list, 1, processes=1) as (contender,):
        os.kill(contender.pid, signal.SIGKILL)
        os.waitid(os.P_PID, contender.pid, os.WEXITED | os.WNOWAIT)
        with pytest.raises(Failure, match="a contender died on its own, with status -9"):
            contender.restart()


async def test_a_command_that_fails_fails_the_run_with_its_message(tmp_path):
    with pytest.raises(Failure, match=r"exited with \d: error"):
        async with running("restore", tmp_path / "missing.rla", []):
            pass


class Unanswered(Client):
    async def submit(self, call):
        await trio.sleep(1)
        raise Unavailable("no quorum answered")


async def test_a_client_that_gets_no_answers_fails_the_run(tmp_path, autojump_clock):
    names, client = Names(tmp_path, Counter()), Unanswered()
    workload = Workload(names, Counter(), Random(0))
    with pytest.RaisesGroup(pytest.RaisesExc(Failure, match="no call of ann returned")):
        await workload.keep_busy({"ann": client})
    with pytest.raises(ExceptionGroup) as caught:
        await names.read_back("ann", client)
    assert caught.group_contains(Failure, match="ann cannot read")


class Hoarding:
    """A fleet of one replica, and an operator who finds that it never erases its tombstones."""

    def __init__(self, epoch_seconds, tombstones=5, on_disk=(14,)):
        self._epoch_seconds, self._tombstones = epoch_seconds, tombstones
        self.nodes, self.names_on_disk = [self], iter(on_disk).__next__

    def addresses(self):
        return ["a"]

    async def submit(self, call):
        epoch = int(trio.current_time() / self._epoch_seconds)
        status = Status(0, "a", None, None, (), None, 9, epoch=epoch, tombstones=self._tombstones)
        return {"a": status}


async def test_a_replica_that_erases_nothing_fails_the_run(autojump_clock):
    stuck, hoarding = (Reclaiming(it, it, Counter()) for it in (Hoarding(1e9), Hoarding(10)))
    with pytest.raises(Failure, match="no epoch in"):
        await stuck.next_epoch()
    await hoarding.next_epoch()
    with pytest.raises(Failure, match="no tombstones were erased"):
        hoarding.check_erased()
    with pytest.raises(Failure, match="a has 5 tombstones"):
        await hoarding.drain()


@pytest.mark.parametrize(
    ("left", "reason"), [(14, "none of 14 names was erased"), (10, "10 names are stored for 9")]
)
async def test_names_that_stay_on_disk_fail_the_run(left, reason, autojump_clock):
    fleet = Hoarding(10, tombstones=0, on_disk=(14, left))
    with pytest.raises(Failure, match=reason):
        await Reclaiming(fleet, fleet, Counter()).drain()


async def test_the_names_on_a_running_replica_s_disk_include_deleted_ones(tmp_path):
    async with open_fleet(tmp_path, 1, Random(0)) as fleet, connect(fleet.addresses()) as client:
        await client.init(fleet.addresses())
        for name in "abc":
            await Register(client, name, int).write(1)
        await client.delete("b")
        assert fleet.nodes[0].names_on_disk() == 3
        assert await Register(client, "a", int).read() == 1


def test_ctrl_c_leaves_no_process_and_no_folder(tmp_path):
    with subprocess.Popen(
        [sys.executable, "-m", "tests.chaos", "--seed", "1"],
        env={**os.environ, "TMPDIR": str(tmp_path)},
        stdout=subprocess.DEVNULL,
    ) as command:
        try:
            while not any("in cluster" in log.read_text() for log in tmp_path.glob("*/*.log")):
                assert command.poll() is None
                time.sleep(0.05)
            assert processes_using(tmp_path)
            command.send_signal(signal.SIGINT)
            assert command.wait(PATIENCE) == 130
        finally:
            command.kill()
    assert not processes_using(tmp_path)
    assert not list(tmp_path.iterdir())
