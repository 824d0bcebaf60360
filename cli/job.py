"""A user's command and all that it starts, which run only while a lease holds.

    rla ─┬─ supervisor ── command ── ...
         └─ watchdog

The supervisor (supervisor.py) stops the job when the command exits, when `rla` says so, and when
`rla` dies or falls silent. The watchdog kills the command's group if the supervisor is killed. It
is a shell, so that it outlives a `killall python` that takes both of the others.
"""

import errno
import os
import signal
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import suppress
from typing import Final

import trio
from trio.lowlevel import FdStream

from rla.adt import Held
from rla.cli import output, supervisor
from rla.cli.exits import CommandNotFound, CommandNotRunnable
from rla.core import LeaseLost

_GRACE_SHARE: Final = 0.05
"""Of the ttl, from SIGTERM to SIGKILL. With clocks at the bounds of their drift, a holder is told
0.11 of the ttl before another can take the lock."""
_SILENCE_SHARE: Final = 0.5
"""Of the ttl, for which the job runs after `rla` last checked the lease. A lease that is being
renewed on time is sure to hold for another 0.55."""
_CHECK_SHARE: Final = 0.05

# It reads the group's id and then a line that dismisses it, unless the supervisor dies first.
_WATCHDOG: Final = 'read group && { read dismissed || kill -s KILL -- "-$group"; }'


async def run(
    command: Sequence[str], variables: Mapping[str, str], held: Held, ttl: float
) -> int | None:
    """The exit code, as a shell gives it, or None if the command had to be stopped. Meanwhile
    signals go to the command's group. However this ends, the job has ended before."""
    # Ctrl-Z is caught and dropped: it would stop this process, and so cost the job its lease.
    caught = supervisor.heeded(*supervisor.FORWARDED, signal.SIGTSTP)
    with (
        trio.open_signal_receiver(*caught) as received,
        subprocess.Popen(
            ["/bin/sh", "-c", _WATCHDOG],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        ) as watchdog,
    ):
        assert watchdog.stdin
        with watchdog.stdin:
            process, orders, reports = await _start(
                variables, watchdog.stdin.fileno(), _GRACE_SHARE * ttl
            )
        async with reports:
            try:
                async with orders, trio.open_nursery() as nursery:
                    nursery.start_soon(_direct, orders, command, received, held, ttl)
                    await process.wait()
                    nursery.cancel_scope.cancel()
            finally:
                with trio.CancelScope(shield=True):  # with `orders` closed, the job is being killed
                    await process.wait()
            code, report = await process.wait(), await reports.receive_some()
    match report.decode().split():
        case ["exited", number]:
            return int(number)
        case ["stopped"]:
            return None
        case ["failed", number]:
            kind = CommandNotFound if int(number) == errno.ENOENT else CommandNotRunnable
            raise kind(f"cannot run {command[0]!r}: {os.strerror(int(number))}")
        case _:
            output.note(
                "warning: the command's supervisor died, so the command's process group was "
                "killed. Processes that had left that group may still be running"
            )
            return code if code >= 0 else 128 - code


async def _start(
    variables: Mapping[str, str], watchdog: int, grace: float
) -> tuple[trio.Process, FdStream, FdStream]:
    """The supervisor, and the pipes for its orders and its report."""
    (their_orders, orders), (reports, their_reports) = os.pipe(), os.pipe()
    streams, theirs = (FdStream(orders), FdStream(reports)), (their_orders, their_reports, watchdog)

    def share() -> None:  # `pass_fds` would close the descriptors that the command is to inherit
        for descriptor in theirs:
            os.set_inheritable(descriptor, True)

    python = [sys.executable, "-P", "-S", *(["-E"] if sys.flags.ignore_environment else [])]
    try:
        process = await trio.lowlevel.open_process(
            [*python, supervisor.__file__, *map(str, theirs), str(grace)],
            env={**os.environ, **variables},
            start_new_session=True,
            close_fds=False,
            preexec_fn=share,
        )
    finally:
        os.close(their_orders)
        os.close(their_reports)
    return process, *streams


async def _direct(
    orders: FdStream, command: Sequence[str], received: AsyncIterator[int], held: Held, ttl: float
) -> None:
    """Orders the supervisor to run the command, and to go on for as long as the lease holds."""
    writing = trio.Lock()

    async def order(line: str) -> None:
        async with writing:
            with suppress(trio.BrokenResourceError):  # the supervisor has exited
                await orders.send_all(f"{line}\n".encode())

    async def extend() -> None:
        now = time.monotonic()  # before the check, since this process may be frozen after it
        try:
            await held.check()
        except LeaseLost:
            await order("until 0")
            await trio.sleep_forever()
        await order(f"until {now + _SILENCE_SHARE * ttl}")

    async def forward() -> None:
        async for number in received:
            if number in supervisor.FORWARDED:
                await order(f"signal {number:d}")

    await extend()
    await order("run " + b"\0".join(map(os.fsencode, command)).hex())
    async with trio.open_nursery() as nursery:
        nursery.start_soon(forward)
        while True:
            with trio.move_on_after(_CHECK_SHARE * ttl):
                await held.wait_lost()
            await extend()
