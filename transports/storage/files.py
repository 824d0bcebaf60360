"""Files that, even after a power cut, are there whole or not at all."""

import os
from pathlib import Path
from typing import BinaryIO


def publish(file: BinaryIO, partial: Path, target: Path) -> None:
    """Make what was written to `file`, which is open at `partial`, the contents of `target`."""
    file.flush()
    os.fsync(file.fileno())
    file.close()
    os.replace(partial, target)
    sync_folder(target.parent)


def sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
