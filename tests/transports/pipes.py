"""A pipe that nobody reads."""

import os
from contextlib import contextmanager, suppress


@contextmanager
def full_pipe():
    """Gives the end to write to, on which the next write blocks."""
    reader, writer = os.pipe()
    try:
        os.set_blocking(writer, False)
        with suppress(BlockingIOError):
            while True:
                os.write(writer, bytes(4096))
        os.set_blocking(writer, True)
        yield writer
    finally:
        os.close(reader)
        os.close(writer)
