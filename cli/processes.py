"""Real replica processes on free loopback ports, to start, signal, kill and restart.

    with Replicas(folder) as replicas:
        a, b, c = replicas.start(3)             # side by side; returns once all listen
        main(["init", a.address, b.address, c.address])         # or `await client.init(...)`
        a.kill()                                # SIGKILL, and wait; `stop` sends SIGTERM
        a.restart()                             # same address and folder; `wipe=True` empties it
        b.signal(signal.SIGSTOP)
        print(c.id, c.pid, c.folder, c.log())
        (d,) = replicas.start(1, "--metrics", "127.0.0.1:0")    # more options for `rla serve`

Every call blocks; under trio, use `trio.to_thread.run_sync` where other tasks must go on. Leaving
the block kills the processes and keeps their folders. They end too if this process is killed.
"""

import json
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Final, Self

from rla.core import RlaError

_PATIENCE: Final = 60.0  # seconds, for a process to start or to stop on a very busy machine
_HOST: Final = "127.0.0.1"


class StartFailed(RlaError):
    """A replica process ended, or hung, before it listened. The message has its last words."""


class ReplicaProcess:
    """One `rla serve`. Its `id`, `address` and `metrics` are as it last reported them."""

    def __init__(self, folder: Path, options: Sequence[str] = (), port: int = 0) -> None:
        self.folder, self.options = folder, tuple(options)
        self.id = ""
        self.metrics: str | None = None
        self._log = folder.with_name(folder.name + ".log")
        self._process: subprocess.Popen[bytes] | None = None
        self._reservation = None if port else _reserve_port()
        self._port: int = self._reservation.getsockname()[1] if self._reservation else port
        self.address = f"{_HOST}:{self._port}"

    def spawn(self) -> None:
        """Start the process without waiting for it. Follow with `await_ready`."""
        self.kill()
        # -P keeps files in the working directory from shadowing the modules that it imports.
        command = [sys.executable, "-P", "-m", "rla.cli", "serve", "--json", "--exit-with-stdin"]
        command += ["--listen", f"{_HOST}:{self._port}", "--data", str(self.folder), *self.options]
        # The settings of the user's own cluster are not meant for these replicas.
        environment = {k: v for k, v in os.environ.items() if not k.startswith("RLA_")}
        with self._log.open("ab") as log:
            # In a group of its own it is spared the terminal's Ctrl-C, which is ours to act on;
            # and if we die while it is suspended, the kernel wakes it with a SIGHUP.
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=environment,
                process_group=0,
            )

    def await_ready(self) -> None:
        """Wait until it listens. Raises StartFailed if it never will."""
        assert self._process and self._process.stdout
        poller = select.poll()
        poller.register(self._process.stdout, select.POLLIN)
        report = self._process.stdout.readline() if poller.poll(_PATIENCE * 1000) else None
        if not report:
            if report is not None:
                self.wait()
            self.kill()
            raise StartFailed(f"the replica in {self.folder} did not start: {self.last_words()}")
        ready = json.loads(report)
        self.id, self.address, self.metrics = ready["id"], ready["address"], ready["metrics"]
        self._port = self._port or int(self.address.rpartition(":")[2])

    def restart(self, *, wipe: bool = False) -> None:
        """Kill it if it runs, and start it on the same address: with `wipe`, as a blank one."""
        self.kill()
        if wipe:
            shutil.rmtree(self.folder)
        self.spawn()
        self.await_ready()

    @property
    def pid(self) -> int:
        assert self._process
        return self._process.pid

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def signal(self, number: int) -> None:
        """Send a signal, unless it has ended."""
        if self._process:
            self._process.send_signal(number)

    def wait(self) -> int:
        """Wait for it to end, and give its exit code."""
        assert self._process and self._process.stdin and self._process.stdout
        code = self._process.wait(_PATIENCE)
        self._process.stdin.close()
        self._process.stdout.close()
        return code

    def stop(self) -> int:
        """Ask it to shut down, and give its exit code."""
        self.signal(signal.SIGTERM)
        self.signal(signal.SIGCONT)
        return self.wait()

    def kill(self) -> None:
        """End it as a crash would."""
        if self._process:
            self._process.kill()
            self.wait()

    def close(self) -> None:
        """Kill it, and give up its port."""
        self.kill()
        if self._reservation:
            self._reservation.close()

    def log(self) -> str:
        """What it has written to stderr, over all its starts."""
        return self._log.read_text(errors="replace")

    def last_words(self) -> str:
        return self.log().rstrip().rpartition("\n")[2].removeprefix("error: ")


def _reserve_port() -> socket.socket | None:
    """Keeps a port from being handed to anyone else while its replica is down.

    Linux lets the replica listen on a port that we have bound but do not listen on. Elsewhere the
    replica picks its own, and a restart has a small chance of finding it taken.
    """
    if sys.platform != "linux":
        return None
    reservation = socket.socket()
    reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
    reservation.bind((_HOST, 0))
    return reservation


class Replicas:
    """Replica processes, with their data folders and logs in `folder`. All are given `options`."""

    def __init__(self, folder: Path, *options: str) -> None:
        self._folder, self._options = folder, options
        self._all: list[ReplicaProcess] = []

    def add(self, *options: str, port: int = 0) -> ReplicaProcess:
        """A replica that has yet to be started."""
        self._folder.mkdir(parents=True, exist_ok=True)
        folder = self._folder / f"replica-{len(self._all) + 1}"
        self._all.append(ReplicaProcess(folder, (*self._options, *options), port))
        return self._all[-1]

    def start(self, count: int, *options: str) -> list[ReplicaProcess]:
        """Start `count` more replicas, and wait until they listen."""
        return self.restart([self.add(*options) for _ in range(count)])

    def restart(self, replicas: Iterable[ReplicaProcess]) -> list[ReplicaProcess]:
        """Start several at once, which is quicker than one after the other."""
        started = list(replicas)
        for replica in started:
            replica.spawn()
        for replica in started:
            replica.await_ready()
        return started

    def __iter__(self) -> Iterator[ReplicaProcess]:
        return iter(self._all)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for replica in self._all:
            replica.signal(signal.SIGKILL)
        for replica in self._all:
            replica.close()
