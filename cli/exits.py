"""How a command ends: each error and signal as a line on stderr and an exit code."""

import enum
import signal
import threading
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from types import FrameType
from typing import Final

import trio
import typer

from rla.cli import output
from rla.core import (
    InvalidValue,
    LimitExceeded,
    MembershipError,
    RlaError,
    StorageError,
    TypeMismatch,
    Unavailable,
    UnknownLattice,
)
from rla.transports.trio.background import background


class Code(enum.IntEnum):
    FAILED = 1
    USAGE = 2
    UNSET = 3
    UNAVAILABLE = 4
    REFUSED = 5
    STORAGE = 6
    BROKEN_PIPE = 141  # what a shell reports for a program that SIGPIPE ended


class Unset(RlaError):
    """The name that was read holds no value."""


class Refused(RlaError):
    """A command declined to do something that is probably a mistake."""


_CODES: Final = (
    (Unset, Code.UNSET),
    (Unavailable, Code.UNAVAILABLE),
    ((Refused, MembershipError, TypeMismatch, UnknownLattice), Code.REFUSED),
    (StorageError, Code.STORAGE),
    ((InvalidValue, LimitExceeded), Code.USAGE),
)


@contextmanager
def reported() -> Iterator[None]:
    """Turns what a command raises on purpose into an exit. A bug keeps its traceback."""
    with _signals_interrupt() as received:
        try:
            yield
        except (RlaError, OSError, KeyboardInterrupt, BaseExceptionGroup) as raised:
            match error := _foremost(raised):
                case KeyboardInterrupt():
                    code = 128 + (received or [signal.SIGINT])[0]
                case BrokenPipeError():
                    code = Code.BROKEN_PIPE
                case RlaError() | OSError():
                    output.note(f"error: {error}")
                    code = next((n for cls, n in _CODES if isinstance(error, cls)), Code.FAILED)
                case _:
                    raise
            raise typer.Exit(code) from None


def _foremost(error: BaseException) -> BaseException:
    """Tasks that fail together mostly fail for one reason, so one of their errors is enough."""
    if not isinstance(error, BaseExceptionGroup):
        return error
    _, bugs = error.split((RlaError, OSError, KeyboardInterrupt))
    return bugs or _foremost((error.subgroup(KeyboardInterrupt) or error).exceptions[0])


@contextmanager
def _signals_interrupt() -> Iterator[list[int]]:
    """Makes SIGTERM unwind the stack as Ctrl-C does, so that partial files are removed."""
    received: list[int] = []

    def interrupt(number: int, frame: FrameType | None) -> None:
        received.append(number)
        handler = signal.getsignal(signal.SIGINT)  # trio's, while it runs, waits for a safe moment
        (handler if callable(handler) else signal.default_int_handler)(signal.SIGINT, frame)

    if threading.current_thread() is not threading.main_thread():
        yield received
        return
    previous = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield received
    finally:
        signal.signal(signal.SIGTERM, previous)


@asynccontextmanager
async def until_signalled() -> AsyncIterator[list[int]]:
    """Cancels the block at a signal to stop, and lists that signal. No second one can cut short
    the block's clean-up."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # as it is under nohup
        numbers.append(signal.SIGHUP)
    received: list[int] = []

    async def wait(signals: AsyncIterator[int]) -> None:
        async for number in signals:
            received.append(number)
            scope.cancel()

    with trio.open_signal_receiver(*numbers) as signals:
        async with background() as nursery:
            with trio.CancelScope() as scope:
                nursery.start_soon(wait, signals)
                yield received
