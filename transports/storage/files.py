"""Files that only their owner reads, and that are whole or absent even after a power cut."""

import errno
import os
import stat
import sys
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, Final

if sys.platform != "win32":
    import fcntl

_UNSUPPORTED: Final = (errno.ENOTSUP, errno.EINVAL, errno.ENOTTY)


def private(path: str, flags: int) -> int:
    """An opener for `open`, which creates a missing file for its owner alone.

    The descriptor is never 0, 1 or 2. In a program that has closed those, whatever was meant for
    stderr would otherwise be written into the file.
    """
    standard = []
    try:
        descriptor = os.open(path, flags | os.O_CREAT, 0o600)
        while descriptor <= 2:
            standard.append(descriptor)
            descriptor = os.dup(descriptor)
        return descriptor
    finally:
        for each in standard:
            os.close(each)


def make_private(path: Path) -> None:
    """Leave a file that is open to everyone to its owner. Access for a group alone is a choice."""
    with suppress(FileNotFoundError, PermissionError):
        if (mode := path.stat().st_mode) & stat.S_IRWXO:
            path.chmod(mode & stat.S_IRWXU)


def publish(file: BinaryIO, partial: Path, target: Path) -> None:
    """Make what was written to `file`, which is open at `partial`, the contents of `target`."""
    file.flush()
    _sync(file.fileno())
    file.close()
    os.replace(partial, target)
    sync_folder(target.parent)


def sync_folder(folder: Path) -> None:
    """Make a folder's entries durable. One that we may not list is left to the file system."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # as it always is on Windows
        return
    try:
        _sync(descriptor)
    finally:
        os.close(descriptor)


def _sync(descriptor: int) -> None:
    # On macOS a plain fsync stops at the drive's cache, but some file systems offer no other.
    if sys.platform != "win32" and (full := getattr(fcntl, "F_FULLFSYNC", None)):
        try:
            fcntl.fcntl(descriptor, full)
            return
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
    os.fsync(descriptor)
