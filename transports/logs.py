"""Loggers that never make their caller wait, and that summarise repeats.

    log = logs.logger("rla.network")

Levels, filters and handlers are those of `logging.getLogger(name)`, and so are the program's own.
But one thread of ours calls the handlers, so a handler that blocks holds up only the log. Under
gevent or eventlet that thread is a greenlet of the main thread, where the handlers' own patched
locks and sockets belong.
"""

import atexit
import contextvars
import logging
import os
import select
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Final

from rla.transports import hubs, unpatched
from rla.transports.repeats import Repeats

_MESSAGE_BYTES: Final = 3000  # a pipe that has any room takes 4,096 bytes without blocking
_FULL_PIPE_SECONDS: Final = 0.05  # between looks at a pipe that has no room


def logger(name: str) -> logging.Logger:
    """The logger for one of rla's modules. Pass what varies as arguments, not in the template."""
    return _Deferring(name)


def flush(timeout: float = 1.0) -> None:
    """Summarise the repeats so far, and wait until the handlers have everything, or are stuck."""
    _current_writer().flush(timeout)


class _Deferring(logging.Logger):
    """Stands in for the logger of the same name, which `logging` and the program know."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.parent = self._target = logging.getLogger(name)

    def isEnabledFor(self, level: int) -> bool:
        return self._target.isEnabledFor(level)

    def handle(self, record: logging.LogRecord) -> None:
        template = str(record.msg)
        try:
            message = record.getMessage()  # now, as the arguments may change
        except (TypeError, ValueError):
            message = f"{template} {record.args!r}"
        if len(data := message.encode(errors="backslashreplace")) > _MESSAGE_BYTES:
            message = data[:_MESSAGE_BYTES].decode(errors="ignore") + "..."
        record.msg, record.args = message, None
        if not unpatched.patcher() or hubs.is_main_thread():
            _put(template, record)
        elif hub := hubs.main_hub():
            context = contextvars.copy_context()
            hub.spawn(lambda: context.run(_put, template, record))
        else:  # the main thread has made no call, and a greenlet of this one might never run
            with suppress(Exception):
                self._target.handle(record)


class _Writer:
    """The records that wait, and the thread that gives them to the handlers while there are any."""

    def __init__(self, backlog: int = 1000, period_seconds: float = 10.0) -> None:
        self.patcher = unpatched.patcher()
        self._backlog = backlog  # with this many records waiting, further ones are only counted
        self._period_seconds = period_seconds  # how often repeats are summarised
        self._changed = threading.Condition()  # never held while a handler runs
        self._waiting: deque[tuple[logging.LogRecord, contextvars.Context]] = deque()
        self._repeats, self._period_ends = Repeats(), 0.0
        self._dropped = 0
        self._running = False
        self._busy_since: float | None = None  # when the handlers got the record that they have

    def put(self, template: str, record: logging.LogRecord) -> None:
        with self._changed:
            if not self._repeats:
                self._period_ends = time.monotonic() + self._period_seconds
            if self._repeats.admit(template, record):
                self._enqueue(record)
            self._start()

    def flush(self, timeout: float) -> None:
        with self._changed:
            self._summarise()
            self._repeats = Repeats()
            self._changed.notify_all()
            deadline = (self._busy_since or time.monotonic()) + timeout
            self._changed.wait_for(lambda: not self._running, deadline - time.monotonic())

    def _start(self) -> None:
        if not self._running:
            with suppress(RuntimeError):  # no thread is to be had: the next record tries again
                threading.Thread(target=self._run, name="rla log", daemon=True).start()
                self._running = True

    def _enqueue(self, record: logging.LogRecord) -> None:
        if len(self._waiting) < self._backlog:
            self._waiting.append((record, contextvars.copy_context()))
            self._changed.notify_all()
        else:
            self._dropped += 1

    def _summarise(self) -> None:
        for summary in self._repeats.end_period():
            self._enqueue(summary)
        self._period_ends = time.monotonic() + self._period_seconds

    def _run(self) -> None:
        while work := self._take():
            record, context = work
            with suppress(Exception):  # a faulty handler or filter must not end the log
                target = logging.getLogger(record.name)
                _await_room(target, record.levelno)
                context.run(target.handle, record)

    def _take(self) -> tuple[logging.LogRecord, contextvars.Context] | None:
        with self._changed:
            self._busy_since = None
            while True:
                if time.monotonic() >= self._period_ends:
                    self._summarise()
                if self._dropped and not self._waiting:
                    text = f"dropped {self._dropped:,} log lines that could not be written in time"
                    self._enqueue(logging.LogRecord("rla", logging.WARNING, "", 0, text, (), None))
                    self._dropped = 0
                if self._waiting:
                    self._busy_since = time.monotonic()
                    return self._waiting.popleft()
                if not self._repeats:
                    self._running = False
                    self._changed.notify_all()
                    return None
                self._changed.wait(self._period_ends - time.monotonic())


def _await_room(target: logging.Logger, level: int) -> None:
    """Wait for full pipes here. In a handler we would hold locks that Python needs to exit."""
    for handler in list(_handlers(target)) or [logging.lastResort]:
        if sys.platform != "win32" and handler and level >= handler.level:
            with suppress(OSError, ValueError, TypeError):  # it has no stream with a descriptor
                poller = unpatched.original("select", "poll")()  # eventlet has none of its own
                poller.register(getattr(handler, "stream", -1), select.POLLOUT)
                while not poller.poll(0):
                    time.sleep(_FULL_PIPE_SECONDS)  # which lets other greenlets run


def _handlers(target: logging.Logger) -> Iterator[logging.Handler | None]:
    yield from target.handlers
    if target.propagate and target.parent:
        yield from _handlers(target.parent)


def _put(template: str, record: logging.LogRecord) -> None:
    _current_writer().put(template, record)


def _current_writer() -> _Writer:
    """A lock from before patching keeps no greenlet out, and eventlet breaks its Condition."""
    if _writer.patcher != unpatched.patcher():
        _start_afresh()
    return _writer


def _start_afresh() -> None:
    """A forked child has not got the thread, and the records that wait are its parent's."""
    global _writer
    _writer = _Writer()


_writer = _Writer()
atexit.register(flush)  # runs before logging's own, which closes the handlers
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_start_afresh)
