"""Tasks that last as long as an `async with` block."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import trio

from rla.core.cluster import Elapsed, SetTimer


@asynccontextmanager
async def background() -> AsyncIterator[trio.Nursery]:
    """A nursery that is cancelled when the block ends. A lone error comes out as itself, not in
    a group, so that a plain `except` around the block catches it."""
    try:
        async with trio.open_nursery(strict_exception_groups=True) as nursery:
            yield nursery
            nursery.cancel_scope.cancel()
    except BaseExceptionGroup as group:
        if len(group.exceptions) > 1:
            raise
        error = next(iter(group.exceptions))
    else:
        return
    raise error


@trio.lowlevel.enable_ki_protection
async def run_timer(timer: SetTimer, deliver: Callable[[Elapsed], None]) -> None:
    await trio.sleep(timer.delay)
    deliver(Elapsed(timer.timer, trio.current_time()))
