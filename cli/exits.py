"""How a command ends: each error and signal as a line on stderr and an exit code."""

import enum
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Final

import typer

from rla.cli import output, signals
from rla.core import (
    Conflict,
    InvalidValue,
    LeaseLost,
    LimitExceeded,
    MembershipError,
    RlaError,
    StorageError,
    TypeMismatch,
    Unavailable,
    UnknownLattice,
)
from rla.transports import logs


class Code(enum.IntEnum):
    FAILED = 1
    USAGE = 2
    UNSET = 3
    UNAVAILABLE = 4
    REFUSED = 5
    STORAGE = 6
    BUSY = 7
    LEASE_LOST = 8
    CONFLICT = 9
    NOT_RUNNABLE = 126  # this and the next are as in a shell
    NOT_FOUND = 127
    BROKEN_PIPE = 141  # what a shell reports for a program that SIGPIPE ended


class Unset(RlaError):
    """The name that was read holds no value."""


class Refused(RlaError):
    """A command declined to do something that is probably a mistake."""


class Busy(RlaError):
    """Others held a lock for as long as the command would wait."""


class CommandNotFound(RlaError):
    """The program to run under a lock does not exist."""


class CommandNotRunnable(RlaError):
    """The program to run under a lock exists, but could not be started."""


_CODES: Final = (
    (Busy, Code.BUSY),
    (LeaseLost, Code.LEASE_LOST),
    (Conflict, Code.CONFLICT),
    (CommandNotFound, Code.NOT_FOUND),
    (CommandNotRunnable, Code.NOT_RUNNABLE),
    (Unset, Code.UNSET),
    (Unavailable, Code.UNAVAILABLE),
    ((Refused, MembershipError, TypeMismatch, UnknownLattice), Code.REFUSED),
    (StorageError, Code.STORAGE),
    ((InvalidValue, LimitExceeded), Code.USAGE),
)


@contextmanager
def reported() -> Iterator[None]:
    """Turns what a command raises on purpose into an exit. A bug keeps its traceback."""
    try:
        with signals.interrupting():
            try:
                yield
            finally:
                logs.flush()  # so that an error is the last line
    except (RlaError, OSError, KeyboardInterrupt, BaseExceptionGroup) as raised:
        match error := _foremost(raised):
            case KeyboardInterrupt():
                code = 128 + (signals.received() or signal.SIGINT)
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
