"""A user's command and its children, as one process group that does not outlive this process."""

import os
import signal
import subprocess
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Final

import trio

from rla.cli.exits import CommandNotFound, CommandNotRunnable

_FORWARDED: Final = (
    signal.SIGHUP,
    signal.SIGINT,
    signal.SIGQUIT,
    signal.SIGTERM,
    signal.SIGUSR1,
    signal.SIGUSR2,
    signal.SIGWINCH,
)
# It reads the group's id and then a line that dismisses it. If the pipe ends first, we were killed.
_WATCHDOG: Final = 'read group && { read dismissed || kill -s KILL -- "-$group"; }'


@asynccontextmanager
async def running(
    command: Sequence[str], variables: Mapping[str, str], grace: float
) -> AsyncIterator[trio.Process]:
    """Within the block, signals go to the group. At its end, what is left of the group gets
    SIGTERM, and SIGKILL `grace` seconds later."""
    # Ctrl-Z is caught and dropped: it would stop this process, and leave the command running.
    caught = [n for n in (*_FORWARDED, signal.SIGTSTP) if signal.getsignal(n) != signal.SIG_IGN]
    with (
        trio.open_signal_receiver(*caught) as received,
        subprocess.Popen(
            ["/bin/sh", "-c", _WATCHDOG],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        ) as watchdog,
    ):
        assert watchdog.stdin
        try:
            process = await _start(command, variables, watchdog.stdin.fileno())
            try:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(_forward, received, process.pid)
                    yield process
                    nursery.cancel_scope.cancel()
            finally:
                with trio.CancelScope(shield=True):
                    await _stop(process, grace)
        finally:
            with suppress(BrokenPipeError):
                watchdog.stdin.write(b"\n\n")  # two, in case no id was written


async def _start(
    command: Sequence[str], variables: Mapping[str, str], watchdog: int
) -> trio.Process:
    """In a session of its own, since a mere background group could not read the terminal."""

    def announce() -> None:  # in the child, so that the command never runs unwatched
        os.write(watchdog, b"%d\n" % os.getpid())

    try:
        return await trio.lowlevel.open_process(
            command,
            env={**os.environ, **variables},
            start_new_session=True,
            close_fds=False,
            preexec_fn=announce,
        )
    except OSError as error:
        kind = CommandNotFound if isinstance(error, FileNotFoundError) else CommandNotRunnable
        raise kind(f"cannot run {command[0]!r}: {error.strerror}") from error


async def _forward(received: AsyncIterator[int], group: int) -> None:
    async for number in received:
        if number in _FORWARDED:
            _signal(group, number)


async def _stop(process: trio.Process, grace: float) -> None:
    if _signal(process.pid, signal.SIGTERM):
        with trio.move_on_after(grace):
            await process.wait()
            while _signal(process.pid, 0):  # nothing tells of the end of another's children
                await trio.sleep(0.01)
        _signal(process.pid, signal.SIGKILL)
    await process.wait()


def _signal(group: int, number: int) -> bool:
    """Whether any process was there to take it."""
    try:
        os.killpg(group, number)
    except (ProcessLookupError, PermissionError):
        return False
    return True
