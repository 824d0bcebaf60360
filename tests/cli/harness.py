"""Running the command, and real replicas that cost no process each."""

import json
import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from queue import Queue
from typing import NamedTuple

import trio

from rla.cli import main
from rla.transports.trio import connect, serve


class Result(NamedTuple):
    code: int
    out: str
    err: str


class Rla:
    def __init__(self, capsys):
        self._capsys = capsys

    def __call__(self, *arguments):
        return Result(main([str(argument) for argument in arguments]), *self._capsys.readouterr())

    def ok(self, *arguments):
        result = self(*arguments)
        assert result.code == 0, result
        return result.out

    def json(self, *arguments):
        return json.loads(self.ok("--json", *arguments))

    def fails(self, code, *arguments):
        result = self(*arguments)
        assert (result.code, result.out) == (code, ""), result
        return result.err


@contextmanager
def spawned(*arguments, env=(), shell=None, **options):
    """The command as a process of its own, for what concerns signals, pipes and locales.
    `shell` runs first, in the same process."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("RLA_TLS")} | dict(env)
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    command = [sys.executable, "-m", "rla.cli", *arguments]
    if shell:
        command = ["sh", "-c", f'{shell}; exec "$@"', "sh", *command]
    with subprocess.Popen(command, env=environment, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def eventually(condition):
    """For what gives no event to wait on, such as the end of somebody else's child."""
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_running(pid):
    """An orphan that has ended may stay a zombie, if nothing in this container collects it."""
    if not os.path.isdir("/proc/self"):
        state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True).stdout
        return state.strip()[:1] not in (b"", b"Z")
    try:
        with open(f"/proc/{pid}/stat") as stat:
            return stat.read().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def in_python(addresses, work):
    """What a Python program would do with the same cluster."""

    async def connected():
        async with connect(addresses) as client:
            return await work(client)

    return trio.run(connected)


class Threaded:
    """Replicas on real sockets and disks, each in a thread of this process."""

    def __init__(self, folder):
        self._folder, self._running = folder, {}
        self.replicas, self.folders, self._started = {}, {}, 0

    def start(self, listen="127.0.0.1:0", folder=None, **options):
        self._started += 1
        folder, ready = folder or self._folder / f"replica-{self._started}", Queue()

        async def run():
            async with serve(listen, folder, **options) as replica:
                stop = trio.Event()
                ready.put((replica, trio.lowlevel.current_trio_token(), stop))
                await stop.wait()

        thread = threading.Thread(target=trio.run, args=[run])
        thread.start()
        replica, token, stop = ready.get(timeout=60)
        self._running[replica.address] = thread, token, stop
        self.replicas[replica.address], self.folders[replica.address] = replica, folder
        return replica.address

    def cluster(self, size, **options):
        addresses = sorted(self.start(**options) for _ in range(size))
        in_python(addresses, lambda client: client.init(addresses))
        return addresses

    def stop(self, address):
        thread, token, stop = self._running.pop(address)
        token.run_sync_soon(stop.set)
        thread.join()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for address in list(self._running):
            self.stop(address)
