"""Running the `rla` command as a process of its own."""

import os
import subprocess
import sys
from contextlib import asynccontextmanager

import trio

from tests.chaos.failure import PATIENCE, Failure

UNAVAILABLE = 4  # the exit code


@asynccontextmanager
async def running(command, file, addresses, exit_codes=(0,)):
    """Gives the process. The end of the block waits for it, and fails on any other exit code."""
    log, cluster = file.with_name(f"{command}.log"), ",".join(addresses)
    with log.open("wb") as errors:
        process = await trio.lowlevel.open_process(
            [sys.executable, "-P", "-m", "rla.cli", command, file, "--cluster", cluster],
            stdout=subprocess.DEVNULL,
            stderr=errors,
            env={key: value for key, value in os.environ.items() if not key.startswith("RLA_")},
            process_group=0,  # for the same reasons as a replica
        )
    try:
        with trio.move_on_after(2 * PATIENCE) as patience:
            yield process
            await process.wait()
    finally:
        process.kill()
        with trio.CancelScope(shield=True):
            await process.wait()
    if patience.cancelled_caught:
        raise Failure(f"progress stopped: `rla {command} {file}` does not end")
    if process.returncode not in exit_codes:
        raise Failure(f"`rla {command} {file}` exited with {process.returncode}: {log.read_text()}")
