"""Client processes that contend for leases, so that a holder can be killed, paused and cut off."""

import signal
import subprocess
import sys
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager

import trio

from tests.chaos import contending
from tests.chaos.failure import Failure


class Contender:
    def __init__(self, log, journal, addresses, slowdown):
        self._log, self._journal, self._addresses, self._slowdown = (
            log,
            journal,
            addresses,
            slowdown,
        )
        self._spawn()

    def _spawn(self):
        arguments = [self._journal.path, ",".join(self._addresses()), str(self._slowdown)]
        with self._log.open("ab") as log:
            # In a group of its own, for the same reasons as a replica.
            self._process = subprocess.Popen(
                [sys.executable, "-m", contending.__name__, *arguments],
                stdin=subprocess.PIPE,
                stderr=log,
                process_group=0,
            )
        self.pid = self._process.pid

    def check_alive(self):
        if (status := self._process.poll()) is not None:
            log = self._log.read_text()[-4000:]
            raise Failure(
                f"a contender died on its own, with status {status}; its log ends:\n{log}"
            )

    def restart(self):
        self.check_alive()  # or the kill would cover up its death
        self.close()
        self._spawn()

    @contextmanager
    def paused(self):
        self._process.send_signal(signal.SIGSTOP)
        yield
        self._process.send_signal(signal.SIGCONT)

    def close(self):
        with self._process:
            self._process.kill()


@asynccontextmanager
async def open_contenders(folder, journal, addresses, slowdown, processes):
    """However the block ends, it kills them, whatever they hold."""

    async def watch():
        while True:
            await trio.sleep(0.5)
            for contender in contenders:
                contender.check_alive()

    with ExitStack() as stack:
        logs = [folder / f"contender-{number + 1}.log" for number in range(processes)]
        contenders = [
            stack.enter_context(closing(Contender(log, journal, addresses, slowdown)))
            for log in logs
        ]
        async with trio.open_nursery() as nursery:
            nursery.start_soon(watch)
            yield contenders
            nursery.cancel_scope.cancel()
