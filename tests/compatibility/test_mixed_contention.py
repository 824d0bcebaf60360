"""Clients that wait in queues at replicas, against those of a release that knows no such queues."""

import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from rla.adt import CASRegister
from tests.cli.harness import Threaded, in_python
from tests.compatibility.old_processes import NEW, checked_out

RELEASE = "f517ca3"


class Contenders:
    """contender.py on each release."""

    def __init__(self, folder, addresses, processes):
        self._folder, self.addresses, self._processes = folder, addresses, processes

    def run(self, work, log):
        """The releases that were served, and the number that each got, in the order of the log."""
        for process in self._processes:
            print(work, file=process.stdin, flush=True)
        for process in self._processes:
            assert process.stdout.readline() == "done\n", "a contender failed: see stderr"
        words = (self._folder / log).read_text().split()
        return words[::2], [int(word) for word in words[1::2]]


@pytest.fixture(scope="module")
def contenders(tmp_path_factory):
    folder, program = tmp_path_factory.mktemp("mixed"), Path(__file__).with_name("contender.py")
    codes, processes = {"old": checked_out(RELEASE, folder), "new": NEW}, []
    with Threaded(folder) as replicas, ExitStack() as stack:
        addresses = replicas.cluster(3)
        for name, code in codes.items():
            process = subprocess.Popen(
                [sys.executable, "-P", program, folder, name, *addresses],
                env=os.environ | {"PYTHONPATH": str(code)},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        for process, code in zip(processes, codes.values(), strict=True):
            assert Path(process.stdout.readline().strip()).is_relative_to(code)
        yield Contenders(folder, addresses, processes)


def test_both_releases_take_turns_at_a_lock_with_rising_tokens(contenders):
    holders, tokens = contenders.run("lock", "tokens")
    assert set(holders) == {"old", "new"}
    assert tokens == sorted(set(tokens))


def test_each_increment_by_either_release_counts_once(contenders):
    writers, counts = contenders.run("increment", "counts")
    assert set(writers) == {"old", "new"}
    assert sorted(counts) == list(range(1, len(counts) + 1))
    total = in_python(contenders.addresses, lambda client: CASRegister(client, "count", int).read())
    assert total == len(counts)
