"""Fails PostgreSQL over under a stream of commits, replaces every replica of rla, and checks that
there were never two primaries and that no acknowledged commit was lost."""

import argparse
import json
import shutil
import signal
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack

from rla_patroni.rla import MAP_NAME

from rla.adt.blocking import CASMap
from trials.clients import Clients
from trials.history import History
from trials.nodes import LOOP_WAIT, SCOPE, TTL, Node
from trials.replicas import Replicas
from trials.workspace import enter_workspace

FAULTS = {
    "frozen-patroni": "the primary outlives its Patroni, so there are two primaries",
    "local-commits": "commits do not wait for the standby, so some are lost",
}


class Trial:
    def __init__(self, replicas: Replicas, nodes: list[Node], fault: str | None) -> None:
        self._replicas, self._nodes, self._fault = replicas, nodes, fault
        self._history = Clients(nodes, synchronous=fault != "local-commits").history
        self._keys = CASMap(replicas.client, MAP_NAME, str, str)
        self.has_passed = True

    def run(self) -> None:
        for node in self._nodes:
            node.start()
        self._kill_the_primary()
        self._replace_the_replicas()
        self._switch_over()
        self._freeze_the_replicas()
        self._check_the_history()

    def _kill_the_primary(self) -> None:
        old, new = self._await_commits()
        old.freeze_replication()  # so that a commit that does not wait for the standby is lost
        time.sleep(1)
        if self._fault == "frozen-patroni":
            old.freeze_patroni()
        else:
            old.kill()
        killed = time.monotonic()
        wait_until(f"{new.name} is promoted", lambda: self._history.terms[-1].node == new.name)
        say(f"Lost {old.name}. {new.name} was promoted in {time.monotonic() - killed:.1f} s.")
        time.sleep(1)
        old.kill()
        old.start()

    def _replace_the_replicas(self) -> None:
        self._await_commits()
        start = time.monotonic()
        for address in self._replicas.addresses:
            self._replicas.replace(address)
        say(f"Replaced all three replicas in {time.monotonic() - start:.1f} s.")
        time.sleep(TTL + 5)  # by when the leader key is gone, unless the new replicas renew it
        end = time.monotonic()
        self._await_commits()
        self._check(
            self._history.has_one_term_throughout(start, end),
            "the primary stayed through the replacement. "
            f"The longest pause in commits was {self._history.longest_pause(start, end):.2f} s",
        )

    def _switch_over(self) -> None:
        """Both nodes were started with the addresses of replicas that are now gone."""
        old, new = self._await_commits()
        old.patronictl("switchover", SCOPE, "--candidate", new.name, "--force")
        primary, _ = self._await_commits()
        self._check(primary is new, f"patronictl switched over to {new.name}")

    def _freeze_the_replicas(self) -> None:
        """A primary cannot tell this from a partition, in which its leader key would expire."""
        self._await_commits()
        term, frozen = self._history.terms[-1], time.monotonic()
        self._replicas.freeze()
        time.sleep(TTL + 5)
        self._replicas.thaw()
        lasted = term.end - frozen
        self._check(
            lasted < TTL - LOOP_WAIT,
            f"without rla, the primary stepped down in time. It took {lasted:.1f} s",
        )

    def _check_the_history(self) -> None:
        primary, _ = self._await_commits()
        seen = History(list(self._history.terms), list(self._history.commits))
        lost = seen.lost(row for (row,) in primary.query("SELECT id FROM commits"))
        self._check(
            not seen.overlaps(),
            f"never two primaries. {len(seen.terms)} terms overlap by {sum(seen.overlaps()):.1f} s",
        )
        self._check(not lost, f"no commit lost. {len(lost)} of {len(seen.commits)} are missing")

    def _await_commits(self) -> tuple[Node, Node]:
        """Gives the primary and the standby, once commits flow and the standby may take over."""
        commits = self._history.commits
        wait_until("a standby is synchronous", self._has_synchronous_standby)
        enough = len(commits) + 100
        wait_until("commits flow", lambda: len(commits) >= enough)
        primary, standby = sorted(self._nodes, key=lambda node: node.name != commits[-1].node)
        return primary, standby

    def _has_synchronous_standby(self) -> bool:
        sync = self._keys.get(f"/service/{SCOPE}/sync", "{}")
        return json.loads(sync).get("sync_standby") in [node.name for node in self._nodes]

    def _check(self, holds: bool, claim: str) -> None:
        say(f"{'ok' if holds else 'FAILED'}: {claim}.")
        self.has_passed &= holds


def wait_until(what: str, condition: Callable[[], bool], seconds: float = 120) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"FAILED: waited {seconds} s in vain until {what}.")
        time.sleep(0.1)


def say(line: str) -> None:
    print(line, flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    effects = "; ".join(f"with {fault}, {effect}" for fault, effect in FAULTS.items())
    parser.add_argument("--fault", choices=FAULTS, help=f"make a check fail: {effects}")
    fault = parser.parse_args().fault
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the servers are stopped
    folder = enter_workspace()
    say(f"The logs are in {folder}, which is kept if a check fails.")
    with Replicas(folder) as replicas, ExitStack() as stack:
        nodes = [Node(name, folder, replicas) for name in ("pg1", "pg2")]
        for node in nodes:
            stack.callback(node.stop)
        trial = Trial(replicas, nodes, fault)
        trial.run()
    if trial.has_passed:
        shutil.rmtree(folder)
    return 0 if trial.has_passed else 1


if __name__ == "__main__":
    sys.exit(main())
