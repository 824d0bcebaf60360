"""The standard streams, which may be closed, or may lead to a pipe that nobody reads."""

import io
import os
import select
import sys
from typing import Final, TextIO

_RECHECK_MILLISECONDS: Final = 100

_waits_for_readers = True


def occupy_closed() -> None:
    """Put the null device at each closed descriptor from 0 to 2, before a socket or file gets it.

    `sys.stdin` and `sys.stdout` stay None, since a command that needs one has to fail.
    """
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    if sys.stderr is None:  # `print` would fall back on stdout
        sys.stderr = open(os.devnull, "w", errors="backslashreplace")  # noqa: SIM115


def wait_for_readers(waits: bool) -> None:
    """A command that is stopping does not wait: it drops what a full pipe will not take."""
    global _waits_for_readers
    _waits_for_readers = waits


def write(stream: TextIO, data: bytes) -> None:
    """Past the stream's buffer, whose lock and contents could keep Python from exiting."""
    stream.flush()
    try:
        descriptor = stream.fileno()
    except io.UnsupportedOperation:  # a program that calls `main` is capturing it
        stream.buffer.write(data)
        stream.buffer.flush()
        return
    poller, rest = select.poll(), memoryview(data)
    poller.register(descriptor, select.POLLOUT)
    while rest:
        if poller.poll(_RECHECK_MILLISECONDS):
            rest = rest[os.write(descriptor, rest[: select.PIPE_BUF]) :]  # so much has room
        elif not _waits_for_readers:
            return
