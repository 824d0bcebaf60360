"""Signals to stop, whenever they come and however often.

    while the command loads     the process ends at once, as there is nothing to clean up
    in plain code               KeyboardInterrupt unwinds the stack, which removes partial files
    in an event loop            the work is cancelled: see `run` and `run_until_signalled`

This module is imported before all others, and so imports little.
"""

import signal
import threading
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Final, TypeVar

from rla.cli import streams

R = TypeVar("R")

_CLEAN_UP_SECONDS: Final = 2.0  # after a signal, before another one may interrupt plain code

_first: tuple[int, float] | None = None  # the first signal, and when it came
_is_whole_process = False  # rather than a call of `main` in a program that goes on
_cancel: Callable[[], None] | None = None  # set while an event loop runs in the main thread


def received() -> int | None:
    """The signal that is stopping this command."""
    return _first[0] if _first else None


def _on_signal(number: int, frame: FrameType | None) -> None:
    global _first
    is_repeat = _first is not None and time.monotonic() < _first[1] + _CLEAN_UP_SECONDS
    _first = _first or (number, time.monotonic())
    streams.wait_for_readers(False)
    if _cancel:
        _cancel()
    elif not is_repeat:
        raise KeyboardInterrupt


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _heeded(*numbers: int) -> list[int]:
    """A script's background job ignores SIGINT, and one under nohup ignores SIGHUP."""
    return [number for number in numbers if signal.getsignal(number) is not signal.SIG_IGN]


@contextmanager
def _handled(
    numbers: Iterable[int], handler: Callable[[int, FrameType | None], None] | signal.Handlers
) -> Iterator[None]:
    previous = {n: signal.signal(n, handler) for n in numbers} if _is_main_thread() else {}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            # Once the process is on its way out, a repeat must not change how it ends.
            signal.signal(number, signal.SIG_IGN if _first and _is_whole_process else earlier)


@contextmanager
def command(*, is_whole_process: bool) -> Iterator[None]:
    """Around all of one command, from before it is loaded."""
    global _first, _is_whole_process
    if _is_main_thread():
        _first, _is_whole_process = None, is_whole_process
    try:
        with loading():
            yield
    finally:
        streams.wait_for_readers(True)


@contextmanager
def loading() -> Iterator[None]:
    """Around imports, which can swallow a KeyboardInterrupt or turn it into another error."""
    with _handled(_heeded(signal.SIGINT, signal.SIGTERM), signal.SIG_DFL):
        yield


@contextmanager
def interrupting() -> Iterator[None]:
    """Around the command's work. SIGTERM then acts as Ctrl-C does."""
    with _handled(_heeded(signal.SIGINT, signal.SIGTERM), _on_signal):
        yield


def run(work: Callable[[], Awaitable[R]]) -> R:
    """In place of `trio.run`. A signal cancels `work`, and then raises KeyboardInterrupt."""
    if results := _run(work):
        return results[0]
    raise KeyboardInterrupt


def run_until_signalled(work: Callable[[], Awaitable[R]]) -> R | None:
    """For what runs until it is stopped, by SIGHUP too. Gives None if a signal cancelled `work`."""
    with _handled([signal.SIGINT, signal.SIGTERM, *_heeded(signal.SIGHUP)], _on_signal):
        results = _run(work)
    return results[0] if results else None


def _run(work: Callable[[], Awaitable[R]]) -> list[R]:
    """Nothing is raised into the event loop, which could not survive that at every line."""
    import trio

    global _cancel
    if not _is_main_thread():
        return [trio.run(work)]
    scope = trio.CancelScope()
    tokens: list[trio.lowlevel.TrioToken] = []

    def cancel() -> None:
        for token in tokens:
            with suppress(trio.RunFinishedError):
                token.run_sync_soon(scope.cancel)

    async def cancellable() -> list[R]:
        tokens.append(trio.lowlevel.current_trio_token())
        if not _first:
            with scope:
                return [await work()]
        return []

    _cancel = cancel
    try:
        results = trio.run(cancellable)
    finally:
        _cancel = None
    return [] if _first else results
