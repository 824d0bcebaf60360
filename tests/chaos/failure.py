"""What fails a run whatever its history says."""

from contextlib import suppress

import trio

from rla.core import Unavailable

PATIENCE = 45
"""Seconds without progress that count as a stop. No fault lasts a tenth of this."""


class Failure(Exception):
    """Progress stopped, or a process died on its own."""


async def insist(what, call, *arguments):
    """Repeat a call until a quorum answers it."""
    with trio.move_on_after(PATIENCE):
        while True:
            with suppress(Unavailable):
                return await call(*arguments)
            await trio.sleep(0.1)
    raise Failure(f"progress stopped: {what}")
